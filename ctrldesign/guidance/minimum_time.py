"""Guidance along the fastest manoeuvre that the working actuators allow."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

from ctrldesign.errors import SpecError
from ctrldesign.guidance.on_board.numbers import why_not
from ctrldesign.guidance.outside_reach import bound_with_outside_actuators
from ctrldesign.guidance.plan import Plan, Situation
from ctrldesign.guidance.planner import PerformanceBound, Planner, PlanSettings
from ctrldesign.guidance.point_to_point.planner import PointToPointPlanner
from ctrldesign.guidance.slew.planner import SlewPlanner
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import as_spacecraft

_PLANNERS: dict[str, type[Planner]] = {"slew": SlewPlanner, "point_to_point": PointToPointPlanner}
# The planners that the flight code has, each with what says why it cannot serve a plant.
_ON_BOARD: dict[str, Callable[[Plant, PlanSettings], str]] = {
    "slew": lambda plant, settings: why_not(SlewPlanner(plant, settings).derated(), settings)
}


class MinimumTime(PlanSettings):
    """Plans the fastest slew on the working actuators that leaves the modes at rest."""

    kind: Literal["minimum_time"] = "minimum_time"

    def planner(self, plant: Plant) -> Planner:
        return _PLANNERS[plant.defaults.planner](plant, self)

    def check(self, plant: Plant) -> None:
        self.planner(plant).check()
        if self.samples_to_plan > 1 and (reason := self.why_on_the_ground(plant)):
            cause = f"this spreads the work of planning on board, and {reason}. Remove it."
            raise SpecError(cause, "samples_to_plan")

    def why_on_the_ground(self, plant: Plant) -> str:
        if not (why_not_on_board := _ON_BOARD.get(plant.defaults.planner)):
            return "only a spacecraft's slews are planned on board"
        if not self.on_board:
            return "the guidance has on_board = false"
        return why_not_on_board(plant, self)

    def unread_keys(self, plant: Plant) -> Sequence[str]:
        return self.planner(plant).unread_keys

    def plan(self, plant: Plant, situation: Situation, sample_time: float) -> Plan:
        return self.planner(plant).plan(situation, sample_time)

    def leeway(self, plant: Plant) -> float:
        return self.cone_margin if plant.limits.cones else super().leeway(plant)

    def arrival_tolerance(self, plant: Plant) -> float:
        return self.planner(plant).arrival_tolerance


def performance_bound(plant: Plant, situation: Situation, timed: bool = True) -> PerformanceBound:
    """The best that any controller could do: reachability and, if `timed`, the minimum time."""
    if moving := plant.equilibria.unsettled(plant.rest_state):
        return _unknown(f"{', '.join(moving)} does not stay at its value of rest")
    if held := plant.equilibria.held_in_plans:
        return _unknown(f"{', '.join(held)} reacts to the motion, and the planner holds it at rest")
    by_steering = partial(MinimumTime().planner(plant).bound, situation, timed)
    if plant.actuation.has_outside_actuators:
        return bound_with_outside_actuators(as_spacecraft(plant), situation, by_steering)
    return by_steering()


def _unknown(cause: str) -> PerformanceBound:
    return PerformanceBound(reason=f"What can be reached, and how soon, is unknown: {cause}.")


def bound_explains_misses(plant: Plant) -> bool:
    """Whether `performance_bound` gives the physical reason why a target is out of reach."""
    return MinimumTime().planner(plant).explains_misses
