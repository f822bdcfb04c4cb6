"""A run against the analysis of its loop: near rest, what is called stable must not grow or cycle."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctrldesign import spool
from ctrldesign.analysis.loop_figures import LoopFigures
from ctrldesign.arrays import Array
from ctrldesign.plants.plant import Plant
from ctrldesign.synthesis.loop_gain import folded

_FEWEST_SAMPLES = 40
_NEAR_BANDS = 10  # settling bands from the target, where the plant has a band of its own
_NEAR_INPUT = 0.1  # of a full input, from the command's median
_STAY = 0.1  # of the time, for a run that only comes near rest later
_GROWS = 2.0  # from each quarter of the time to the next
_PERSISTS = 0.9
_DIES = 0.5  # from one quarter of the time to the next
_FAINT = 0.01  # of the settling band
_APART = 5.0  # times the swing that is left
_LEAST_CYCLES = 2  # in a quarter
_SAME_FREQUENCY = 0.3
_SLOWEST_CYCLE = 0.05  # of the crossover frequency: a slower one is the orbit's, and not the loop's
_TRANSIENT = 10.0  # radians at the crossover frequency, within which a stable loop may still grow


class History(NamedTuple):
    """What a run did, with one row a sample. The beliefs are those of a fault detector."""

    times: Array
    states: Array
    errors: Array  # about each axis, or of each tracked output
    commands: Array
    band: float
    diverged: bool
    filled_at: float  # when a wheel ran out of room, after which the loop is another
    health_estimate: Array | None = None
    bias_estimate: Array | None = None

    def rows(self, start: float, end: float) -> slice:
        return slice(*np.searchsorted(self.times, [start * (1 - 1e-9), end * (1 - 1e-9)]))


def disagreement(
    plant: Plant, loop: LoopFigures, history: History, rows: slice, is_quiet: bool
) -> str:
    """What the run does in these rows that the loop rules out, if anything.

    Unless it `is_quiet`, noise or a load may keep it moving, and only growth counts.
    """
    errors, times = history.errors[rows], history.times[rows]
    if not loop.stable or loop.leaves_out_motion or not _comes_near_rest(plant, history, rows):
        return ""
    said = "near rest, where the linearised loop is stable, the run"
    if history.diverged and rows.stop == len(history.times):
        return f"{said} diverges"
    if len(times) < _FEWEST_SAMPLES:
        return ""
    quarters, sample_time = np.array_split(errors, 4), times[1] - times[0]
    swings = [np.ptp(spool.column_range(each), axis=0).max() for each in quarters]
    quarter, crossover = (times[-1] - times[0]) / 4, loop.crossover
    grows = all(later > _GROWS * earlier for earlier, later in pairwise(swings[1:]))
    is_largest = swings[-1] > max(_GROWS * swings[0], history.band)
    if grows and is_largest and crossover * quarter > _TRANSIENT:
        return f"{said} grows"
    persists = swings[-1] > max(_PERSISTS * swings[-2], _FAINT * history.band)
    if not (is_quiet and persists):
        return ""
    frequency = _cycle(errors[len(errors) // 2 :], sample_time)
    if frequency < max(_LEAST_CYCLES * 2 * math.pi / quarter, _SLOWEST_CYCLE * crossover):
        return ""
    # A slower motion can keep the swing up while the cycle itself dies away.
    before, last = (_amplitude(each, frequency * sample_time) for each in quarters[-2:])
    if last < _DIES * before:
        return ""
    if _decay_near(plant, loop, frequency, sample_time) * quarter < 1:
        return ""
    return f"{said} keeps cycling at {frequency:.3g} rad/{plant.time_unit or 'unit of time'}"


def rest_elsewhere(plant: Plant, loop: LoopFigures, history: History, rows: slice) -> str:
    """Where the run settles, within its inputs' limits, if that is not where the loop rests."""
    errors, times = history.errors[rows], history.times[rows]
    if not loop.stable or loop.leaves_out_motion or len(times) < _FEWEST_SAMPLES:
        return ""
    sizes = spool.computed(lambda block: abs(errors[block]).max(axis=1), errors)
    _, _, third, last = np.array_split(sizes, 4)
    commands, (lower, upper) = history.commands[rows][len(times) // 2 :], plant.input_limits
    least, most = spool.column_range(commands)
    is_free = ((least > lower) & (most < upper)).all()
    is_settling = np.ptp(last) <= _PERSISTS * np.ptp(third) or np.ptp(last) < _FAINT * history.band
    is_apart = last.min() - loop.offset > max(history.band, _APART * np.ptp(third))
    has_had_time = (loop.figures["decay_rate"] or 0.0) * (times[-1] - times[0]) > _TRANSIENT
    if not (plant.geometry.is_flat and is_free and is_settling and is_apart and has_had_time):
        return ""
    return f"the run settles {last.mean():.3g} from the target, at another state of rest than the loop's"


def _comes_near_rest(plant: Plant, history: History, rows: slice) -> bool:
    """At its start, or for a while later on. A slew and a large cycle do neither."""
    commands, errors = history.commands[rows], history.errors[rows]
    if not len(commands):
        return False
    usual = [np.median(each) for each in spool.columns(commands)]

    def is_near(block: slice) -> NDArray[np.bool_]:
        near = (abs(commands[block] - usual) / plant.input_scale).max(axis=1) < _NEAR_INPUT
        if band := plant.targets.settling_band:
            near &= np.linalg.norm(errors[block], axis=1) < _NEAR_BANDS * band
        return np.asarray(near)

    near = np.concatenate([is_near(block) for block in spool.blocks(commands)])
    edges = np.flatnonzero(np.diff(near, prepend=False, append=False))
    longest = np.diff(edges)[::2].max(initial=0)
    return bool(near[:2].all() or longest > _STAY * len(near))


def _detrended(errors: Array) -> Array:
    """Less the straight line that fits best. SciPy's module for this takes half a second to import."""
    line = np.vander(np.linspace(-1, 1, len(errors)), 2)
    return errors - line @ np.linalg.lstsq(line, errors)[0]


def _cycle(errors: Array, sample_time: float) -> float:
    """The frequency of the largest line in the spectrum."""
    spectrum = abs(np.fft.rfft(_detrended(errors), axis=0)).max(axis=1)
    return float(2 * math.pi * np.fft.rfftfreq(len(errors), sample_time)[spectrum.argmax()])


def _amplitude(errors: Array, turn: float) -> float:
    """Of the line that turns by so many radians in a sample, in the signal that has most of it."""
    window = np.hanning(len(errors))
    wave = window * np.exp(-1j * turn * np.arange(len(errors)))
    return float(2 * abs(wave @ _detrended(errors)).max() / window.sum())


def _decay_near(plant: Plant, loop: LoopFigures, frequency: float, sample_time: float) -> float:
    """The least of the poles that could ring at about this frequency, as the sensors' period folds it."""
    period = plant.sensing.period_samples(sample_time) * sample_time
    near = abs(abs(loop.poles.imag) - folded(frequency, period)) < _SAME_FREQUENCY * frequency
    return float((-loop.poles.real[near]).min(initial=math.inf))
