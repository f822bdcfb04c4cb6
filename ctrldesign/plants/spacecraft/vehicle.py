"""The design model: all that planners, estimators and laws know of a spacecraft's hub and parts."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import eigh

from ctrldesign.arrays import Array, Expr
from ctrldesign.environment.ephemeris import Ephemeris
from ctrldesign.plants.spacecraft.actuator_set import Actuators
from ctrldesign.plants.spacecraft.cones import Edge
from ctrldesign.plants.spacecraft.outside_actuators import Rods, ThrusterSet
from ctrldesign.structures.modes import Modes
from ctrldesign.symbolic import rotations

# Their places in the state and in the measurement.
ATTITUDE = slice(0, 4)
RATE = slice(4, 7)

# Places among the deviations, in which the attitude is a small turn.
TURN = slice(0, 3)
RATE_ERROR = slice(3, 6)
WITHOUT_TURN = slice(3, None)
RIGID = 6  # the turn and the rate together


@dataclass(frozen=True)
class GaussMarkov:
    """A stationary process whose autocorrelation is deviation^2 exp(-|t| / correlation_time)."""

    deviation: float
    correlation_time: float

    def sampled(self, sample_time: float) -> tuple[float, float]:
        """a and b of x+ = a x + b w, which is exact at the samples for standard normal w."""
        decay = sample_time / self.correlation_time
        return math.exp(-decay), self.deviation * math.sqrt(-math.expm1(-2 * decay))


@dataclass(frozen=True)
class SensorNoise:
    """Standard deviations and densities, in SI units. Those of perfect sensors are zero."""

    attitude: Array = field(default_factory=lambda: np.zeros(3))  # about each body axis
    angle_random_walk: float = 0.0
    rate_random_walk: float = 0.0
    initial_bias: float = 0.0  # of the measured rate
    wheel_momentum: float = 0.0
    markov_bias: GaussMarkov | None = None  # a further bias of the measured rate


@dataclass(frozen=True)
class Vehicle:
    """`inertia` is the whole undeformed vehicle's. `orbit_rate` is zero without an orbit."""

    inertia: Array
    actuators: Actuators
    modes: Modes
    orbit_rate: float
    max_rate: Array
    boresight: Array | None = None  # the one body axis that must point, if the roll is free
    cones: tuple[Edge, ...] = ()
    noise: SensorNoise = field(default_factory=SensorNoise)
    ephemeris: Ephemeris | None = None  # if the orbit has an epoch
    instant: float = 0.0  # the time whose surroundings the plant's parameters hold
    rods: Rods | None = None
    thrusters: ThrusterSet | None = None

    @property
    def across(self) -> Array:
        """The projection on the turns that count as an error."""
        if self.boresight is None:
            return np.eye(3)
        return np.eye(3) - np.outer(self.boresight, self.boresight)

    @property
    def hub_inertia(self) -> Array:
        return self.inertia - self.modes.inertia

    @property
    def hub_share(self) -> float:
        """The least share of the inertia, over all axes, that a sudden torque meets."""
        return float(eigh(self.hub_inertia, self.inertia, eigvals_only=True)[0])

    def free_frequencies(self) -> Array:
        """The frequencies at which the vehicle rings when its hub is free to turn."""
        coupling = self.modes.coupling
        mass = np.eye(len(self.modes)) - coupling @ np.linalg.solve(self.inertia, coupling.T)
        return np.sqrt(eigh(np.diag(self.modes.frequencies**2), mass, eigvals_only=True))

    def stretched(self, transform: Array) -> Vehicle:
        """The vehicle with the inertia T J T'. The modes keep their share, so the hub's stays."""
        modes = replace(self.modes, coupling=self.modes.coupling @ transform.T)
        return replace(self, inertia=transform @ self.inertia @ transform.T, modes=modes)

    def retuned(self, frequency_scale: Array | float, damping_scale: Array | float) -> Vehicle:
        """The vehicle with factors on its modes' frequencies and damping ratios."""
        root = np.sqrt(np.ones(len(self.modes)) * frequency_scale * damping_scale)
        modes = replace(
            self.modes,
            frequencies=self.modes.frequencies * frequency_scale,
            damping=self.modes.damping * np.outer(root, root),
        )
        return replace(self, modes=modes)


def frame_rate(attitude: Expr, orbit_rate: Expr) -> Expr:
    """The reference frame's own rate, in body axes: it turns about its -y."""
    return -orbit_rate * rotations.matrix(attitude)[1, :].T


def in_deviations(place: slice) -> slice:
    """Where states that follow the quaternion lie among the deviations, in which it is three angles."""
    return slice(place.start - 1, place.stop - 1)
