"""Newton's method for the fixed point of the simulator's sample, and the check of its residual."""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space

from ctrldesign.analysis.linear_loop import closed_phases
from ctrldesign.analysis.rest_point import REST, NoLoop, RestPoint
from ctrldesign.analysis.resting_plant import RestingPlant
from ctrldesign.arrays import Array
from ctrldesign.symbolic.calls import over_rows
from ctrldesign.synthesis.realisation import state_scales

# A residual is measured as the share of a full input that would make up for it.
_EXACT = 1e-11  # what the steps aim at, since a soft loop turns a small residual into an offset
_CONVERGED = 1e-7  # no further Jacobian is taken for less
_ACCEPTED = 1e-5  # where rounding, or a solver's tolerance, lets it get no further
_HELD = 1e-6  # on what no actuator moves
_ON_A_LIMIT = 1e-6  # of an input's scale
_NEUTRAL = 1e-10  # a pole that moves less in a sample holds whatever value it is given
_NUDGE = 1e-7  # of a signal's size
_LEAST_NUDGE = 1e-10
_FURTHER = 100  # a nudge so many times larger changes a smooth equation as many times more
_VIOLENT = 2.0  # a growth in one sample
_MOST_JACOBIANS = 15
_STEPS_A_JACOBIAN = 4
_HALVINGS = 8
_SHORT_OF_A_LIMIT = 0.9  # of the way there
_NOT_FOUND = NoLoop("none was found near the target, where the plant keeps moving", REST)
_NOT_FINITE = NoLoop("a slope is not finite at the target")


def fixed_point(point: RestPoint) -> RestingPlant | NoLoop:
    """The plant about the state of rest that is found from this first guess."""
    guess = point
    for attempt in range(_MOST_JACOBIANS):
        if not point.is_finite:
            return _NOT_FINITE
        newton = _Newton(RestingPlant(point))
        enough = _CONVERGED if attempt else _EXACT
        if newton.error(point) < enough or attempt == _MOST_JACOBIANS - 1:
            break
        better = newton.improved(point)
        if isinstance(better, NoLoop):
            return better
        if better is point:
            break
        point = better
    found = _on_a_limit(point) or _on_a_jump(point) or newton.drift() or newton.resting
    if found is _NOT_FOUND and (first := _Newton(RestingPlant(guess))).amplifies_rounding():
        return first.resting
    return found


def why_not_linear(point: RestPoint) -> NoLoop | None:
    return _on_a_limit(point) if point.is_finite else _NOT_FINITE


class _Newton:
    """On the plant's state and the controller's memory, in balanced units.

    At rest every reading is new and every command has arrived, so delays and holds do not count.
    What no tracked output shows, such as the distance that a cruise control covers, may go on changing.
    """

    def __init__(self, resting: RestingPlant) -> None:
        self.resting, self._controller = resting, resting.point.controller
        self._scale, self._count = resting.plant.input_scale, len(resting.a)
        (loop,) = closed_phases(resting.a, resting.b, resting.c, self._controller.systems[:1])
        embedding = np.eye(len(loop.a), self._count)
        change, effect = loop.a - np.eye(len(loop.a)), embedding @ resting.b * self._scale
        self._units = units = state_scales(change, effect, loop.c / self._scale[:, None])
        self._change = change * units / units[:, None]
        self._command, self._tracked = loop.c * units, resting.tracked @ embedding.T * units
        self._full_input = np.linalg.norm(effect / units[:, None]) or 1.0
        self._solver: tuple[Array, Array] | None = None

    def error(self, point: RestPoint) -> float:
        residual = self._residual(point)
        if not residual.any():
            return 0.0
        if not np.isfinite(residual).all():
            return np.inf
        step, unbalanced = self._solved(residual)
        through_gains = (abs(self._command) @ abs(step) / self._scale).max()
        return float(max(through_gains, np.linalg.norm(unbalanced) / self._full_input))

    def improved(self, point: RestPoint) -> RestPoint | NoLoop:
        """After some steps with this Jacobian. It is the same point if none helps."""
        wanted_before = np.full(len(self._scale), np.inf)
        for _ in range(_STEPS_A_JACOBIAN):
            step, _ = self._solved(self._residual(point))
            wanted = point.command + self._command @ step
            share = 1.0
            if not _on_a_limit(point) and (beyond := _beyond_limits(point, wanted)).any():
                index = int(abs(beyond / self._scale).argmax())
                if abs(wanted - wanted_before)[index] < abs(beyond[index]) / 2:
                    return _limited(point, index, wanted[index])
                excess = beyond[beyond != 0] / (wanted - point.command)[beyond != 0]
                share, wanted_before = _SHORT_OF_A_LIMIT * (1 - excess.max()), wanted
            halvings = _HALVINGS if self.error(point) > _CONVERGED else 1
            after = self._damped(point, step, share, halvings)
            if after is None:
                break
            point = after
            if self.error(point) < _EXACT:
                break
        return point

    def drift(self) -> NoLoop | None:
        """What keeps the point of this Jacobian from resting, if anything does."""
        resting, point = self.resting, self.resting.point
        if resting.growing:
            return None  # it is unstable wherever it starts
        if moving := self._unheld():
            return NoLoop(f"no working actuator can keep {', '.join(moving)} from changing", REST)
        if self.error(point) > _ACCEPTED:
            return _NOT_FOUND
        return None

    def amplifies_rounding(self) -> bool:
        """Whether the plant rests here, in a loop so unstable that no step can improve on that."""
        of_plant = self._residual(self.resting.point)[: self._count]
        rests = np.linalg.norm(of_plant) < _ACCEPTED * self._full_input
        return bool(rests and abs(1 + np.linalg.eigvals(self._change)).max() > _VIOLENT)

    def _unheld(self) -> list[str]:
        """The states that drift in a direction which no actuator moves, if an error comes of it."""
        resting, point = self.resting, self.resting.point
        (down, up), (transition, effect) = resting.unconserved, point.drive
        motion = point.sample.motion_between(point.after, point.carried)
        hidden = up @ down @ motion - resting.up @ resting.down @ motion
        reach = abs(effect) @ self._scale
        reach = np.where(reach > 0, reach, abs(resting.up).sum(axis=1) * self._full_input)
        rounding = 1e-13 * (1 + abs(point.state).max())
        drift: Array = np.where(abs(hidden) > _HELD * reach + rounding, hidden, 0.0)
        names = [name for name, each in zip(point.plant.deviations, drift, strict=False) if each]
        change = transition - np.eye(len(transition))
        size = abs(drift)
        for _ in range(len(drift) if drift.any() else 0):
            if (abs(resting.tracked_motion @ drift) > _HELD * size.max()).any():
                return [name for name in names if not name.startswith("wheel_momentum")][:4]
            drift, size = change @ drift, abs(change) @ size
        return []

    def _residual(self, point: RestPoint) -> Array:
        motion = point.sample.motion_between(point.after, point.carried)
        memory = (point.after.controller - point.carried.controller)[self._controller.places]
        return np.append(self.resting.down @ motion, memory) / self._units

    def _solved(self, residual: Array) -> tuple[Array, Array]:
        """The step, and the residual without the drift that is allowed."""
        if self._solver is None:
            free = _unseen_integrators(self._change, self._tracked)
            others: Array = np.eye(len(free)) - free @ free.T
            self._solver = others, np.linalg.pinv(others @ self._change @ others, _NEUTRAL)
        others, inverse = self._solver
        return -inverse @ others @ residual, others @ residual

    def _damped(
        self, point: RestPoint, step: Array, share: float, halvings: int
    ) -> RestPoint | None:
        """The first of ever shorter steps after which the next would be shorter still."""
        for _ in range(halvings):
            state, memory = np.split(share * step * self._units, [self._count])
            trial = point.moved(self.resting.up @ state, self._controller, memory)
            residual = self._residual(trial)
            if np.isfinite(residual).all():
                following, _ = self._solved(residual)
                if np.linalg.norm(following) < (1 - share / 4) * np.linalg.norm(step):
                    return trial
            share /= 2
        return None


def _unseen_integrators(change: Array, tracked: Array) -> Array:
    """An orthonormal basis of the chains of integrators that `tracked` does not show."""
    seen = tracked / np.maximum(np.linalg.norm(tracked, axis=1, keepdims=True), 1e-300)
    change = change / (np.linalg.norm(change) or 1.0)
    free: Array = np.zeros((len(change), 0))
    while True:
        more = null_space(np.vstack([change - free @ free.T @ change, seen]), _NEUTRAL)
        if more.shape[1] <= free.shape[1]:
            return free
        free = more


def _beyond_limits(point: RestPoint, command: Array) -> Array:
    return np.where(point.live, command - np.clip(command, *point.plant.input_limits), 0.0)


def _on_a_limit(point: RestPoint) -> NoLoop | None:
    plant, (lower, upper) = point.plant, point.plant.input_limits
    slack = np.minimum(point.command - lower, upper - point.command) / plant.input_scale
    slack = np.where(point.live, slack, np.inf)
    return _limited(point, int(slack.argmin())) if slack.min() < _ON_A_LIMIT else None


def _on_a_jump(point: RestPoint) -> NoLoop | None:
    """A sign or a relay in a formula has a slope of zero, and the integrator's stages can cancel it."""
    plant, load = point.plant, point.sample.holding.load
    if plant.stepping.linear_enough and not load.reads():
        return None  # nothing in it is typed
    centre = np.append(point.state, point.trim)
    nudges = np.diag(np.maximum(_NUDGE * abs(centre), _LEAST_NUDGE))
    nudges = np.vstack([nudges, -nudges])

    def change(steps: Array) -> Array:
        rows = np.vstack([centre, centre + steps])
        values = over_rows(
            point.sample.functions.equations, rows, np.array([load.time]), plant.parameters
        )
        return abs(values[1:] - values[0])

    near, far = change(nudges), change(_FURTHER * nudges)
    rounding = _NUDGE * abs(point.jacobians[1] * plant.input_scale).max()
    jumps = ((near > far / 2) & (near > rounding)).any(axis=0)
    if not jumps.any():
        return None
    name = plant.states[int(jumps.argmax())]
    return NoLoop(f"the derivative of {name} jumps at the state of rest, as under dry friction")


def _limited(point: RestPoint, index: int, wanted: float | None = None) -> NoLoop:
    plant = point.plant
    command = point.command[index] if wanted is None else wanted
    limit = min((each[index] for each in plant.input_limits), key=lambda each: abs(each - command))
    unit = [each.unit for each in plant.input_channels for _ in each.labels][index]
    reason = f"the input {plant.inputs[index]} rests on its limit of {limit:.4g} {unit}".strip()
    if wanted is not None and f"{wanted:.4g}" != f"{limit:.4g}":
        reason += f", where the law would need {wanted:.4g} {unit}".rstrip()
    return NoLoop(reason)
