"""The fastest move within typed constraints and rate limits, by IPOPT, from the fastest without them."""

from __future__ import annotations

import math
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.errors import DesignError
from ctrldesign.guidance.planner import STATE_SHARE
from ctrldesign.guidance.point_to_point.search import Fastest
from ctrldesign.interrupts import uninterrupted
from ctrldesign.solvers.minimum_time import why_none
from ctrldesign.solvers.transcription import IPOPT
from ctrldesign.solvers.transfer import Trajectory
from ctrldesign.spec import limits
from ctrldesign.symbolic.sparsity import dependences

_COARSE = 50  # intervals of the search's mesh
_FINE = 200  # intervals of the mesh that refines its best
_STARTS = 6  # of the search
_LENGTHENINGS = 8  # of a move that whole samples cannot make
_PRICE = 100  # of a limit that the start breaks, for as long as it is broken


class Margin(NamedTuple):
    """The shares of the limits that a plan may use."""

    inputs: float
    states: float


_WHOLE = Margin(1.0, 1.0)


class ConstrainedMove:
    def __init__(self, unconstrained: Fastest, last: Array) -> None:
        """`last` is the command before the move, or empty if no rate is limited."""
        self._move, self._guess = unconstrained.move, unconstrained.motion
        self._plant, self._transfer = plant, transfer = self._move.plant, self._move.transfer
        self._failures = Counter[str]()
        self._last = (
            (last if last.size else plant.actuation.initial_input) - self._move.holding
        ) / plant.input_scale
        z, v, _ = transfer.step.sx_in()
        lower, upper = transfer.state_limits
        bounds = ca.vertcat(z - lower, upper - z)[
            np.flatnonzero(np.isfinite([lower, upper])).tolist(), 0
        ]
        slacks = ca.vertcat(
            plant.limits.margins(self._move.decoded(z), transfer.to_plant(v), plant.parameters),
            bounds,
        )
        unscaled = ca.Function("slacks", [z, v], [slacks])
        along = (
            unscaled(self._guess.states[:-1].T, self._guess.inputs.T)
            .full()
            .reshape(slacks.size1(), -1)
            if slacks.numel()
            else np.zeros((0, 1))
        )
        self._slacks = ca.Function(
            "slacks", [z, v], [slacks / (np.nan_to_num(abs(along)).max(axis=1) + 1e-12)]
        )

    def fastest(self) -> Trajectory:
        """An obstacle can be passed on either side, so the straight guess is bent in seeded ways."""
        guess, random, found = self._guess, np.random.default_rng(0), list[Trajectory]()
        count = self._transfer.intervals(guess.duration, _COARSE)
        even = guess.on(np.linspace(0, guess.duration, count + 1))
        arch = np.sin(np.linspace(0, np.pi, count + 1))
        bends = random.normal(size=(_STARTS // 2, len(self._transfer.start))) * 0.3
        for bend in (
            np.vstack([bends, -bends]) if self._plant.limits.constraints else [0 * bends[0]]
        ):
            bent = Trajectory(1.3 * even.times, even.states + np.outer(arch, bend), even.inputs / 2)
            found += filter(None, [self._solved(bent, _WHOLE)])
        if best := min(found, key=lambda each: each.duration, default=None):
            best = self._solved(
                best.on(np.linspace(0, best.duration, max(_FINE, 2 * count) + 1)), _WHOLE
            )
        if not best:
            raise DesignError(
                "no input was found that brings the plant to the target within the constraints and "
                f"the rate limits. {why_none(self._failures)}"
            )
        return best

    def on_samples(
        self, fastest: Trajectory, sample_time: float, share: float
    ) -> tuple[Array, Array]:
        """The plant's states and inputs, with this share of the inputs' limits and rates."""
        slower = self._solved(fastest, Margin(share, STATE_SHARE)) or fastest
        count = max(math.ceil(slower.duration / sample_time), 2)
        if count > limits.CONSTRAINED_SAMPLES:
            raise DesignError(
                f"the move takes {count} samples, and one with constraints or rate limits may take "
                f"{limits.CONSTRAINED_SAMPLES}. Lengthen sample_time."
            )
        for attempt in range(_LENGTHENINGS):
            times = np.arange(count + 1) * sample_time
            margin = _WHOLE if slower is fastest else Margin(share, STATE_SHARE)
            if found := self._solved(slower.stretched(times[-1]).on(times), margin, sample_time):
                return self._move.decoded(found.states), self._transfer.to_plant(found.inputs)
            count += max(1, round(count * 0.01 * 2**attempt))
        raise DesignError(
            f"no input that is held for {sample_time:g} at a time arrives within the constraints, although "
            f"one that switches freely does, in {fastest.duration:.4g}. Shorten sample_time."
        )

    def _solved(
        self, guess: Trajectory, margin: Margin, sample_time: float = 0.0
    ) -> Trajectory | None:
        """In the least time or, on given samples, with the inputs nearest the guess's."""
        transfer, (count, m), opti = self._transfer, guess.inputs.shape, ca.Opti()
        z, v = opti.variable(len(transfer.start), count + 1), opti.variable(m, count)
        opti.set_initial(z, guess.states.T)
        opti.set_initial(v, guess.inputs.T)
        if sample_time:
            spans, step = ca.DM.ones(1, count) * sample_time, self._move.sampled(sample_time).step
            cost = ca.sumsqr(v - guess.inputs.T) / count
        else:  # one length for each interval keeps the Hessian banded
            lengths, step = opti.variable(1, count), transfer.step
            opti.set_initial(lengths, 1)
            opti.subject_to([ca.diff(lengths, 1, 1) == 0, opti.bounded(0.05, lengths, 20)])
            spans, cost = lengths * guess.duration / count, ca.sum2(lengths) / count
        opti.subject_to([z[:, 0] == transfer.start, transfer.miss(z[:, -1]) == 0])
        opti.subject_to(z[:, 1:] == step.map(count)(z[:, :-1], v, spans))
        _bounded(opti, v, *(margin.inputs * each for each in transfer.input_limits))
        if rates := self._plant.actuation.rate_limits:
            # Off the samples, an interval's input stands for its middle.
            at_ends = 1.0 if sample_time else 0.5
            before = ca.horzcat(spans, spans[0]) * np.r_[at_ends, np.ones(count - 1), at_ends][None]
            changes = ca.diff(ca.horzcat(self._last, v, np.zeros(m)), 1, 1)
            for side, limit in zip((-1, 1), rates, strict=True):
                for i in np.flatnonzero(np.isfinite(limit)).tolist():
                    most = margin.inputs * abs(limit[i]) / self._plant.input_scale[i] * before
                    opti.subject_to(side * changes[i, :] <= most)
        opti.minimize(cost + self._within_slacks(opti, z, v, margin))
        opti.solver(
            "ipopt",
            {"print_time": False, "show_eval_warnings": False, "detect_simple_bounds": True},
            IPOPT | {"max_iter": 400},
        )
        with uninterrupted(), suppress(RuntimeError):
            opti.solve()
        if not opti.stats()["success"]:
            self._failures[opti.stats()["return_status"]] += 1
            return None
        times = np.append(0, np.cumsum(opti.debug.value(spans)))
        states, inputs = (np.reshape(opti.debug.value(each), each.shape).T for each in (z, v))
        return Trajectory(times, states, inputs)

    def _within_slacks(self, opti: ca.Opti, z: Expr, v: Expr, margin: Margin) -> Expr:
        """At both ends of each interval. It returns the price of those that the start breaks."""
        start, count, price = self._transfer.start, v.size2(), 0
        first, last = flat(self._slacks(start, self._last)), flat(self._slacks(0, 0))
        least = (1 - margin.states) * np.clip(np.minimum(first, last), 0, 1)
        of_inputs = np.ravel(dependences(self._slacks, 1).any(axis=1))
        at_start, at_end = (self._slacks.map(count)(each, v) for each in (z[:, :-1], z[:, 1:]))
        for i, own in enumerate(least):
            if first[i] < -1e-6:
                slack = opti.variable(1, count)
                opti.subject_to(slack >= 0)
                own, price = own - slack, price + _PRICE * ca.sum2(slack) / count
            for slacks in [at_end, at_start] if of_inputs[i] else [at_end]:
                opti.subject_to(slacks[i, :] >= own)
        return price


def _bounded(opti: ca.Opti, values: Expr, lower: Array, upper: Array) -> None:
    for i, ends in enumerate(zip(lower, upper, strict=True)):
        opti.subject_to(opti.bounded(ends[0], values[i, :], ends[1]))
