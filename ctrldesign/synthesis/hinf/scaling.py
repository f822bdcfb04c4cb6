"""Units of time, signals and states in which a generalised plant's numbers are near 1."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.synthesis.hinf.generalised_plant import Generalised, fed_back
from ctrldesign.synthesis.realisation import System, compact, equilibrated


@dataclass(frozen=True)
class Scaled:
    """A plant with D22 = 0 whose rates and gains are near 1, and the way back to the user's units."""

    plant: Generalised
    rate: float
    """The unit of frequency, in rad/s."""
    gamma: float
    """The unit of the closed loop's norm."""
    controls: Array
    """The unit of each u."""
    measurements: Array
    """The unit of each y."""
    loop_gain: float
    """The size of the scaled plant's gain from u to y."""
    feedthrough: Array
    """The user's D22."""

    @property
    def negligible(self) -> float:
        """A norm that is nothing beside the open loop's gain."""
        return 1e-6 * self.gamma

    def restored(self, controller: System) -> System:
        """A controller of the scaled plant, as one of the user's."""
        a, b, c, d = controller
        b, c = self.rate * b / self.measurements, self.controls[:, None] * c
        d = self.controls[:, None] * d / self.measurements
        return equilibrated(fed_back(System(self.rate * a, b, c, d), -self.feedthrough))


def typical_rates(system: System) -> tuple[float, float]:
    """The median and the largest size of the poles that are not at the origin."""
    a = compact(system).a
    speeds = np.abs(np.linalg.eigvals(a))
    speeds = speeds[speeds > 1e-6 * np.linalg.norm(a)]
    if not speeds.size:
        return 1.0, float(np.linalg.norm(a)) or 1.0
    return float(np.exp(np.median(np.log(speeds)))), float(speeds.max())


def scaled(plant: Generalised, rate: float) -> Scaled:
    """Scales come from the gains near `rate`, so the user's units and coordinates do not matter."""
    feedthrough, plant = plant.d22, replace(plant, d22=np.zeros_like(plant.d22))
    a, b, c, d = equilibrated(plant.system)
    a, b = a / rate, b / rate
    size = plant.realised_as(System(a, b, c, _gains(System(a, b, c, d))))
    gamma = float(np.linalg.norm(size.d11, 2)) or 1.0
    size = size.per(gamma)
    to_z, from_w = np.linalg.norm(size.d12, axis=0), np.linalg.norm(size.d21, axis=1)
    # A control that misses z, or a measurement that w misses, is sized by the path from u to y.
    to_y = np.linalg.norm(size.d22 / _first_of(from_w)[:, None], axis=0)
    controls = 1 / _first_of(to_z, to_y)
    measurements = _first_of(from_w, np.linalg.norm(size.d22 * controls, axis=1))
    loop_gain = float(np.linalg.norm(size.d22 * controls / measurements[:, None], 2)) or 1.0
    a, b, c, d = plant.realised_as(System(a, b, c, d)).per(gamma).system
    inputs = np.append(np.ones(plant.b1.shape[1]), controls)
    outputs = np.append(np.ones(len(plant.c1)), measurements)[:, None]
    system = compact(System(a, b * inputs, c / outputs, d * inputs / outputs))
    return Scaled(
        plant.realised_as(system), rate, gamma, controls, measurements, loop_gain, feedthrough
    )


def _gains(system: System) -> Array:
    """The size of each path near s = 1, or zero where it is only rounding."""
    a, b, c, d = system
    # Off the axis, where no resonance or integrator dominates.
    points = np.array([0.5, 1.1, 2.3]) * np.exp(1.1j)
    resolvents = np.linalg.inv(points[:, None, None] * np.eye(len(a)) - a)
    seen, reached = c @ resolvents, resolvents @ b
    gains = np.abs(c @ reached + d)
    rounding = abs(seen) @ (abs(a) @ abs(reached) + abs(b)) + abs(c) @ abs(reached)
    # Pivoting leaves traces even where the structure gives an exact zero.
    rounding += abs(c).sum(axis=1)[:, None] * abs(reached).max(axis=1, keepdims=True) / 10
    return np.sqrt(np.mean((gains * (gains > 1e-13 * rounding)) ** 2, axis=0))


def _first_of(*choices: Array) -> Array:
    """For each entry, the first choice that is not zero, or else 1."""
    return np.select([choice > 0 for choice in choices], choices, 1.0)
