"""How high each flexible mode lifts a loop's gain, and so how the loop keeps it stable."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import eig

from ctrldesign.analysis.break_points import Break, Place
from ctrldesign.analysis.linear_loop import LinearLoop
from ctrldesign.analysis.loop_shape import Figure, single_loops
from ctrldesign.analysis.resting_plant import GROWTH
from ctrldesign.arrays import Array, Complex, Indices, Matrix
from ctrldesign.synthesis.loop_gain import across_resonances, folded, peak_decibels
from ctrldesign.synthesis.realisation import System

Stabilisation: TypeAlias = Literal["gain-stabilised", "phase-stabilised", "unstable"]
_NO_MODE = "the plant has no flexible mode"
_UNSEEN = 200.0  # dB: the attenuation of a mode that the loop neither drives nor sees
_SAME_MODE = 0.3  # of its frequency: a pole or a crossover that is nearer is the mode's own
_REPEATED = 1e-7  # of a pole: like panels have poles that only rounding parts


class ModePeak(NamedTuple):
    name: str
    frequency: float  # with the loop open, and the hub free
    attenuation: float  # in dB below a gain of 1, and negative above it
    grows: bool = False

    @property
    def stabilisation(self) -> Stabilisation:
        if self.grows:
            return "unstable"
        return "gain-stabilised" if self.attenuation > 0 else "phase-stabilised"


def mode_peaks(loop: LinearLoop, ways: Mapping[Place, Break | str]) -> list[ModePeak]:
    """Each peak is the highest of the single loops' and the characteristic loci's.

    Sampling can fold a fast mode down to where the rigid body alone has a high gain. That gain is
    none of the mode's, so such a mode's peak is at most that of the loop through it alone.
    """
    point, sample_time = loop.plant.point, loop.sample_time
    modes = point.plant.equilibria.flexible_modes(point.jacobians[0])
    if not modes:
        return []
    poles = np.array(list(modes.values()))
    grid = across_resonances(poles)
    values = loop.sensitivity.at(folded(grid.ravel(), sample_time))
    own = np.hstack([single_loops(ways).loops.of(values), np.linalg.eigvals(values)])
    gains = abs(1 / (own + 1e-300) - 1).max(axis=1).reshape(grid.shape)
    heights = np.array(list(map(peak_decibels, gains)))
    if (is_folded := poles.imag > math.pi / sample_time).any():
        heights[is_folded] = np.minimum(heights[is_folded], _through(loop, poles[is_folded]))
    peaks = [
        ModePeak(name, pole.imag, min(-height, _UNSEEN))
        for (name, pole), height in zip(modes.items(), heights.tolist(), strict=True)
    ]
    growing = loop.poles[loop.poles.real * sample_time > GROWTH]
    lost = nearest_modes(peaks, abs(growing.imag), len(loop.phases) * sample_time)
    return [each._replace(grows=index in lost) for index, each in enumerate(peaks)]


def mode_attenuation(peaks: Sequence[ModePeak]) -> Figure:
    figures = (Figure(each.attenuation, each.name) for each in peaks)
    return min(figures, default=Figure(None, _NO_MODE))


def nearest_modes(modes: Sequence[ModePeak], frequencies: Array, period: float) -> Indices:
    """For each frequency, the mode that rings nearest as that period folds it, or -1 if none is near."""
    if not modes:
        return np.full(len(frequencies), -1)
    seen = folded(np.array([each.frequency for each in modes]), period)
    nearest = abs(frequencies[:, None] - seen).argmin(axis=1)
    return np.where(abs(seen[nearest] - frequencies) < _SAME_MODE * seen[nearest], nearest, -1)


def _through(loop: LinearLoop, poles: Complex) -> list[float]:
    """In dB, the gain of the loop that is broken at each of these modes, at its own frequency.

    The mode's coordinate answers a push with 1 / (z - p) in the open loop, and with that over 1 + L
    in the closed one.
    """
    plant, found = loop.plant, []
    values, left, right = eig(plant.continuous[0], left=True)
    every = plant.plant.stepping.as_poles(values)
    for pole in poles:
        own = abs(every - every[abs(every - pole).argmin()]) < _REPEATED * abs(pole)
        shapes, rows = right[:, own], left[:, own].conj().T
        into = loop.embedding @ plant.down @ shapes
        out = np.linalg.pinv(rows @ shapes) @ rows @ plant.up @ loop.embedding.T
        closed = _response(loop, into, out, pole.imag)
        apart = np.exp(1j * pole.imag * loop.sample_time) - np.exp(pole * loop.sample_time)
        gain = abs(1 / (np.linalg.eigvals(apart * closed) + 1e-300) - 1).max()
        found.append(20 * math.log10(gain + 1e-300))
    return found


def _response(loop: LinearLoop, into: Complex, out: Complex, frequency: float) -> Matrix:
    """The closed loop's, through complex matrices, from those of their real and imaginary parts."""
    count = len(out)
    parts = np.hstack([into.real, into.imag]), np.vstack([out.real, out.imag])
    phases = [System(each.a, *parts, np.zeros((2 * count, 2 * count))) for each in loop.phases]
    joined = np.hstack([np.eye(count), 1j * np.eye(count)])
    return joined @ loop.response(phases)(frequency) @ joined.T
