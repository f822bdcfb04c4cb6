"""Nonlinear model predictive control, and the checks of its settings."""

from __future__ import annotations

from contextlib import suppress
from typing import ClassVar, Literal, Self

import numpy as np

from ctrldesign.arrays import Designed
from ctrldesign.errors import SpecError
from ctrldesign.guidance.minimum_time import MinimumTime
from ctrldesign.guidance.registry import NoGuidance
from ctrldesign.methods.base.grid import check_escape, check_growth, whole_samples
from ctrldesign.methods.base.law import Law
from ctrldesign.methods.base.method import Design
from ctrldesign.methods.base.weights import Weights
from ctrldesign.methods.nmpc.design import design
from ctrldesign.methods.nmpc.law import NmpcLaw
from ctrldesign.methods.nmpc.objective import typed_weights
from ctrldesign.methods.nmpc.orbit import design as orbit
from ctrldesign.methods.nmpc.orbit.law import OrbitLaw
from ctrldesign.methods.nmpc.settings import FORMULA_KEYS, LONGEST, SHORTEST, NmpcSettings
from ctrldesign.methods.nmpc.trials import Trials
from ctrldesign.plants.general.plant import GeneralPlant, as_general, require_general
from ctrldesign.plants.plant import Plant, PlantSettings
from ctrldesign.plants.spacecraft.allocation import missing_axes, stand_in_strengths
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.spec import limits
from ctrldesign.synthesis import prediction
from ctrldesign.synthesis.controllability import growth_rate
from ctrldesign.synthesis.hidden_modes import without_integrators


class Nmpc(NmpcSettings):
    """It takes Newton-type steps on the nonlinear model, with every limit at every node."""

    method: Literal["nmpc"] = "nmpc"
    plant_kinds = None
    constrains_states: ClassVar[bool] = True
    needs_wheels_or_torquers: ClassVar[bool] = False
    reads_load: ClassVar[bool] = True
    keeps_rate_limits: ClassVar[bool] = True

    def fitted(self, plant: PlantSettings) -> Self:
        if "guidance" in self.model_fields_set:
            return self
        if plant.needs_plans and not _has_no_plans(self, plant):
            return self
        if not (plant.needs_plans or self.has_own_cost or self.variations) and _needs_foresight(
            plant
        ):
            return self
        return self.replaced({"guidance": NoGuidance()})

    def check(self, plant: Plant) -> None:
        for key in FORMULA_KEYS:
            if getattr(self, key) not in (None, []):
                require_general(plant, key)
        orbit.check(self, plant)
        super().check(plant)
        if len(plant.model.states) > limits.PREDICTED_STATES:
            remedy = "Reduce the plant, or use lqr or hinf."
            raise SpecError(
                f"nmpc takes at most {limits.PREDICTED_STATES} states. {remedy}", "method"
            )
        if len(plant.inputs) > limits.PREDICTED_INPUTS:
            cause = f"nmpc takes at most {limits.PREDICTED_INPUTS} inputs. Use lqr or hinf."
            raise SpecError(cause, "method")
        self._check_nodes(plant)
        if self.variations:
            self._check_tree(plant)
        if self.terminal_cost and (self.has_own_cost or (self.weights and self.weights.final)):
            cause = "the last node bears the cost that was typed for it. Remove this."
            raise SpecError(cause, "terminal_cost")
        if self.has_own_cost:
            self._check_cost(as_general(plant.as_flown(self.sample_time)))

    def check_weights(self, plant: Plant) -> None:
        if self.weights:
            self.weights.check(plant, predictive=True)

    @property
    def _longest_horizon(self) -> int:
        """The default may depend on the design."""
        default = SHORTEST if self.guidance.plans or self.has_own_cost else LONGEST
        return self.horizon or max(default, self.control_horizon or 0)

    def _check_nodes(self, plant: Plant) -> None:
        if self.prediction_step:
            check_escape(self.step, self.sample_time, growth_rate(plant), plant.time_unit)
        samples = whole_samples(self.step, self.sample_time, plant.time_unit)
        horizon, given = self._longest_horizon, self.weights or Weights()
        check_growth(self.weight_growth or 1.0, horizon)
        if self.control_horizon and self.control_horizon > horizon:
            raise SpecError(
                f"{self.control_horizon} moves do not fit in a horizon of {horizon} nodes. Give at most "
                f"{horizon}, or a horizon of {self.control_horizon}.",
                "control_horizon",
            )
        if self.guidance.plans and samples * horizon > limits.HORIZON:
            longest = limits.HORIZON // horizon * self.sample_time
            raise SpecError(
                f"along a plan it can look {limits.HORIZON} samples ahead, and this is "
                f'{samples * horizon}. Give at most {longest:.12g}, or guidance = "none".',
                "prediction_step",
            )
        if (
            self.has_own_cost
            and self.weight_growth not in (None, 1)
            and not (given.state or given.final)
        ):
            raise SpecError(
                "only weights.state and weights.final grow, and not a typed cost. Give the state's "
                "terms there, or remove this.",
                "weight_growth",
            )
        periods = plant.stepping.periods_in(self.step) if plant.stepping.by_differences else 0
        if samples > 1 and periods > limits.NODE_PERIODS:
            longest = max(limits.NODE_PERIODS * samples // periods, 1) * self.sample_time
            raise SpecError(
                f"this is {periods} of the plant's periods, and a node may span {limits.NODE_PERIODS}. "
                f"Give at most {longest:.12g}.",
                "prediction_step",
            )

    def _check_tree(self, plant: Plant) -> None:
        branches, horizon = len(self.true_plants(plant)) + 1, self.horizon or LONGEST
        if branches * horizon > limits.TREE_STAGES:
            raise SpecError(
                f"{branches} branches of {horizon} samples are over the limit of {limits.TREE_STAGES} "
                "stages in a tree. Keep only the extreme variations, or shorten the horizon.",
                "variations",
            )
        if self.predicts_dead_time(plant):
            raise SpecError(
                "the state is carried over the dead time on the nominal plant, so the limits would not "
                "hold on the others. Remove this, or model the dead time by states.",
                "variations",
            )

    def _check_cost(self, plant: GeneralPlant) -> None:
        if self.guidance.plans:
            raise SpecError('a typed cost follows no plan. Use "none", or weights.', "guidance")
        numbers = typed_weights(plant, self.weights or Weights())
        numbers["model_steps"] = np.array([4, plant.stepping.linear_enough])
        trials = Trials(self, plant, numbers, self.step)
        trials.require_bounded(prediction.probes(plant, self.step), self.horizon or SHORTEST)

    def commands_outside_actuators(self, plant: Plant) -> bool:
        return orbit.uses_rods(self, plant) and bool(
            missing_axes(as_spacecraft(plant).vehicle).size
        )

    def takes_stand_ins(self, plant: Plant) -> bool:
        return super().takes_stand_ins(plant) and not orbit.uses_rods(self, plant)

    def _never_lacks_an_axis(self, plant: Plant) -> bool:
        return self.takes_stand_ins(plant) and bool(
            stand_in_strengths(as_spacecraft(plant).vehicle).all()
        )

    def design(self, plant: Plant) -> Design:
        if (role := orbit.role(self, plant)) is orbit.Role.NONE:
            return design(self, plant, takes_detours=not self._never_lacks_an_axis(plant))
        ahead = orbit.design(self, as_spacecraft(plant))
        if role is orbit.Role.ALONE:
            return ahead
        tracking = design(self, plant, takes_detours=False)
        return Design({**tracking.numbers, **ahead.numbers}, tracking.evidence + ahead.evidence)

    def law(self, plant: Plant, numbers: Designed) -> Law:
        if "orbit_horizon" not in numbers:
            return NmpcLaw(self, plant, numbers).law()
        ahead = OrbitLaw(as_spacecraft(plant), self.sample_time, numbers)
        if "horizon" not in numbers:
            return ahead.alone()
        return ahead.beside(NmpcLaw(self, plant, numbers).law())


def _has_no_plans(method: Nmpc, settings: PlantSettings) -> bool:
    if not any(getattr(settings, key, None) for key in ("magnetorquers", "thrusters", "cones")):
        return False
    with suppress(SpecError):
        return orbit.role(method, settings.build()) is orbit.Role.ALONE
    return False


def _needs_foresight(settings: PlantSettings) -> bool:
    """An unstable plant that meets a state's limit beyond the horizon may be lost for good."""
    with suppress(SpecError):
        plant = settings.build()
        if np.isfinite(plant.state_limits).any():
            MinimumTime().check(plant)
            poles = plant.stepping.poles(without_integrators(plant.jacobians()[0]))
            return bool((poles.real > 1e-6 * abs(poles)).any())
    return False
