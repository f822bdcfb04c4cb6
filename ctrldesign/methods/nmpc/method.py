"""Nonlinear model predictive control by the real-time iteration."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import ClassVar, Literal, Self

import numpy as np

from ctrldesign.arrays import Designed
from ctrldesign.errors import SpecError
from ctrldesign.evidence import AddedStage, Evidence
from ctrldesign.guidance.minimum_time import MinimumTime
from ctrldesign.guidance.registry import NoGuidance
from ctrldesign.methods.base.law import Law
from ctrldesign.methods.base.method import Design
from ctrldesign.methods.base.tracking import Tracker, tracking_cost
from ctrldesign.methods.base.weights import Weights
from ctrldesign.methods.nmpc import cone_limits, general_design
from ctrldesign.methods.nmpc.gauss_newton import Settings
from ctrldesign.methods.nmpc.real_time_iteration import RealTimeIteration
from ctrldesign.methods.nmpc.settings import NmpcSettings, state_back_off
from ctrldesign.plants.general.plant import as_general, require_general
from ctrldesign.plants.plant import Plant, PlantSettings
from ctrldesign.spec import limits
from ctrldesign.synthesis.hidden_modes import without_integrators

_MOST_STATES = 40
_MOST_SAFEGUARDED = (
    8  # states, unless it is asked for: its code takes three times as long to compile
)
_GENERAL_KEYS = ("cost", "final_cost", "variations", "first_iterations", "integration_steps")
_TIGHTENING = AddedStage(
    "constraint tightening",
    "The optimiser keeps a little inside the state limits and the cones, so that noise and the "
    "motion between samples do not cross them.",
)


class Nmpc(NmpcSettings):
    """Each sample: Newton-type steps on the nonlinear model, with every limit at every node."""

    method: Literal["nmpc"] = "nmpc"
    plant_kinds = None
    constrains_states: ClassVar[bool] = True
    reads_load: ClassVar[bool] = True
    keeps_rate_limits: ClassVar[bool] = True

    def fitted(self, plant: PlantSettings) -> Self:
        if plant.needs_plans or "guidance" in self.model_fields_set:
            return self
        if not (self.has_own_cost or self.variations) and _needs_foresight(plant):
            return self
        return self.model_copy(update={"guidance": NoGuidance()})

    def check(self, plant: Plant) -> None:
        for key in _GENERAL_KEYS:
            if getattr(self, key) not in (None, []):
                require_general(plant, key)
        super().check(plant)
        if len(plant.model.states) > _MOST_STATES:
            cause = (
                f"nmpc takes at most {_MOST_STATES} states. Reduce the plant, or use lqr or hinf."
            )
            raise SpecError(cause, "method")
        if len(plant.inputs) > limits.PREDICTED_INPUTS:
            cause = f"nmpc takes at most {limits.PREDICTED_INPUTS} inputs. Use lqr or hinf."
            raise SpecError(cause, "method")
        if self.variations:
            general_design.check_tree(self, plant)
        if self.terminal_cost and (self.has_own_cost or (self.weights and self.weights.final)):
            cause = "the last node bears the cost that was typed for it. Remove this."
            raise SpecError(cause, "terminal_cost")
        if self.has_own_cost:
            general_design.check_cost(self, as_general(plant.as_flown(self.sample_time)))

    def check_weights(self, plant: Plant) -> None:
        if self.weights:
            self.weights.check(plant, predictive=True)

    def _is_general(self, plant: Plant) -> bool:
        """If not, plain Gauss-Newton steps do: the problem is linear, or a plan is a good guess."""
        given = self.weights or Weights()
        asked = [getattr(self, key) for key in (*_GENERAL_KEYS, "estimate")]
        asked += [given.input_change, given.final, isinstance(given.input, list)]
        asked += [plant.limits.constraints, plant.actuation.rate_limits, self.has_own_cost]
        small = len(plant.states) <= _MOST_SAFEGUARDED
        return any(asked) or (small and not (plant.stepping.linear_enough or self.guidance.plans))

    def design(self, plant: Plant) -> Design:
        if self._is_general(plant):
            return general_design.design(self, as_general(plant))
        cost = tracking_cost(plant, self, self.weights)
        horizon = self.horizon_for(cost.numbers)
        last = "LQ cost-to-go" if self.ends_in_cost_to_go(plant) else "stage cost"
        note = (
            f"Gauss-Newton steps a sample: {self._iterations(plant)}, over {horizon} samples of the "
            f"model, with the {last} on the last node."
        )
        numbers = {**cost.numbers, "horizon": np.array(horizon), "reduced": np.array(1.0)}
        notes = [note]
        if (back_off := state_back_off(plant.model, self.sample_time)).any():
            numbers["state_back_off"] = back_off
            notes.append(
                "It keeps clear of each state limit by four times its sensor's noise, and 0.5 %."
            )
        if plant.limits.cones:
            numbers["cone_back_off"] = np.array(
                spare := cone_limits.back_off(plant, self.sample_time)
            )
            notes.append(
                f"It holds the cones at every node, with {np.degrees(spare):.2g} deg to spare."
            )
        return Design(numbers, Evidence(notes) + cost.evidence)

    def _iterations(self, plant: Plant) -> int:
        return self.iterations or (1 if plant.stepping.linear_enough else 3)

    def law(self, plant: Plant, numbers: Designed) -> Law:
        law = self._optimising(plant, numbers)
        if any(np.any(numbers.get(key, 0)) for key in ("state_back_off", "cone_back_off")):
            return replace(law, adds=[*law.adds, _TIGHTENING])
        return law

    def _optimising(self, plant: Plant, numbers: Designed) -> Law:
        horizon = int(np.clip(numbers["horizon"], 1, limits.HORIZON))
        if "model_steps" in numbers:
            return general_design.law(self, as_general(plant), numbers, horizon)
        tracker = Tracker(plant, self.sample_time, numbers)
        settings = Settings(
            horizon,
            self.guidance.plans,
            self.ends_in_cost_to_go(plant),
            self._iterations(plant),
            back_off=np.zeros(len(plant.model.states)) + numbers.get("state_back_off", 0.0),
            reduced="reduced" in numbers,
            cone_back_off=float(numbers.get("cone_back_off", 0.0)),
        )
        return RealTimeIteration(tracker, settings).law()


def _needs_foresight(settings: PlantSettings) -> bool:
    """An unstable plant that meets a state's limit beyond the horizon may be lost for good."""
    with suppress(SpecError):
        plant = settings.build()
        if np.isfinite(plant.state_limits).any():
            MinimumTime().check(plant)
            poles = plant.stepping.poles(without_integrators(plant.jacobians()[0]))
            return bool((poles.real > 1e-6 * abs(poles)).any())
    return False
