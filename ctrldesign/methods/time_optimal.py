"""The minimum-time plan, flown with time-varying LQ feedback."""

from __future__ import annotations

from typing import ClassVar, Literal

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr, flat
from ctrldesign.errors import SpecError
from ctrldesign.evidence import Evidence
from ctrldesign.guidance.minimum_time import MinimumTime
from ctrldesign.guidance.plan import Plan
from ctrldesign.guidance.registry import AnyGuidance
from ctrldesign.methods.base.law import Law, LawInput, LawOutput
from ctrldesign.methods.base.method import Design, Method
from ctrldesign.methods.base.tracking import Tracker
from ctrldesign.methods.base.weights import Weights, quadratic_cost
from ctrldesign.plants.plant import Plant


class TimeOptimal(Method):
    """The fastest manoeuvre that leaves the modes at rest, with feedback along it."""

    method: Literal["time_optimal"] = "time_optimal"
    plant_kinds = None
    plan_is_the_design: ClassVar[bool] = True
    guidance: AnyGuidance = MinimumTime()
    """The plan's settings, as in `{ kind = "minimum_time", robust = true }`."""
    weights: Weights | None = None
    """The cost from which the feedback gains come. By default, scaled from the plant."""

    def check(self, plant: Plant) -> None:
        super().check(plant)
        if not self.guidance.plans:
            raise SpecError('this method flies a plan. Use "minimum_time", or "lqr".', "guidance")

    def design(self, plant: Plant) -> Design:
        cost = quadratic_cost(plant, self, self.weights)
        note = "The plan's commands, plus time-varying LQ feedback from a Riccati sweep along it."
        return Design(cost.numbers, Evidence([note]) + cost.evidence)

    def law(self, plant: Plant, numbers: Designed) -> Law:
        tracker = Tracker(plant, self.sample_time, numbers)
        model = tracker.model
        shape = (len(model.inputs), len(model.deviations))

        def gains(plan: Plan, health: Array) -> Array:
            return np.array([flat(gain) for _, gain in tracker.along(plan, health)])[::-1]

        def step(bias: Expr, now: LawInput) -> LawOutput:
            error = model.difference(tracker.state_to_track(now), now.reference.states)
            bias = tracker.next_bias(bias, now)
            feedback = ca.reshape(now.reference.schedule, shape) @ error
            return LawOutput(now.reference.commands + bias - feedback, bias)

        return Law(
            step,
            np.zeros(shape[0]),
            settling_time=tracker.settling_time,
            schedule=gains,
            schedule_size=shape[0] * shape[1],
            static=True,
        )
