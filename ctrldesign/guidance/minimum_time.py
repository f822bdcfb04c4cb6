"""Guidance along the fastest manoeuvre that the working actuators allow."""

from __future__ import annotations

from typing import Literal

from ctrldesign.guidance.plan import Plan, Situation
from ctrldesign.guidance.planner import PerformanceBound, Planner, PlanSettings
from ctrldesign.guidance.point_to_point.planner import PointToPointPlanner
from ctrldesign.guidance.slew.planner import SlewPlanner
from ctrldesign.plants.plant import Plant

_PLANNERS: dict[str, type[Planner]] = {"slew": SlewPlanner, "point_to_point": PointToPointPlanner}


class MinimumTime(PlanSettings):
    """Plans the fastest slew on the working actuators that leaves the modes at rest."""

    kind: Literal["minimum_time"] = "minimum_time"

    def planner(self, plant: Plant) -> Planner:
        return _PLANNERS[plant.planner](plant, self)

    def check(self, plant: Plant) -> None:
        self.planner(plant).check()

    def plan(self, plant: Plant, situation: Situation, sample_time: float) -> Plan:
        return self.planner(plant).plan(situation, sample_time)

    def arrival_tolerance(self, plant: Plant) -> float:
        return self.planner(plant).arrival_tolerance


def performance_bound(plant: Plant, situation: Situation, timed: bool = True) -> PerformanceBound:
    """The best that any controller could do: reachability and, if `timed`, the minimum time."""
    return MinimumTime().planner(plant).bound(situation, timed)
