"""The largest Floquet multiplier of a loop in orbit, by Arnoldi's method on its OrbitMap."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ctrldesign.analysis.orbit_map import AMPLITUDE, OrbitMap
from ctrldesign.arrays import Array, Complex

RESOLUTION = 1e-4  # of a multiplier: a smaller one is lost beside the perturbation that has died
_NEUTRAL = 5e-3  # a multiplier this near the unit circle takes 140 orbits to double or to halve
_UNSEEN = 0.01  # the pointing error of a mode, as a share of its size or of its free roll
_FEWEST_ORBITS = 2
# Each is a residual, as a share of the multiplier's distance from 0 or from the unit circle.
_ACCEPTED = 0.3
_SURELY_INSIDE = 0.3  # a multiplier that stays below this with its residual needs no more digits
_OTHER_AMPLITUDE = 0.1
_BORNE_OUT = 0.2  # of a growing mode's image


class Effort(NamedTuple):
    orbits: int  # of perturbed runs, at the most
    tolerance: float  # the residual at which it stops sooner, as for _ACCEPTED


class OrbitStability(NamedTuple):
    """`multiplier` is the most that a small perturbation keeps of itself in each orbit."""

    multiplier: float | None
    period: float = 0.0
    orbits: int = 0  # of perturbed runs
    reason: str = ""  # why it has no value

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
        return (
            f"Over an orbit, the largest Floquet multiplier is {self.size_in_words}, as estimated "
            f"from {self.orbits} perturbed runs of one orbit."
        )


class _Mode(NamedTuple):
    multiplier: complex
    residual: float
    shape: Complex
    image: Complex  # what the runs so far make of the shape

    @property
    def size(self) -> float:
        return abs(self.multiplier)

    def is_within(self, tolerance: float) -> bool:
        if self.size + self.residual < RESOLUTION:
            return True
        return self.residual < tolerance * min(self.size, max(abs(1 - self.size), _NEUTRAL))


def orbit_stability(orbit: OrbitMap, effort: Effort) -> OrbitStability:
    if obstacle := orbit.obstacle():
        return OrbitStability(None, reason=obstacle)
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
        mode = _largest(orbit, np.array(basis).T, np.array(images).T)
        has_converged = len(images) >= _FEWEST_ORBITS and mode.is_within(effort.tolerance)
        is_spanned = left <= np.finfo(float).eps ** 0.5 * np.linalg.norm(weights * images[-1])
        if has_converged or is_spanned or len(images) == effort.orbits:
            return _judged(orbit, mode, len(images))
        basis.append(remainder / left)


def _orthogonal(vector: Array, basis: list[Array], weights: Array) -> Array:
    """Gram-Schmidt, twice over."""
    for each in basis * 2:
        vector = vector - (weights * each) @ (weights * vector) * each
    return vector


def _largest(orbit: OrbitMap, basis: Array, images: Array) -> _Mode:
    """The Ritz pair that may be the largest, of those that count."""
    weights = orbit.weights[:, None]
    multipliers, mixtures = np.linalg.eig((weights * basis).T @ (weights * images))
    shapes, mapped = basis @ mixtures, images @ mixtures
    residuals = np.linalg.norm(weights * (mapped - multipliers * shapes), axis=0)
    modes = map(_Mode, multipliers.tolist(), residuals.tolist(), shapes.T, mapped.T)
    counted = [each for each in modes if not _is_idle(orbit, each)]
    nothing = _Mode(0.0, float(residuals.max()), shapes[:, 0], mapped[:, 0])
    return max(counted, key=lambda each: each.size, default=nothing)


def _is_idle(orbit: OrbitMap, mode: _Mode) -> bool:
    """A free roll is no error, and neither is a momentum that stays as it is."""
    error, roll = orbit.shown(mode.shape)
    is_conserved = abs(1 - mode.size) + mode.residual < _NEUTRAL and error < _UNSEEN
    return is_conserved or (error < _UNSEEN * roll and mode.is_within(_ACCEPTED))


def _judged(orbit: OrbitMap, mode: _Mode, orbits: int) -> OrbitStability:
    """A decay is understated by the residual. A growth must be borne out by a further run."""
    most = mode.size + mode.residual
    if not (mode.is_within(_ACCEPTED) or most < _SURELY_INSIDE):
        reason = f"the largest Floquet multiplier did not converge in {orbits} perturbed runs"
        return OrbitStability(None, reason=reason)
    if abs(1 - mode.size) < _NEUTRAL:
        reason = "an error in the attitude neither grows nor decays by 0.5 % in an orbit"
        return OrbitStability(None, reason=reason)
    if most < 1:
        return OrbitStability(max(most, RESOLUTION), orbit.period, orbits)
    flown, expected = orbit(mode.shape.real, _OTHER_AMPLITUDE * AMPLITUDE), mode.image.real
    missed, size = (np.linalg.norm(orbit.weights * each) for each in (flown - expected, expected))
    if not missed < _BORNE_OUT * size:
        reason = "small perturbations do not grow in proportion, as when the loop switches"
        return OrbitStability(None, reason=reason)
    return OrbitStability(mode.size, orbit.period, orbits + 1)
