"""The minimum-time plan, flown with time-varying LQ feedback."""

from __future__ import annotations

from typing import ClassVar, Literal

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr, flat
from ctrldesign.errors import SpecError
from ctrldesign.evidence import Evidence
from ctrldesign.guidance import reference_governor
from ctrldesign.guidance.minimum_time import MinimumTime
from ctrldesign.guidance.plan import Plan, Situation
from ctrldesign.guidance.reference_governor import Aim
from ctrldesign.guidance.registry import AnyGuidance
from ctrldesign.guidance.robust.planner import RobustSlewPlanner, frequency_spread
from ctrldesign.methods.base.law import Law, LawInput, LawOutput
from ctrldesign.methods.base.method import Design, Method
from ctrldesign.methods.base.tracking import Tracker, tracking_cost
from ctrldesign.methods.base.weights import Weights, lq_problem
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic.layout import split
from ctrldesign.synthesis.discrete import regulator

_ON_THE_GROUND = "a slew is shaped for a range of frequencies only on the ground"


class TimeOptimal(Method):
    """Feedback along the fastest manoeuvre."""

    method: Literal["time_optimal"] = "time_optimal"
    plant_kinds = None
    reads_load: ClassVar[bool] = True
    keeps_rate_limits: ClassVar[bool] = True
    plan_is_the_design: ClassVar[bool] = True
    guidance: AnyGuidance = MinimumTime()
    """The plan's settings."""
    weights: Weights | None = None
    """The feedback's cost."""

    def check(self, plant: Plant) -> None:
        super().check(plant)
        if not self.guidance.plans:
            raise SpecError('this method flies a plan. Use "minimum_time", or "lqr".', "guidance")
        if (robust := self._shaped_in_closed_loop(plant)) and robust.samples_to_plan > 1:
            cause = f"this spreads the work of planning on board, and {_ON_THE_GROUND}. Remove it."
            raise SpecError(cause, "guidance", "samples_to_plan")

    def why_on_the_ground(self, plant: Plant) -> str:
        shaped = self._shaped_in_closed_loop(plant)
        return _ON_THE_GROUND if shaped else super().why_on_the_ground(plant)

    def plan(self, plant: Plant, situation: Situation, law: Law) -> Plan:
        if (robust := self._shaped_in_closed_loop(plant)) and law.tracking:
            return RobustSlewPlanner(plant, robust, law.tracking).plan(situation, self.sample_time)
        return super().plan(plant, situation, law)

    def _shaped_in_closed_loop(self, plant: Plant) -> MinimumTime | None:
        guidance = self.guidance
        if isinstance(guidance, MinimumTime) and guidance.robust and frequency_spread(plant):
            return guidance
        return None

    def design(self, plant: Plant) -> Design:
        cost = tracking_cost(plant, self, self.weights)
        note = "The plan's commands, plus time-varying LQ feedback from a Riccati sweep along it."
        a, b, q, r = lq_problem(plant, self.sample_time, cost.numbers)
        gain, governor = regulator(a, b, q, r), {}
        if np.isfinite(plant.state_limits).any() and np.isfinite(gain).all():
            governor = dict(reference_governor.design(plant, a - b @ gain, gain))
        return Design({**cost.numbers, **governor}, Evidence([note]) + cost.evidence)

    def law(self, plant: Plant, numbers: Designed) -> Law:
        tracker = Tracker(plant, self.sample_time, numbers)
        model = tracker.model
        shape = (len(model.inputs), len(model.deviations))

        def gains(plan: Plan, health: Array) -> Array:
            return np.array([flat(gain) for _, gain in tracker.along(plan, health)])[::-1]

        governor = reference_governor.build(plant, numbers)

        def step(memory: Expr, now: LawInput) -> LawOutput:
            bias, governed = split(memory, [shape[0], governor.memory_size])
            state, reference = tracker.state_to_track(now), now.reference
            error, bias = model.difference(state, reference.states), tracker.next_bias(bias, now)
            aim = Aim(
                reference.states,
                reference.commands + bias,
                reference.moving,
                now.restarted,
                now.health,
            )
            governed, error, command = governor.step(governed, state, error, aim)
            command -= ca.reshape(reference.schedule, shape) @ error
            return LawOutput(command, ca.vertcat(bias, governed))

        return Law(
            step,
            np.zeros(shape[0] + governor.memory_size),
            settling_time=tracker.settling_time,
            schedule=gains,
            schedule_size=shape[0] * shape[1],
            feedback=tracker.feedback("gain"),
            tracking=tracker.loop_gains,
            regulates_momentum=tracker.regulates_momentum,
            allocates=True,
            adds=[*tracker.adds, *governor.adds],
        )
