"""Rough sizes of a slew. They scale the minimum-time problem, and start its search."""

from __future__ import annotations

import math

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.guidance.reachability import ON_TARGET


class SlewSize:
    """Treats each principal direction of the vehicle's acceleration as a double integrator.

    `accelerations` has one column for each actuator at full torque, and `rank` of them are
    independent. Full torque can last `ramp_time` before it meets a momentum or a rate limit.
    The slew starts `depth` inside a cone.
    """

    def __init__(
        self,
        accelerations: Array,
        rank: int,
        ramp_time: float,
        turn: Array,
        spin: Array,
        depth: float = 0.0,
    ) -> None:
        directions, sizes, _ = np.linalg.svd(accelerations)
        self._sizes, self.ramp_time = sizes[:rank], ramp_time
        self.stopping_time = float(np.max(abs(spin @ directions)[:rank] / self._sizes))
        self.duration = self._duration(abs((turn - spin * self.stopping_time / 2) @ directions))
        self.duration += self.turning_time(depth, min(rank, 2) - 1)
        self.burn_time = min(ramp_time, self.duration / 2)
        typical = math.exp(np.log(self._sizes[:2]).mean())
        self.excursion = min(1.0, typical * self.burn_time * self.duration / 2)  # rad, on the way
        self.rate = 2 * self.excursion / self.duration

    def turning_time(self, angle: float, axis: int) -> float:
        """Rest to rest about one of the principal directions, coasting if a limit is met."""
        acceleration = self._sizes[axis]
        ramp = min(math.sqrt(angle / acceleration), self.ramp_time)
        return float(ramp + angle / (acceleration * ramp)) if angle else 0.0

    def _duration(self, angles: Array) -> float:
        """Straight there, or by parking to and fro if that is quicker."""
        rank = len(self._sizes)
        direct = max(self.turning_time(angles[axis], axis) for axis in range(rank))
        if rank == 1:
            direct = self.turning_time(float(np.linalg.norm(angles)), 0)
        else:
            in_plane = max(self.turning_time(angles[axis], axis) for axis in range(2))
            parking = sum(self.turning_time(math.sqrt(angles[2]), axis) for axis in range(2))
            direct = min(math.hypot(in_plane, parking), direct if rank == 3 else math.inf)
        return max(direct + self.stopping_time, self.turning_time(ON_TARGET, 0))
