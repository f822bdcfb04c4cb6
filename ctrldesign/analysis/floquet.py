"""The largest Floquet multiplier of a loop in orbit, by Arnoldi's method on its OrbitMap."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ctrldesign.analysis.orbit_map import AMPLITUDE, OrbitMap
from ctrldesign.arrays import Array, Complex

RESOLUTION = (
    1e-4  # of a multiplier in one orbit: what dies sooner is lost in rounding and tolerances
)
_NEUTRAL = 5e-3  # a multiplier this near the unit circle takes 140 orbits to double or to halve
_UNSEEN = 0.01  # the pointing error of a mode, as a share of its size or of its free roll
_FEWEST_RUNS = 2
_MOST_RUNS = 6
_BESIDE_IDLE = 1e-6  # beside a mode that lasts, a smaller multiplier is lost in the differences
# Each is a residual, as a share of the multiplier's distance from 0 or from the unit circle.
_CONVERGED = 0.05
_ACCEPTED = 0.3
_SURELY_INSIDE = 0.3  # a multiplier that stays below this with its residual needs no more digits
_OTHER_AMPLITUDE = 0.1
_BORNE_OUT = 0.2  # of a growing mode's image


class OrbitStability(NamedTuple):
    """`multiplier` is the most that a small perturbation keeps of itself in an orbit, in the
    geometric mean over the `orbits`."""

    multiplier: float | None
    period: float = 0.0
    orbits: int = 0
    reason: str = ""  # why it has no value
    leaves_out_modes: bool = False  # whether a conserved momentum or a free roll was passed over

    @property
    def stable(self) -> bool | None:
        return None if self.multiplier is None else self.multiplier < 1

    @property
    def decay_rate(self) -> float | None:
        return None if self.multiplier is None else -math.log(self.multiplier) / self.period

    @property
    def size_in_words(self) -> str:
        if (multiplier := self.multiplier or 0.0) <= RESOLUTION:
            return f"below {RESOLUTION:g}"
        return f"{multiplier:.2g}" if multiplier < _SURELY_INSIDE else f"{multiplier:.3g}"

    @property
    def note(self) -> str:
        if self.multiplier is None:
            return f"Its stability over an orbit cannot be told: {self.reason}."
        span = "one orbit" if self.orbits == 1 else f"{self.orbits} orbits"
        left_out = (
            " It leaves out a free roll, or a momentum that the loop neither dumps nor feeds."
        )
        return (
            f"The largest Floquet multiplier is {self.size_in_words} an orbit, as estimated by "
            f"perturbed runs over {span}.{left_out if self.leaves_out_modes else ''}"
        )


class _Mode(NamedTuple):
    """Over all the orbits of the map."""

    multiplier: complex
    residual: float
    shape: Complex
    image: Complex  # what the runs so far make of the shape

    @property
    def size(self) -> float:
        return abs(self.multiplier)

    def is_within(self, tolerance: float) -> bool:
        return self.residual < tolerance * min(self.size, max(abs(1 - self.size), _NEUTRAL))


def orbit_stability(orbit: OrbitMap) -> OrbitStability:
    """The orbits before an obstacle can show the growth that leads to it, but cannot show stability."""
    if orbit.orbits:
        found = _by_arnoldi(orbit)
        if found.stable is False or not orbit.obstacle:
            return found
    return OrbitStability(None, reason=orbit.obstacle)


def _by_arnoldi(orbit: OrbitMap) -> OrbitStability:
    weights = orbit.weights
    start = np.random.default_rng(0).uniform(0.5, 1.5, len(weights))
    basis = [np.divide(start, weights, out=np.zeros_like(start), where=weights > 0)]
    basis[0] /= np.linalg.norm(weights * basis[0])
    images: list[Array] = []
    while True:
        images.append(orbit(basis[-1]))
        if not np.isfinite(images[-1]).all():
            return OrbitStability(None, reason="a slightly perturbed run diverges")
        remainder = _orthogonal(images[-1], basis, weights)
        left = np.linalg.norm(weights * remainder)
        mode, has_idle = _largest(orbit, np.array(basis).T, np.array(images).T)
        is_gone = mode.size + mode.residual < (
            _BESIDE_IDLE if has_idle else RESOLUTION**orbit.orbits
        )
        has_converged = len(images) >= _FEWEST_RUNS and (is_gone or mode.is_within(_CONVERGED))
        is_spanned = left <= np.finfo(float).eps ** 0.5 * np.linalg.norm(weights * images[-1])
        if has_converged or is_spanned or len(images) == _MOST_RUNS:
            return _judged(orbit, mode)._replace(leaves_out_modes=has_idle)
        basis.append(remainder / left)


def _orthogonal(vector: Array, basis: list[Array], weights: Array) -> Array:
    """Gram-Schmidt, twice over."""
    for each in basis * 2:
        vector = vector - (weights * each) @ (weights * vector) * each
    return vector


def _largest(orbit: OrbitMap, basis: Array, images: Array) -> tuple[_Mode, bool]:
    """The Ritz pair that may be the largest, of those that count, and whether any does not."""
    weights = orbit.weights[:, None]
    multipliers, mixtures = np.linalg.eig((weights * basis).T @ (weights * images))
    shapes, mapped = basis @ mixtures, images @ mixtures
    residuals = np.linalg.norm(weights * (mapped - multipliers * shapes), axis=0)
    modes = map(_Mode, multipliers.tolist(), residuals.tolist(), shapes.T, mapped.T)
    counted = [each for each in modes if not _is_idle(orbit, each)]
    nothing = _Mode(0.0, float(residuals.max()), shapes[:, 0], mapped[:, 0])
    return max(counted, key=lambda each: each.size, default=nothing), len(counted) < len(
        multipliers
    )


def _is_idle(orbit: OrbitMap, mode: _Mode) -> bool:
    """A free roll is no error, and neither is a momentum that stays as it is."""
    error, roll = orbit.shown(mode.shape)
    is_conserved = abs(1 - mode.size) + mode.residual < _NEUTRAL * orbit.orbits and error < _UNSEEN
    return is_conserved or (error < _UNSEEN * roll and mode.is_within(_ACCEPTED))


def _judged(orbit: OrbitMap, mode: _Mode) -> OrbitStability:
    """A decay is understated by the residual. A growth must be borne out by a further run."""
    most, root = mode.size + mode.residual, 1 / orbit.orbits
    if not (mode.is_within(_ACCEPTED) or most < _SURELY_INSIDE):
        reason = "the estimate of the largest Floquet multiplier does not converge"
        return OrbitStability(None, reason=reason)
    if abs(1 - mode.size**root) < _NEUTRAL:
        reason = "its slowest motion neither grows nor decays by 0.5 % in an orbit"
        return OrbitStability(None, reason=reason)
    if most < 1:
        return OrbitStability(max(most**root, RESOLUTION), orbit.period, orbit.orbits)
    flown, expected = orbit(mode.shape.real, _OTHER_AMPLITUDE * AMPLITUDE), mode.image.real
    missed, size = (np.linalg.norm(orbit.weights * each) for each in (flown - expected, expected))
    if not missed < _BORNE_OUT * size:
        reason = "small perturbations do not grow in proportion, as when the loop switches"
        return OrbitStability(None, reason=reason)
    return OrbitStability(mode.size**root, orbit.period, orbit.orbits)
