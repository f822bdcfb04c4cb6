"""The PID and the filters that an optimiser's variables stand for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctrldesign.arrays import Array, Complex
from ctrldesign.methods.pid.filters import Kind, Section
from ctrldesign.methods.pid.open_loops import Loci, OpenLoops

_LEAST_CORNER = 0.25
_LEAST_RESET = 0.2
_MOST_RESET = 10.0
_OF_THE_LAG = 0.4  # the share of the lag that the phase margin allows, which kp / kd may take
_OF_THE_FALL = 1 / 3  # likewise for ki / kp, of the fall in gain that the gain margin must allow
_NO_DERIVATIVE = 30.0  # from this kp / kd on, kd is zero
_BELOW_NYQUIST = 0.9
_ABOVE_CROSSOVER = 1.5  # the least frequency of a filter

_LOW_PASS = [(_ABOVE_CROSSOVER, 60.0), (0.4, 1.5)]  # its frequency over the crossover, its damping
_NOTCH = [(0.2, 1.5), (1.01, 100.0)]  # after its frequency: its damping and its depth


class Floors(NamedTuple):
    """Margins alone would take kp and ki to zero, and leave a loop that holds only the rate."""

    corner: float  # kp / kd, as a share of the crossover frequency
    reset: float  # ki / kp, as a share of the crossover frequency or of kp / kd if that is less

    @classmethod
    def allowing(cls, gain_margin: float, phase_margin: float) -> Floors:
        """Lower than usual where a double integrator could not otherwise have these margins."""
        corner = min(_LEAST_CORNER, math.tan(_OF_THE_LAG * max(math.pi / 2 - phase_margin, 0.01)))
        return cls(corner, min(_LEAST_RESET, _OF_THE_FALL * 10 ** (-gain_margin / 20) / corner))


class LoopShape(NamedTuple):
    """C = k (1 + reset / s + lead s) F, with k for a gain of 1 at `crossover`."""

    crossover: float
    lead: float
    reset: float
    filters: Sequence[Section]

    @classmethod
    def of(cls, variables: Array, nyquist: float) -> LoopShape:
        """The variables are logarithms: three for the PID, two for a low-pass, three for each notch."""
        crossover, corner, reset, *others = np.exp(variables).tolist()

        def placed(frequency: float) -> float:
            return min(max(frequency, _ABOVE_CROSSOVER * crossover), _BELOW_NYQUIST * nyquist)

        filters = []
        if others:
            ratio, damping, *others = others
            filters.append(Section(Kind.SECOND_ORDER, placed(ratio * crossover), damping))
        while others:
            frequency, damping, depth, *others = others
            filters.append(Section(Kind.NOTCH, placed(frequency), damping, depth))
        lead = 0.0 if corner >= _NO_DERIVATIVE else 1 / (corner * crossover)
        return cls(crossover, lead, reset * min(corner, 1.0) * crossover, filters)

    def loops(self, loci: Loci, plant: OpenLoops) -> tuple[float, Complex]:
        """k, and the loops that it gives."""
        integral = 0.5 * plant.sample_time / loci.bilinear
        filtered = math.prod(
            each.response(loci.bilinear, plant.sample_time) for each in self.filters
        )
        loops = loci.of_error * (filtered * (1 + self.reset * integral))
        loops += loci.of_rate * (filtered * self.lead)
        weakest = np.log(abs(loops[0, :, plant.arc :]).min(axis=0) + 1e-300)
        gain = math.exp(-np.interp(math.log(self.crossover), np.log(loci.frequencies[0]), weakest))
        return gain, gain * loops


def bounds(
    crossovers: tuple[float, float], floors: Floors, filters: int, resonances: Array
) -> Array:
    """On the variables, for a low-pass and then notches. It has a row for each."""
    ends = [crossovers, (floors.corner, 2 * _NO_DERIVATIVE), (floors.reset, _MOST_RESET)]
    ends += _LOW_PASS if filters else []
    for _ in range(filters - 1):
        ends += [(0.7 * resonances.min(), 1.2 * resonances.max()), *_NOTCH]
    return np.log(ends)


def with_an_idle_filter(variables: Array, limits: Array) -> Array:
    """About the same loop, among the variables that these `bounds` have for one more filter."""
    added = limits[len(variables) :].mean(axis=1)
    if len(added) == len(_LOW_PASS):
        added[0] = limits[len(variables), 1]
    else:
        added[-1] = limits[-1, 0]
    return np.append(variables, added)
