"""Default LQ weights for a plant that is known only by its linearisation.

Each tracked output is weighed by how far full inputs move it within one span of time. That span
comes from the plant's own time scales, and is adjusted until the step responses are good. Nothing
here depends on the state's coordinates.
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign import progress
from ctrldesign.arrays import Array, flat
from ctrldesign.plants.plant import Plant
from ctrldesign.recent import Recent
from ctrldesign.synthesis.controllability import (
    crossing_time,
    first_sufficient,
    growth_rate,
    reach_within,
)
from ctrldesign.synthesis.discrete import regulator
from ctrldesign.synthesis.hidden_modes import without_integrators
from ctrldesign.synthesis.saturated_loop import SaturatedLoop

_BAND = 0.02
_QUICKER = 0.8  # of the time in which a constant input settles
_OVERSHOOT = 0.12
_STEPS_A_SPAN = 25  # of a trial's simulation, in its shortest time scale
_MOST_STEPS = 2500
_TRIED = sorted([*range(-10, 13), 16, 20, 26], key=abs)  # factors on the span, as powers of sqrt(2)
_bandwidths = Recent[float](4)


class _Response(NamedTuple):
    """One entry for each start."""

    settling_time: Array
    overshoot: Array


@lru_cache(maxsize=8)
def output_weights(plant: Plant, sample_time: float) -> Array:
    """For inputs that are weighed by 1 / input_scale^2."""
    rows, r = plant.targets.tracked_rows(plant.rest_state), np.diag(plant.input_scale**-2.0)
    trials = _Trials(plant, sample_time)
    open_loop, nominal = trials.constant_input, trials.natural_span()
    best, least = _weights(plant, rows, nominal), math.inf
    for power in _TRIED:
        span = nominal * 2 ** (power / 2)
        if power and not max(
            sample_time, plant.actuation.least_response_time
        ) <= span <= 3 / growth_rate(plant):
            continue
        progress.step()
        weights = _weights(plant, rows, span)
        found = trials.closed_loop(rows.T @ (weights[:, None] * rows), r, span)
        if not np.isfinite(found.settling_time).all():
            continue
        slow = (found.settling_time / np.maximum(open_loop.settling_time, sample_time)).max(
            initial=0
        )
        beyond = (found.overshoot - _OVERSHOOT)[trials.at_rest].max(initial=0)
        fault = max(slow - _QUICKER, 0) + (3 if slow > 1 else 0) + beyond
        if (score := fault + 0.004 * abs(power)) < least:
            best, least = weights, score
        if least < 0.004 * (abs(power) + 1):
            break
    return best


def state_weights(plant: Plant, sample_time: float) -> Array:
    """Bryson's rule on every state, for those that a user's own weights leave out."""
    span = 0.0
    if np.isfinite(plant.input_limits).all():
        span = (
            crossing_time(plant, plant.equilibria.typical_error, sample_time, 400 * sample_time) / 3
        )
    span = max(span, 10 * sample_time, plant.actuation.least_response_time)
    span = max(min(span, 1 / growth_rate(plant)), 3 * sample_time)
    return _weights(plant, np.eye(len(plant.states)), span)


def loop_bandwidth(plant: Plant, sample_time: float, q: Array, r: Array) -> float:
    """About the natural frequency of a well damped loop that settles as this LQ loop does."""
    key = plant, sample_time, q.tobytes(), r.tobytes()
    return _bandwidths.get(key, lambda: _loop_bandwidth(plant, sample_time, q, r))


def _loop_bandwidth(plant: Plant, sample_time: float, q: Array, r: Array) -> float:
    trials = _Trials(plant, sample_time)
    a, b = plant.stepping.discretised(*plant.jacobians()[:2], sample_time)
    gain = regulator(a, b, q, r)
    times = (
        trials.free_response(a - b @ gain).settling_time if np.isfinite(gain).all() else np.zeros(0)
    )
    times = times[np.isfinite(times) & (times > 0)]
    return float(
        min(6.6 / times.max() if times.size else 2 / trials.natural_span(), 1 / sample_time)
    )


def _weights(plant: Plant, rows: Array, span: float) -> Array:
    sizes = np.linalg.norm(rows @ reach_within(plant, span), axis=1) * math.sqrt(len(rows) / 8)
    return np.divide(1, sizes**2, out=np.zeros_like(sizes), where=sizes > 1e-12 * sizes.max())


class _Trials:
    """Responses of the linearisation: to a small step in each target, and to the typical move."""

    def __init__(self, plant: Plant, sample_time: float) -> None:
        self._plant, self._sample_time = plant, sample_time
        self._a, self._b, _, _ = plant.jacobians()
        self._sampled = Recent[tuple[Array, Array]](2)
        self._rows, self._move = (
            plant.targets.tracked_rows(plant.rest_state),
            plant.equilibria.typical_error,
        )
        target = flat(plant.target_of(ca.DM(plant.rest_state)))
        steps = []
        for nudge in np.diag(1e-4 * (1 + abs(target)))[:20]:
            below, above = (
                flat(plant.resting_at(ca.DM(target + each))[0]) for each in (-nudge, nudge)
            )
            if abs(self._rows @ (above - below)).max() > 1e-3 * nudge.max():
                steps.append(below - above)
        self._moves = bool(self._move.any())
        moves = [self._move] if self._moves else []
        self._starts = np.array([*steps, *moves]).reshape(-1, len(self._a)).T
        self.at_rest = np.ones(self._starts.shape[1], dtype=bool)
        if self._moves:
            drift = self._a @ self._move
            unheld = drift - self._b @ np.linalg.lstsq(self._b, drift)[0]
            self.at_rest[-1] = np.linalg.norm(unheld) <= 1e-7 * np.linalg.norm(
                abs(self._a) @ abs(self._move)
            )

    @cached_property
    def constant_input(self) -> _Response:
        return self.free_response(
            self._plant.stepping.discretised(self._a, self._b, self._sample_time)[0]
        )

    def natural_span(self) -> float:
        """A part of what the limits need for the typical move, or else the plant's own time."""
        plant, dt = self._plant, self._sample_time
        poles = abs(
            plant.stepping.poles(
                without_integrators(
                    self._a[
                        : len(self._a) - plant.stepping.held_inputs,
                        : len(self._a) - plant.stepping.held_inputs,
                    ]
                )
            )
        )
        span = min(
            self.constant_input.settling_time.max(initial=0) / 3 or math.inf,
            2 * float(np.sum(1 / poles)),
        )
        limited = np.isfinite(plant.input_limits).all()
        # Beside an integrator, a slow pole such as a drag's says nothing of the loop's time.
        if self._moves and (limited or len(poles) < len(self._a) - plant.stepping.held_inputs):
            rows = (
                None
                if plant.sensing.state_is_measured and len(self._rows) == len(self._a)
                else self._rows
            )
            # A grid that does not move with the sample time.
            spans = 2 ** (np.arange(math.floor(4 * math.log2(dt)), 4 * math.log2(1e6 * dt)) / 4)
            span = min(
                first_sufficient(plant, self._move, spans, rows) / 2.6,
                math.inf if limited else span,
            )
        span = max(span, 10 * dt, plant.actuation.least_response_time)
        return max(min(span, 1 / growth_rate(plant)), 3 * dt)

    def free_response(self, transition: Array) -> _Response:
        """On a grid whose step doubles, which covers fast and slow poles alike."""
        decays = -np.log(abs(np.linalg.eigvals(transition)) + 1e-300)
        samples = 30 / decays[decays > 1e-9].min(initial=1.0)
        states, times, stride = [self._starts], [0], 1
        with np.errstate(all="ignore"):
            while times[-1] < max(samples, 1000):
                for _ in range(128 if stride == 1 else 64):
                    states.append(transition @ states[-1])
                    times.append(times[-1] + stride)
                transition, stride = transition @ transition, 2 * stride
            return self._judged(self._sample_time * np.array(times), self._rows @ np.array(states))

    def closed_loop(self, q: Array, r: Array, span: float) -> _Response:
        """With the input's limits on the typical move. Long spans take coarser samples."""
        plant, open_loop = self._plant, self.constant_input.settling_time
        shortest = min(span, open_loop[open_loop > 0].min(initial=math.inf))
        step = self._sample_time * max(1, int(shortest / _STEPS_A_SPAN / self._sample_time))
        a, b = self._sampled.get(step, lambda: plant.stepping.discretised(self._a, self._b, step))
        gain = regulator(a, b, q, r)
        lower, upper = (
            np.full((len(gain), self._starts.shape[1]), side) for side in (-np.inf, np.inf)
        )
        if self._moves:
            goal = plant.resting_at(plant.target_of(ca.DM(plant.equilibria.typical_goal)))[1]
            lower[:, -1], upper[:, -1] = plant.input_limits - flat(goal)
        with np.errstate(all="ignore"):
            loop = SaturatedLoop(a, b, self._rows, gain, (lower, upper))
            errors = loop.outputs(self._starts, _MOST_STEPS + 1)
            return self._judged(step * np.arange(len(errors)), errors)

    def _judged(self, times: Array, errors: Array) -> _Response:
        sizes = np.nan_to_num(abs(errors).max(axis=1), nan=np.inf)
        first = np.where(sizes[0] > 1e-6 * sizes[:50].max(axis=0), sizes[0], sizes.max(axis=0))
        outside = ~(sizes <= _BAND * first) | ~np.isfinite(sizes)
        after_last = len(times) - outside[::-1].argmax(axis=0)
        inside_from = np.append(times, np.inf)[np.where(outside.any(axis=0), after_last, 0)]
        along = np.einsum("tps,ps->ts", errors, errors[0]) / ((errors[0] ** 2).sum(axis=0) + 1e-300)
        return _Response(
            np.where(inside_from < 0.6 * times[-1], inside_from, np.inf), -along.min(axis=0)
        )
