"""The minimum-time problem in scaled variables, solved by IPOPT on a mesh that adapts."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, flat

_COARSE_INTERVALS = 16
_MOST_INTERVALS = 400
_RADIANS_AN_INTERVAL = 0.7  # of the fastest motion that Runge-Kutta has to follow
_MESH_ROUNDS = 7
_SETTLED = 3e-4  # a finer mesh that changes the time by less than this ends the refinement
_RIVALS, _RIVAL_GAP = 3, 0.02  # coarse optima this close to the best may overtake it when refined
_IPOPT = {"print_level": 0, "sb": "yes", "max_iter": 200, "tol": 1e-7, "acceptable_iter": 0}


@dataclass(frozen=True)
class Trajectory:
    """Inputs held between `times`, and the states at those times, in a Transfer's variables."""

    times: Array
    states: Array
    inputs: Array

    @property
    def duration(self) -> float:
        return float(self.times[-1])

    def stretched(self, duration: float) -> Trajectory:
        """The same path in another time, as it would be for a double integrator."""
        ratio = duration / self.duration
        return Trajectory(self.times * ratio, self.states, self.inputs / ratio**2)

    def on(self, times: Array) -> Trajectory:
        """The motion on another mesh. Each input is the mean over its interval."""
        impulse = np.cumsum(self.inputs * np.diff(self.times)[:, None], axis=0)
        known = np.hstack([self.states, np.vstack([0 * impulse[0], impulse])])
        values = np.column_stack([np.interp(times, self.times, column) for column in known.T])
        states, impulse = np.hsplit(values, [self.states.shape[1]])
        return Trajectory(times, states, np.diff(impulse, axis=0) / np.diff(times)[:, None])


@dataclass(frozen=True)
class Transfer:
    """Bring `start` to miss(z) = 0 soonest. States and inputs are of order one; time is not."""

    step: ca.Function  # (z, v, span) -> z
    miss: ca.Function  # z -> what must end at zero
    tolerance: Array  # the size of each entry of `miss` that begins to matter
    start: Array
    input_limits: tuple[Array, Array]
    state_limits: tuple[Array, Array]
    time_scale: float
    fastest_rate: float  # rad/s, of any motion that the mesh has to resolve
    encode: Callable[[Array], Array]  # the plant's state -> the leading entries of z
    to_plant: Callable[[Array], Array]  # rows of v -> rows of the inputs that the plant receives

    def within(self, input_share: float, state_share: float) -> Transfer:
        """The problem with a margin: the limits drawn in towards zero input and the start."""
        lower, upper = (self.start + state_share * (at - self.start) for at in self.state_limits)
        inputs = (input_share * self.input_limits[0], input_share * self.input_limits[1])
        return replace(self, input_limits=inputs, state_limits=(lower, upper))

    def flown(self, times: Array, inputs: Array) -> Trajectory:
        states = self.step.mapaccum(len(inputs))(self.start, inputs.T, np.diff(times)[None, :])
        return Trajectory(times, np.vstack([self.start, states.full().T]), inputs)

    def intervals(self, duration: float, least: int) -> int:
        needed = int(duration * self.fastest_rate / _RADIANS_AN_INTERVAL)
        return min(max(least, needed), _MOST_INTERVALS)


class Solver:
    """Multiple shooting, with the duration as a state so that every derivative is in blocks."""

    def __init__(self, transfer: Transfer) -> None:
        self.transfer = transfer
        self._solvers: dict[tuple[int, bool], ca.Function] = {}

    def search(self, starts: int, amplitude: float = 1.0) -> list[Trajectory]:
        """The best local optima, fastest first, from seeded guesses of three cosine waves.

        One start is not enough: local optima run to 2.5 times the best, and the eigenaxis is one.
        """
        transfer, random = self.transfer, np.random.default_rng(0)
        count = transfer.intervals(transfer.time_scale, _COARSE_INTERVALS)
        waves = np.cos(np.pi * np.outer((np.arange(count) + 0.5) / count, [1, 2, 3]))
        found: list[Trajectory] = []
        for attempt in range(2 * starts):
            times = np.linspace(0, transfer.time_scale * 2 ** random.uniform(-0.5, 0.7), count + 1)
            inputs = amplitude / 2 * waves @ random.normal(size=(3, len(transfer.input_limits[0])))
            guess = transfer.flown(times, np.clip(inputs, *transfer.input_limits))
            if motion := self.solve(guess, near=False):
                found.append(motion)
            best = min((each.duration for each in found), default=0.0)
            hits = sum(each.duration < 1.001 * best for each in found)
            if hits >= 2 * starts // 3 or (attempt + 1 >= starts and hits >= 3):
                break
        return self.best_of(_rivals(found))

    def best_of(self, guesses: Iterable[Trajectory]) -> list[Trajectory]:
        """Each guess refined until a finer mesh gains nothing; those that solve, fastest first."""
        refined = filter(None, map(self._refined, guesses))
        return sorted(refined, key=lambda motion: motion.duration)

    def solve(
        self, guess: Trajectory, near: bool, limits: Transfer | None = None
    ) -> Trajectory | None:
        """The local optimum on the guess's mesh, or None. `limits` may draw the limits in."""
        bounds, scale = limits or self.transfer, self.transfer.time_scale
        count, size = len(guess.inputs), len(bounds.start)
        if not np.isfinite(guess.states).all():
            return None

        def packed(states: Array, duration: float, inputs: Array, start: Array) -> Array:
            nodes = np.empty((count + 1, size + 1 + guess.inputs.shape[1]))
            nodes[:, :size], nodes[:, size], nodes[:-1, size + 1 :] = states, duration, inputs
            nodes[0, :size] = start
            return nodes.ravel()[: -guess.inputs.shape[1]]

        lower, upper = (
            packed(bounds.state_limits[side], reach, bounds.input_limits[side], bounds.start)
            for side, reach in enumerate([1e-3, 30.0])
        )
        if (count, near) not in self._solvers:
            self._solvers[count, near] = self._build(count, near)
        solver, fractions = self._solvers[count, near], np.diff(guess.times) / guess.duration
        first = packed(guess.states, guess.duration / scale, guess.inputs, bounds.start)
        result = solver(x0=first, lbx=lower, ubx=upper, lbg=0, ubg=0, p=fractions)
        if not solver.stats()["success"]:
            return None
        nodes = np.append(flat(result["x"]), guess.inputs[0]).reshape(count + 1, -1)
        times = guess.times * (float(result["f"]) * scale / guess.duration)
        return Trajectory(times, nodes[:, :size], nodes[:-1, size + 1 :])

    def _refined(self, guess: Trajectory) -> Trajectory | None:
        count = self.transfer.intervals(guess.duration, 2 * _COARSE_INTERVALS)
        if len(guess.inputs) < count:
            guess = guess.on(np.linspace(0, guess.duration, count + 1))
        motion = self.solve(guess, near=True) or self.solve(guess, near=False)
        for _ in range(_MESH_ROUNDS):
            if motion is None or len(motion.inputs) > _MOST_INTERVALS:
                break
            finer = self.solve(motion.on(self._finer_mesh(motion)), near=True)
            if finer is None:
                break
            change, motion = abs(finer.duration / motion.duration - 1), finer
            if change < _SETTLED:
                break
        return motion

    def _finer_mesh(self, motion: Trajectory) -> Array:
        """Halves the intervals next to a switch, and those too long for the dynamics."""
        jumps = abs(np.diff(np.pad(motion.inputs, [(1, 1), (0, 0)]), axis=0)).max(axis=1)
        spans = np.diff(motion.times)
        split = np.maximum(jumps[:-1], jumps[1:]) > 0.1 * jumps.max()
        split |= spans * self.transfer.fastest_rate > 1.5 * _RADIANS_AN_INTERVAL
        return np.sort(np.append(motion.times, (motion.times[:-1] + spans / 2)[split]))

    @cached_property
    def _blocks(self) -> tuple[list[ca.Function], list[ca.Function]]:
        """Value, Jacobian and Hessian of one interval, and of the end condition."""
        transfer = self.transfer
        size = len(transfer.start)
        node = ca.SX.sym("node", size + 1 + len(transfer.input_limits[0]))
        end, fraction = node[: size + 1], ca.SX.sym("fraction")
        span = fraction * node[size] * transfer.time_scale
        after = ca.vertcat(transfer.step(node[:size], node[size + 1 :], span), node[size])

        def derivatives(value: ca.SX, of: ca.SX, *given: ca.SX) -> list[ca.Function]:
            multiplier = ca.SX.sym("multiplier", value.size1())
            hessian = ca.triu(ca.hessian(ca.dot(multiplier, value), of)[0])
            return [
                ca.Function("value", [of, *given], [value]),
                ca.Function("jacobian", [of, *given], [ca.jacobian(value, of)], {"cse": True}),
                ca.Function("hessian", [of, *given, multiplier], [hessian], {"cse": True}),
            ]

        return derivatives(after, node, fraction), derivatives(transfer.miss(end[:size]), end)

    def _build(self, count: int, near: bool) -> ca.Function:
        (value, jacobian, hessian), (end_value, end_jacobian, end_hessian) = self._blocks
        width, size = value.size1_in(0), value.size1_out(0)
        x, fractions = ca.MX.sym("x", count * width + size), ca.MX.sym("fractions", count)
        nodes, end = ca.reshape(x[:-size], width, count), x[-size:]
        following = [(k + 1) * width + i for k in range(count) for i in range(size)]
        gaps = ca.vec(value.map(count)(nodes, fractions.T)) - x[following]
        g = ca.vertcat(gaps, end_value(end))

        def diagonal(blocks: ca.MX, last: ca.MX) -> ca.MX:
            return ca.diagcat(*ca.horzsplit(blocks, width), last)

        ones = ca.DM.ones(len(following))
        shift = ca.DM.triplet(range(len(following)), following, ones, g.size1(), x.size1())
        slopes = diagonal(jacobian.map(count)(nodes, fractions.T), end_jacobian(end)) - shift
        multipliers = ca.MX.sym("multipliers", g.size1())
        of_gaps = ca.reshape(multipliers[: size * count], size, count)
        curvature = diagonal(
            hessian.map(count)(nodes, fractions.T, of_gaps),
            end_hessian(end, multipliers[size * count :]),
        )
        # From a good guess the barrier starts low, so that IPOPT stays in the guess's basin.
        start = {"mu_init": 1e-4 / count, "bound_push": 1e-3, "bound_frac": 1e-3}
        options = {
            "ipopt": _IPOPT | (start if near else {"tol": 1e-5, "max_iter": 100}),
            "jac_g": ca.Function("jac_g", [x, fractions], [g, slopes]),
            "hess_lag": ca.Function(
                "hess_lag", [x, fractions, ca.MX.sym("f"), multipliers], [curvature]
            ),
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
        }
        return ca.nlpsol(
            "transfer", "ipopt", {"x": x, "p": fractions, "f": end[-1], "g": g}, options
        )


def _rivals(found: list[Trajectory]) -> list[Trajectory]:
    """The distinct optima that are close to the best."""
    distinct: list[Trajectory] = []
    for motion in sorted(found, key=lambda motion: motion.duration):
        if not distinct or (
            1.0005 * distinct[-1].duration
            < motion.duration
            < (1 + _RIVAL_GAP) * distinct[0].duration
        ):
            distinct.append(motion)
    return distinct[:_RIVALS]
