"""What a PID is designed on: the plant's frequency response, for plants across its uncertainty."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ctrldesign.arrays import Array, Complex, Indices
from ctrldesign.methods.pid.filters import Section
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.spec.systems import require_slycot
from ctrldesign.synthesis.broken_loops import locus_order
from ctrldesign.synthesis.effort_response import EffortMaps, EffortResponse
from ctrldesign.synthesis.uncertainty_grid import scan_lines

_PLANTS_A_LEVEL = 4
_INDENT = 1e-7  # of the Nyquist frequency: the radius at which the contour passes round s = 0
_ABOVE_THE_ORBIT = 3  # times its rate: what is slower is left to the check on the loop that flies
_ARC = 9  # points on that quarter circle
_ASIDE = 1e-5  # a damping ratio, by which the contour passes to the right of undamped poles
_PER_DECADE = 25
_AROUND_A_POLE = np.tan(np.linspace(-1.5, 1.5, 25))  # in its widths: even steps round its circle
_PER_DELAY = 8  # points for each half turn that a delay adds
_MOST_FOR_DELAY = 400
_RINGING = 0.3  # a damping ratio
_INTERACTS = 0.1  # the size of G_ij G_ji / (G_ii G_jj) from which two loops are designed as one


class Loci(NamedTuple):
    """The characteristic loci of some scaled axes, by plant, locus and point of the contour."""

    of_error: Complex  # what kp multiplies
    of_rate: Complex  # what kd does
    bilinear: Complex  # (z - 1) / (z + 1)
    frequencies: Array  # of the points after the arc, with a row for each plant and locus
    unstable_poles: Indices  # of each plant
    scales: Array  # on each axis's gains


class OpenLoops:
    """The first plant is the design model."""

    arc = _ARC

    def __init__(
        self, plant: Plant, sample_time: float, deviations: Sequence[Array], holds_readings: bool
    ) -> None:
        """Each of the `deviations` adds a plant. A slow star tracker's readings may be held."""
        self.sample_time, self.nyquist = sample_time, math.pi / sample_time
        self.indent = _INDENT * self.nyquist
        self.slowest = 100 * self.indent  # of the crossovers that can be designed for
        if plant.targets.frame == "orbit":
            self.indent = _ABOVE_THE_ORBIT * as_spacecraft(plant).vehicle.orbit_rate
            self.slowest = 2 * self.indent
        plants = [plant, *map(plant.variation.perturbed, deviations)]
        self._maps, count = EffortMaps(plant), len(plant.effort.labels)
        self._models = [EffortResponse(each, sample_time) for each in plants]
        late = plant.sensing.latency(sample_time) + plant.actuation.dead_times.max()
        contours = [self._contour(each.poles, late) for each in self._models]
        longest = max(map(len, contours))
        self._points = np.array(
            [np.pad(each, (0, longest - len(each)), "edge") for each in contours]
        )
        pairs = zip(self._models, self._points, strict=True)
        outputs = np.array([model.to_outputs(points) for model, points in pairs])
        self._of_error, self._of_rate = np.split(
            self._maps.seen @ outputs @ self._maps.sharing, [count], axis=2
        )
        delay = np.exp(-1j * self._points * sample_time)[..., None, None]
        if not self._of_rate.size:
            self._of_rate = self._of_error * (1 - delay) / sample_time
        if holds_readings:
            ages = range(plant.sensing.period_samples(sample_time))
            self._of_error = self._of_error * sum(delay**age for age in ages) / len(ages)

    @property
    def plant_count(self) -> int:
        return len(self._models)

    def clusters(self) -> list[Indices]:
        """The axes, in groups that hardly act on each other."""
        response = self._of_error[0, _ARC:]
        own = np.diagonal(response, axis1=1, axis2=2)
        both_ways = abs(response * response.swapaxes(1, 2))
        interaction = (both_ways / (abs(own[:, :, None] * own[:, None, :]) + 1e-300)).max(axis=0)
        # An unstable pole that shows in two loops is held by one of them, so they go together.
        least = 1e-12 if any(self._unstable(each.poles) for each in self._models) else _INTERACTS
        count, labels = connected_components(interaction > least, directed=False)
        return [np.flatnonzero(labels == each) for each in range(count)]

    def is_moved(self, axis: int) -> bool:
        """Whether its own input acts on it."""
        sizes = abs(self._of_error[0, :, axis]).max(axis=0)
        return bool(sizes[axis] > 1e-12 * sizes.max())

    def resonances(self, axes: Indices) -> Array:
        """The frequencies at which these axes ring, on any of the plants."""
        found = []
        for model, points, response in zip(self._models, self._points, self._of_rate, strict=True):
            sizes = abs(response[:, axes][:, :, axes]).max(axis=(1, 2))
            for pole in self._ringing(model.poles):
                near = pole.imag + abs(pole.real) * np.array([0, -3, 3])
                peak, *beside = np.interp(near, points.real, sizes)
                if peak > 2 * min(beside):
                    found.append(pole.imag)
        return np.array(found)

    def loci(
        self, axes: Indices, frequency: float, filters: Sequence[Sequence[Section]] | None
    ) -> Loci:
        """With each axis's own filters, and scaled to negative feedback of gain 1 at this frequency."""
        bilinear = np.tanh(0.5j * self._points * self.sample_time)
        filtered = np.ones((*bilinear.shape, len(axes)), complex)
        for column, sections in enumerate(filters or []):
            for each in sections:
                filtered[..., column] *= each.response(bilinear, self.sample_time)
        nominal = self._of_error[0][:, axes, axes] * filtered[0]
        sizes = [np.interp(frequency, self._points[0].real, abs(each)) for each in nominal.T]
        flips = [(-1) ** self._unstable_poles(self._models[0], np.array([i])) for i in axes]
        scales = np.sign(nominal[0].real) * flips / sizes
        of_error, of_rate = (
            each[:, :, axes][:, :, :, axes] * (scales * filtered)[:, :, None, :]
            for each in (self._of_error, self._of_rate)
        )
        if len(axes) > 1:  # the two all but share their eigenvectors
            values, vectors = np.linalg.eig(of_error)
            orders = np.array([locus_order(1 / (1 + each / _sizes(each))) for each in values])
            vectors = np.take_along_axis(vectors, orders[:, :, None, :], axis=3)
            inverse = np.linalg.pinv(vectors)
            of_error, of_rate = (inverse @ each @ vectors for each in (of_error, of_rate))
        of_error, of_rate = (
            np.diagonal(each, axis1=2, axis2=3).swapaxes(1, 2).copy()
            for each in (of_error, of_rate)
        )
        return Loci(
            of_error,
            of_rate,
            bilinear[:, None, :],
            np.repeat(self._points.real[:, _ARC:], len(axes), axis=0),
            np.array([self._unstable_poles(each, axes) for each in self._models]),
            scales,
        )

    def _contour(self, poles: Complex, delay: float) -> Complex:
        """The upper half of Nyquist's, as s / j."""
        count = round(_PER_DECADE * math.log10(self.nyquist / self.indent))
        even = np.geomspace(self.indent, self.nyquist, count)
        ringing = self._ringing(poles)
        widths = abs(ringing.real - _ASIDE * ringing.imag)
        close = (ringing.imag[:, None] + np.outer(widths, _AROUND_A_POLE)).ravel()
        turning = np.arange(_MOST_FOR_DELAY) * math.pi / (_PER_DELAY * (delay + self.sample_time))
        more = np.append(close, turning)
        grid = np.union1d(even, more[(more > self.indent) & (more < self.nyquist)])
        arc = -1j * self.indent * np.exp(0.5j * math.pi * np.arange(_ARC) / _ARC)
        return np.append(arc, grid * (1 - 1j * _ASIDE))

    def _ringing(self, poles: Complex) -> Complex:
        return poles[(poles.imag > self.indent) & (abs(poles.real) < _RINGING * abs(poles))]

    def _unstable(self, poles: Complex) -> int:
        return int(((poles.real > _ASIDE * abs(poles.imag)) & (abs(poles) > self.indent)).sum())

    def _unstable_poles(self, model: EffortResponse, axes: Indices) -> int:
        """Those that show in these axes."""
        if not self._unstable(model.poles):
            return 0
        require_slycot("Designing pid's gains for an unstable plant")
        import control

        a, b, c, _ = model.sampled
        change = (a - np.eye(len(a))) / self.sample_time
        b, c = b @ self._maps.sharing[:, axes], self._maps.seen[axes] @ c
        own = control.ss(change, b / np.linalg.norm(b), c / np.linalg.norm(c), 0).minreal(1e-10)
        return self._unstable(np.log(1 + self.sample_time * own.poles()) / self.sample_time)


def _sizes(values: Complex) -> Array:
    """At each frequency. Loci are told apart by their ratios, however the whole gain changes."""
    return 10 * abs(values).max(axis=1, keepdims=True)


def grid(plant: Plant, levels: int) -> list[Array]:
    """Deviations, with so many levels across each range of frequencies."""
    if not (uncertain := plant.variation.uncertain):
        return []
    points = np.vstack(scan_lines(uncertain, levels))
    points[:, [each.kind == "damping" for each in uncertain]] = -1  # the peaks are highest there
    points = np.unique(points, axis=0)
    return list(np.random.default_rng(0).permutation(points)[: _PLANTS_A_LEVEL * levels])
