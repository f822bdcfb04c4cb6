"""A linear loop with a wrong gain or a further delay at a break point: its poles, and one mode."""

from __future__ import annotations

import cmath
import hashlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ctrldesign.analysis.break_points import BreakPoint
from ctrldesign.analysis.linear_loop import LinearLoop
from ctrldesign.analysis.resting_plant import GROWTH
from ctrldesign.arrays import Array, Complex, Matrix
from ctrldesign.recent import Recent
from ctrldesign.synthesis.frequency_response import monodromy

_SECANT_STEPS = 25
_MANY_STATES = 300  # of a loop whose poles cost more than its frequency response
_FEW_STATES = 20  # of the plant, each of which is an input of that response
_SMALL_GAIN = 0.5  # well below 1, since it is seen on a grid
_ROOT = 1e-9  # of the characteristic equation, whose terms are near 1
_multipliers = Recent[Matrix](256)  # a linear plant's loop is the same at every target


class Mode(NamedTuple):
    """A free motion: in sample k, everything is exp(k `pole`) times its value for phase k."""

    pole: complex  # log(z)
    state: Complex  # in the first phase
    signals: Complex  # at the break point, with a row for each phase

    def times(self, factor: complex) -> Mode:
        return Mode(self.pole, factor * self.state, factor * self.signals)

    def signal(self, sample: float) -> Complex:
        return cmath.exp(sample * self.pole) * self.signals[int(sample) % len(self.signals)]


class Tap(NamedTuple):
    """`effect` times the break point's signals of so many samples ago adds to the next state."""

    age: float
    effect: Array


@dataclass(frozen=True)
class WrongLoop:
    loop: LinearLoop
    point: BreakPoint
    gain: float = 1.0
    delay: float = 0.0  # in samples

    @property
    def without_error(self) -> WrongLoop:
        return WrongLoop(self.loop, self.point)

    @property
    def lateness(self) -> list[tuple[float, float]]:
        """For each input, the signal's age in samples, and the share of a sample for which a still
        older one acts. Both count from the whole samples of its dead time.

        A discrete plant has no instants between its own, so there a delay is its phase lag alone.
        """
        fractions = self.loop.dead_times.fractions
        if self.loop.plant.plant.period:
            return [(self.delay, each) for each in fractions]
        return [divmod(each + self.delay, 1) for each in fractions]

    @cached_property
    def taps(self) -> Sequence[Tap]:
        """What the error adds to the loop as it is."""
        as_it_is = self.without_error.lateness
        return [*self._arrivals(as_it_is, -1.0), *self._arrivals(self.lateness, self.gain)]

    def _arrivals(self, lateness: Sequence[tuple[float, float]], gain: float) -> Iterator[Tap]:
        loop, plant = self.loop, self.loop.plant
        for age, share in dict.fromkeys(lateness):
            is_own = np.array([each == (age, share) for each in lateness])
            into = gain * np.where(is_own[:, None], self.point.into, 0.0)
            whole = loop.embedding @ plant.b @ into
            if share:
                early = loop.embedding @ plant.early_part(share) @ into
                yield from (Tap(age, whole - early), Tap(age + 1, early))
            else:
                yield Tap(age, whole)

    @cached_property
    def poles(self) -> Complex:
        """Each log(z). The delay takes states of its own, so it must be short."""
        loop, width = self.loop, len(self.point.out)
        size, count = len(loop.into), width * int(max(each.age for each in self.taps))
        phases = []
        for a, _, c, _ in loop.phases:
            past = np.eye(width + count, size + count, size - width)  # by age, the present first
            past[:width] = np.hstack([self.point.out @ c, np.zeros((width, count))])
            by_age = past.reshape(-1, width, size + count)
            following = sum(effect @ by_age[int(age)] for age, effect in self.taps)
            whole = np.vstack([following, past[:count]])
            whole[:size, :size] += a
            phases.append(whole)
        whole = monodromy(phases)
        if loop.idle_modes:
            whole = np.vstack([loop.down @ whole[:size], whole[size:]])
            whole = np.hstack([whole[:, :size] @ loop.up, whole[:, size:]])
        key = hashlib.sha256(whole.tobytes()).digest()
        multipliers = _multipliers.get(key, lambda: np.linalg.eigvals(whole))
        return np.log(multipliers.astype(complex) + 1e-300j) / len(phases)

    @property
    def is_stable(self) -> bool:
        return self._has_small_gain() or bool(self.poles.real.max(initial=-1.0) < 10 * GROWTH)

    def _has_small_gain(self) -> bool:
        """Whether the small-gain theorem shows it stable, which spares a long dead time's poles."""
        loop = self.loop
        if (
            len(loop.into) <= _MANY_STATES
            or len(loop.phases) > 1
            or len(loop.plant.a) > _FEW_STATES
        ):
            return False
        if loop.idle_modes or loop.poles.real.max() * loop.sample_time > -GROWTH:
            return False
        response = loop.state_to_command
        turns = response.frequencies[:, None, None] * loop.sample_time
        added = sum(
            np.exp(-1j * age * turns) * (loop.embedding.T @ each) for age, each in self.taps
        )
        gains = np.linalg.norm(self.point.out @ response.values @ added, axis=(1, 2))
        return bool(gains.max() < _SMALL_GAIN)

    @property
    def least_stable(self) -> complex:
        return complex(self.poles[self.poles.real.argmax()])

    def mode_near(self, pole: complex) -> Mode | None:
        """By the secant method on the characteristic equation, whose cost is the same for any delay."""
        before, (missed_before, mode) = pole, self._trial(pole)
        if abs(missed_before) < _ROOT:
            return mode
        pole += 1e-6 * abs(pole) + 1e-14
        for _ in range(_SECANT_STEPS):
            missed, mode = self._trial(pole)
            if abs(missed) < _ROOT or abs(pole - before) < 1e-13 * abs(pole):
                return mode
            if missed == missed_before or not cmath.isfinite(missed):
                break
            step = missed * (pole - before) / (missed - missed_before)
            before, missed_before, pole = pole, missed, pole - step
            if abs(pole.real) > 1:
                break
        return None

    def _trial(self, pole: complex) -> tuple[complex, Mode]:
        """How far the signals that such a motion returns are from those that drive it."""
        phases, width, z = self.loop.phases, len(self.point.out), cmath.exp(pole)
        by_phase = np.eye(width * len(phases)).reshape(len(phases), width, -1)
        forcing = [
            sum(
                cmath.exp(-age * pole) * effect @ by_phase[int(k - age) % len(phases)]
                for age, effect in self.taps
            )
            for k in range(len(phases))
        ]

        def states(first: Complex) -> list[Complex]:
            found = [first]
            for phase, forced in zip(phases, forcing, strict=True):
                found.append((phase.a @ found[-1] + forced) / z)
            return found

        size = len(self.loop.into)
        forced = states(np.zeros((size, len(by_phase[0].T)), complex))[-1]
        first = _periodic_state(self.loop.monodromy / z ** len(phases), forced)
        pairs = zip(phases, states(first), strict=False)
        returned = np.vstack([self.point.out @ phase.c @ state for phase, state in pairs])
        gains, shapes = np.linalg.eig(returned)
        index = abs(gains - 1).argmin()
        mode = Mode(pole, first @ shapes[:, index], shapes[:, index].reshape(-1, width))
        return complex(1 / (gains[index] + 1e-300) - 1), mode


def _periodic_state(free: Matrix, forced: Complex) -> Complex:
    """The solution of x = `free` x + `forced`. Most rows of a long dead time only pass a command on."""
    matrix = np.eye(len(free)) - free
    if len(matrix) > _MANY_STATES:
        with suppress(RuntimeError):  # if it is singular, the dense solver has the last word
            return splu(sparse.csc_array(matrix)).solve(forced)
    return np.linalg.solve(matrix, forced)
