"""The check of a margin: the simulator's own sample, stepped a few times along the critical mode."""

from __future__ import annotations

import cmath
import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ctrldesign.analysis.break_points import BreakPoint
from ctrldesign.analysis.linear_loop import LinearLoop
from ctrldesign.analysis.wrong_loop import Mode, WrongLoop
from ctrldesign.arrays import Array, Complex
from ctrldesign.simulation.sample import Carried, Moving

_STEPS = 2
# Of a full input. The others serve where a solver's tolerance or a corner is nearer than usual.
_AMPLITUDES = (1e-6, 1e-4, 1e-8)
_RESOLUTION = 1e-5  # of the growth in a sample
_VIOLENT = math.log(2)  # a growth in one sample
_SHAPE = 0.05  # the share of the mode's motion by which the sample's may differ


class _Run(NamedTuple):
    after: list[Carried]  # each sample
    commands: list[Array]  # the newest that arrive, before any error


class Witness:
    """Each run is measured from the one that starts at rest, which takes out any steady drift."""

    def __init__(self, loop: LinearLoop) -> None:
        self._loop, self._point = loop, loop.plant.point
        self._sample = self._point.sample
        self._at_rest: dict[tuple[float, ...], _Run] = {}

    def confirms(self, wrong: WrongLoop, mode: Mode) -> bool:
        """Whether the sample with this error grows or decays along the mode as its pole says."""
        units, cuts = self._loop.units, self._cuts(wrong)
        mode = mode.times(
            1 / mode.state[abs(mode.state / units).argmax()]
        )  # so its real part counts
        start = self._run_in(wrong, mode)
        expected = self._stepped(wrong, mode, start, range(_STEPS)).real
        if cuts not in self._at_rest:
            self._at_rest[cuts] = self._flown(wrong, self._point.carried, None)
        size = self._size(wrong, mode, start) * math.exp(_STEPS * max(mode.pole.real, 0.0))
        missed = []
        for amplitude in _AMPLITUDES:
            factor = amplitude / size
            run = self._flown(wrong, self._loop.displaced(factor * start.real), mode.times(factor))
            flown = self._loop.state_between(run.after[-1], self._at_rest[cuts].after[-1]) / factor
            missed.append((flown - expected) / units)
            if _agree(missed[-1], expected / units, start.real / units, mode.pole.real):
                return True
        if mode.pole.real > _VIOLENT:  # so fast a growth soon leaves the linear range
            sizes = [np.linalg.norm(each + expected / units) for each in missed]
            return bool(min(sizes) > math.exp(_VIOLENT) * np.linalg.norm(start.real / units))
        # A root in the law, or rounding, blurs every amplitude. A wrong linearisation misses all alike.
        nearest, *others = sorted(missed, key=lambda each: float(np.linalg.norm(each)))
        scatter = min(np.linalg.norm(each - nearest) for each in others)
        is_blurred = bool(np.linalg.norm(nearest) < scatter)
        return is_blurred and _agree(nearest, expected / units, start.real / units, math.inf)

    def confirms_growth(self) -> bool:
        """Whether the sample as it is follows the loop's least stable mode."""
        loop = self._loop
        multipliers, shapes = np.linalg.eig(loop.down @ loop.monodromy @ loop.up)
        index, period = abs(multipliers).argmax(), len(loop.phases)
        pole = cmath.log(multipliers[index]) / period
        nowhere = np.zeros((1, loop.into.shape[1]))
        exact = WrongLoop(loop, BreakPoint("", nowhere, nowhere.T))
        return self.confirms(
            exact, Mode(pole, loop.up @ shapes[:, index], np.zeros((period, 1), complex))
        )

    def _cuts(self, wrong: WrongLoop) -> tuple[float, ...]:
        """The shares of a sample at which some input may change, and its end."""
        shares = (share for _, share in wrong.lateness)
        return tuple(sorted({*self._loop.dead_times.starts, *shares, 1.0}))

    def _stepped(self, wrong: WrongLoop, mode: Mode, state: Complex, samples: range) -> Complex:
        phases = self._loop.phases
        for k in samples:
            added = sum(effect @ mode.signal(k - age) for age, effect in wrong.taps)
            state = phases[k % len(phases)].a @ state + added
        return state

    def _run_in(self, wrong: WrongLoop, mode: Mode) -> Complex:
        """A held reading counts as new unless it is the same to the last bit, as stepping makes it."""
        period = len(self._loop.phases)
        if period == 1:
            return mode.state
        late = self._point.plant.sensing.delay_samples(self._sample.sample_time)
        count = period * (math.ceil(late / period) + 1)
        earlier = cmath.exp(-count * mode.pole) * mode.state
        return self._stepped(wrong, mode, earlier, range(-count, 0))

    def _size(self, wrong: WrongLoop, mode: Mode, start: Complex) -> float:
        """The largest of the inputs, and of the states, each in its own measure."""
        loop, plant = self._loop, self._point.plant
        commands = abs(loop.phases[0].c) @ abs(start)
        changed = max(wrong.gain, 1.0) * abs(wrong.point.into @ mode.signals.T).max(axis=1)
        deviations = abs(loop.plant.deviations @ start[: len(loop.plant.a)])
        inputs = np.maximum(commands, changed) / plant.input_scale
        return float(max(inputs.max(), deviations.max() / (1 + abs(self._point.state).max())))

    def _flown(self, wrong: WrongLoop, carried: Carried, mode: Mode | None) -> _Run:
        """The error acts on the commands' change from rest. Before the start, that is the mode's."""
        sample, out, into = self._sample, wrong.point.out, wrong.point.into
        cuts, commands, ends = self._cuts(wrong), list[Array](), list[Carried]()
        late = self._loop.dead_times

        def signal(index: float) -> Array:
            if mode is None:
                return np.zeros(len(out))
            if index < 0 or index % 1:
                return mode.signal(index).real
            return out @ (commands[int(index)] - self._at_rest[cuts].commands[int(index)])

        def arrived(k: int, lateness: Sequence[tuple[float, float]], instant: float) -> Array:
            """The signals' share of each input, at this instant of sample k."""
            ages = [age + 1 if instant < share else age for age, share in lateness]
            return np.array([row @ signal(k - age) for row, age in zip(into, ages, strict=True)])

        as_it_is = wrong.without_error.lateness
        for k in range(_STEPS):
            after, record = sample.step(carried)
            parts = sample.arriving(record.command, carried.in_transit)
            commands.append(parts[-1])
            moving = Moving(carried.time, carried.state, carried.actuator_output)
            for start, end in pairwise(cuts):
                others = parts[bisect_right(late.starts, start) - 1] - arrived(k, as_it_is, start)
                command = others + wrong.gain * arrived(k, wrong.lateness, start)
                moving = sample.driven(moving, command, end - start)
            carried = after._replace(
                time=carried.time, state=moving.state, actuator_output=moving.actuator_output
            )
            if mode is not None:
                carried = self._with_momentum_held(carried, self._at_rest[cuts].after[k])
            ends.append(carried)
        return _Run(ends, commands)

    def _with_momentum_held(self, carried: Carried, at_rest: Carried) -> Carried:
        """An error in one wheel spins up the spare mixture, which is no motion of the loop's."""
        down, up = self._loop.plant.unconserved
        if len(down) == len(up):
            return carried
        motion = self._sample.motion_between(carried, at_rest)
        return self._sample.displaced(carried, up @ down @ motion - motion)


def _agree(missed: Array, expected: Array, start: Array, growth: float) -> bool:
    """Whether a run that `missed` the mode by so much has its shape, and the sign of its `growth`."""
    size = max(np.linalg.norm(expected), np.linalg.norm(start))
    surplus = missed @ expected / size**2 / _STEPS
    moved = np.linalg.norm(expected - start)
    keeps_its_shape = np.linalg.norm(missed) <= _SHAPE * moved + _RESOLUTION * size
    return bool(keeps_its_shape and abs(surplus) < max(abs(growth), _RESOLUTION))
