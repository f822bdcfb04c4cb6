"""Everything that a metric may draw on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ctrldesign import spool
from ctrldesign.arrays import Array
from ctrldesign.evidence import Trace
from ctrldesign.guidance.planner import PerformanceBound
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.simulation.flight import Flight
from ctrldesign.simulation.scenario import Scenario
from ctrldesign.simulation.targets.timeline import Leg
from ctrldesign.verification.metrics.detection import Detection
from ctrldesign.verification.metrics.extremes import Extremes
from ctrldesign.verification.metrics.full_wheels import FullWheel
from ctrldesign.verification.metrics.no_value import Measured, NoValue

NO_TARGET = NoValue("the run has no target")
UNRESOLVED = NoValue("the disturbance changes too fast for the integrator's steps")


@dataclass(frozen=True)
class Observed:
    scenario: Scenario
    design_model: Plant
    flight: Flight
    traces: Mapping[str, Trace]
    step_time: float | None
    detection: Detection | None
    extremes: Extremes
    trim: Array  # the command that holds the target, at each sample
    full_wheel: FullWheel | None
    optimality_gap: float | None
    has_cost: bool
    has_target: bool
    wants_forecast: bool  # even where that takes longer than the run
    requires_forecast: bool  # then one in orbit looks much further ahead
    may_unload: bool  # whether the controller may use rods or thrusters while the wheels suffice
    # These are of one entry of the timeline.
    leg: Leg
    bound: PerformanceBound = field(default_factory=PerformanceBound)
    rows: slice = field(default_factory=lambda: slice(None))
    band: float = 0.0  # the error that counts as settled

    @property
    def uses_outside_actuators(self) -> bool:
        if not self.flight.plant.actuation.has_outside_actuators:
            return False
        plant = as_spacecraft(self.flight.plant)
        return bool(self.flight.commands[:, plant.dipoles.start : plant.thrusts.stop].any())

    def size(self, channel: str) -> Array:
        """The length of a channel's vector at each sample."""
        values = self.traces[channel].values[self.rows]
        return spool.computed(lambda rows: np.linalg.norm(values[rows], axis=1), values)

    def between_samples(self, value: float | None) -> Measured:
        """A value that is true only if the fine steps could follow the motion."""
        return UNRESOLVED if value is None or not self.flight.resolved else value
