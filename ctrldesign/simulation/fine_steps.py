"""The motion between the samples: how finely it must be seen, and its states piece by piece."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eig

from ctrldesign.arrays import Array
from ctrldesign.plants.dead_times import SAME_INSTANT
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.stepper import Stepper
from ctrldesign.symbolic.calls import BoundFunction
from ctrldesign.symbolic.native import compiled

MOST_STEPS = 4096  # in a sample, for a disturbance
_MOST_FOR_MODES = 256
_LEAST_STEPS = 4
_STEPS_FOR_PULSES = 32  # the rate peaks where a pulse ends
_RADIANS_A_STEP = 0.3
_FAINT = 0.01  # a mode with less of any output's response than this need not be resolved
_UNRESOLVED = 0.003  # of a disturbance's own variation, rms
_PROBES = 50_000
_ROWS = 4096  # at a time, so that memory does not grow with the steps


class Piece(NamedTuple):
    """Some samples' steps, and the instant that ends them, with which the next piece starts."""

    samples: slice
    steps: int  # in a sample
    times: Array
    states: Array
    inputs: Array  # held over each step
    is_regular: NDArray[np.bool_]  # for each instant: not if it is there for a command's arrival


def steps_for_modes(plant: Plant, sample_time: float) -> int:
    """Enough steps in a sample to see the peaks of the modes that a step of input excites."""
    if plant.period:
        return plant.stepping.periods_in(sample_time)
    least = _STEPS_FOR_PULSES if plant.actuation.pulsed else _LEAST_STEPS
    (a, b, e, c), own = plant.jacobians(), slice(len(plant.deviations) - plant.stepping.held_inputs)
    poles, left, shapes = eig(a[own, own], left=True)
    fast = abs(poles) * sample_time > _RADIANS_A_STEP * _LEAST_STEPS
    if not fast.any():
        return least
    # Not from the inverse of all the shapes, which a rigid body's double poles make singular.
    rows = left[:, fast].conj().T
    coordinates = np.linalg.pinv(rows @ shapes[:, fast], 1e-300) @ rows
    driven = np.linalg.norm(coordinates @ np.hstack([b, e])[own], axis=1)
    swings = abs(c[:, own] @ shapes[:, fast]) * driven / abs(poles[fast])
    in_a_sample = np.linalg.norm(
        c @ plant.stepping.discretised(a, np.hstack([b, e]), sample_time)[1], axis=1
    )
    shows = (swings > _FAINT * np.maximum(swings.max(axis=1), in_a_sample)[:, None]).any(axis=0)
    rings = abs(poles[fast].imag) > -poles[fast].real
    rates = np.where(rings, abs(poles[fast]), np.minimum(abs(poles[fast]), 8 / sample_time))
    fastest = max(
        rates[shows].max(initial=0), rates[rings].min(initial=np.inf) if rings.any() else 0
    )
    return int(np.clip(math.ceil(fastest * sample_time / _RADIANS_A_STEP), least, _MOST_FOR_MODES))


def steps_for_disturbance(
    disturbance: ca.Function, state: Array, duration: float, sample_time: float
) -> int:
    """The fewest steps in a sample between which the disturbance is all but a straight line.

    It is probed at instants that are in step with nothing, so that no ripple can hide. The answer
    is above MOST_STEPS if even those do not suffice.
    """
    if not disturbance.sparsity_jac(0, 0).nnz():
        return 1
    count = int(np.clip(50 * duration / sample_time, _PROBES / 10, _PROBES))
    times = duration * (np.arange(1, count + 1) * (math.sqrt(5) - 1) / 2 % 1)
    call = BoundFunction(disturbance.map(count))
    call.inputs["i1"].reshape(count, -1)[:] = state

    def at(instants: Array) -> Array:
        call.inputs["i0"][:] = instants
        call.evaluate()
        return np.nan_to_num(call.outputs["o0"].reshape(count, -1))

    exact, steps = at(times), 1
    allowed = _UNRESOLVED * exact.std(axis=0) + 1e-12 * abs(exact).max(axis=0)
    while steps <= MOST_STEPS:
        whole, part = np.divmod(times * steps / sample_time, 1)
        before, after = (at((whole + k) * sample_time / steps) for k in (0, 1))
        missed = np.sqrt(np.mean((before + part[:, None] * (after - before) - exact) ** 2, axis=0))
        if (missed <= allowed).all():
            break
        steps *= 2
    return steps


class _Step(NamedTuple):
    start: float  # as a share of the sample
    part: int  # of the sample, as the dead times cut it
    is_regular: bool  # whether it starts where one of the equal steps does
    stepper: Stepper


class FineSteps:
    """Integrates a flight again from each of its samples, and keeps every step.

    The steps are equal, except that one within which a late command arrives is cut there.
    """

    def __init__(
        self, plant: Plant, sample_time: float, steps: int, disturbance: ca.Function | None
    ) -> None:
        self._sample_time = sample_time
        self._equal = equal = Stepper(plant, sample_time, steps, disturbance, simulated=True)
        self._functions = {equal: compiled(equal.step) if equal.count > 1 else equal.step}
        self._calls: dict[int, dict[Stepper, BoundFunction]] = {}
        regular = np.arange(equal.count + 1) / equal.count
        arrivals = np.array(plant.actuation.sampled_dead_times(sample_time).starts)
        cuts = [each for each in arrivals if abs(regular - each).min() > SAME_INSTANT]
        self._steps: list[_Step] = []
        for start, end in pairwise(np.union1d(regular, cuts)):
            stepper = equal
            if start in cuts or end in cuts:
                stepper = Stepper(
                    plant, (end - start) * sample_time, 1, disturbance, simulated=True
                )
                self._functions[stepper] = stepper.step
            part = int(np.searchsorted(arrivals, start + SAME_INSTANT, side="right")) - 1
            self._steps.append(_Step(start, part, start not in cuts, stepper))

    def pieces(self, plant: Plant, starts: Array, held: Array) -> Iterator[Piece]:
        """`starts` has a packed Clocked for each sample. Of the last sample, only its instant counts.

        `held` has an input for each sample and each part of it.
        """
        steps, layout, samples = self._steps, self._equal.layout, len(starts) - 1
        size = min(max(_ROWS // len(steps), 1), samples) or 1
        calls = self._bound(plant, size)
        rows, states = (
            np.empty((size, layout.size)),
            np.empty((size, len(steps), layout.sizes.state)),
        )
        for first in range(0, samples, size):
            count = min(size, samples - first)
            rows[:count], rows[count:] = starts[first : first + count], starts[first]
            latest: Array = rows
            states[:, 0] = layout.columns(latest).state
            applied = held[first : first + count, [each.part for each in steps]]
            for index, step in enumerate(steps[:-1]):
                call = calls[step.stepper]
                (before, inputs, _, _), (after,) = call.inputs.values(), call.outputs.values()
                before[:] = latest.ravel()
                inputs.reshape(size, -1)[:count] = applied[:, index]
                call.evaluate()
                latest = after.reshape(size, -1)
                states[:, index + 1] = layout.columns(latest).state
            end = layout.columns(starts[first + count]).state
            whole = np.vstack([states[:count].reshape(count * len(steps), -1), end])
            instants = np.add.outer(first + np.arange(count + 1), [each.start for each in steps])
            yield Piece(
                slice(first, first + count),
                len(steps),
                instants.ravel()[: len(whole)] * self._sample_time,
                whole,
                applied.reshape(count * len(steps), -1),
                np.resize([each.is_regular for each in steps], len(whole)),
            )

    def _bound(self, plant: Plant, size: int) -> dict[Stepper, BoundFunction]:
        """Each kind of step for so many rows, with this plant's numbers."""
        if size not in self._calls:
            shared = [False, False, True, True]  # in this form, they are not copied for each row
            functions = self._functions.items()
            self._calls = {
                size: {
                    key: BoundFunction(each.map(size, shared, [False])) for key, each in functions
                }
            }
        for stepper, call in self._calls[size].items():
            _, _, parameters, weights = call.inputs.values()
            parameters[:], weights[:] = plant.parameters, stepper.weights(plant)
        return self._calls[size]
