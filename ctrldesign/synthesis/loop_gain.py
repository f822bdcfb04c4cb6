"""The gain of a broken loop: where sampling shows a resonance, and how high that lifts it."""

from __future__ import annotations

import math

import numpy as np

from ctrldesign.arrays import Array, Complex

HIGHEST_PEAK = 120.0  # dB: that of an undamped mode, whose peak has no bound
_ACROSS = np.tan(np.linspace(-1.2, 1.2, 9))  # in a pole's widths: even steps round its circle
_LEAST_WIDTH = 1e-9  # of its frequency


def folded(frequencies: Array | float, sample_time: float) -> Array:
    """As sampling shows them: between zero and the Nyquist frequency."""
    return abs(np.angle(np.exp(1j * frequencies * sample_time))) / sample_time


def across_resonances(poles: Complex, offsets: Array = _ACROSS) -> Array:
    """A row of frequencies for each pole."""
    widths = np.maximum(abs(poles.real), _LEAST_WIDTH * poles.imag)
    return poles.imag[:, None] + np.outer(widths, offsets)


def peak_decibels(gains: Array) -> float:
    """Of a row of `across_resonances`. Where the gain only falls or rises, it is that at the pole.

    Round a circle the squared gain is a sinusoid, whose crest a parabola follows well.
    """
    power = np.minimum(gains, 10 ** (HIGHEST_PEAK / 20)) ** 2
    before, here, after = power[:-2], power[1:-1], power[2:]
    summits = (here > before) & (here > after)
    bend = (2 * here - before - after)[summits]
    crests = here[summits] + (after - before)[summits] ** 2 / (8 * bend)
    highest = crests.max(initial=power[len(power) // 2])
    return min(10 * math.log10(highest + 1e-300), HIGHEST_PEAK)
