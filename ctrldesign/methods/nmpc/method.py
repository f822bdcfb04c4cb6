"""Nonlinear model predictive control by the real-time iteration."""

from __future__ import annotations

from contextlib import suppress
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from ctrldesign.arrays import Array, Designed
from ctrldesign.errors import SpecError
from ctrldesign.evidence import Evidence
from ctrldesign.guidance.minimum_time import MinimumTime
from ctrldesign.guidance.registry import AnyGuidance, NoGuidance
from ctrldesign.methods.base.law import Law
from ctrldesign.methods.base.method import Design, Method
from ctrldesign.methods.base.tracking import Tracker, tracking_cost
from ctrldesign.methods.base.weights import Weights
from ctrldesign.methods.nmpc import cone_limits
from ctrldesign.methods.nmpc.gauss_newton import Settings
from ctrldesign.methods.nmpc.real_time_iteration import RealTimeIteration
from ctrldesign.plants.plant import Plant, PlantSettings
from ctrldesign.spec import limits
from ctrldesign.spec.quantities import Count
from ctrldesign.synthesis.hidden_modes import without_integrators

_MOST_STATES = 40


class Nmpc(Method):
    """Each sample: one Gauss-Newton step on the nonlinear model, with every limit at every node."""

    method: Literal["nmpc"] = "nmpc"
    guidance: AnyGuidance = MinimumTime()
    """On a spacecraft it tracks a minimum-time plan by default. So it does on an unstable plant
    with limits on states. With "none", the default otherwise, it regulates straight to the target."""
    horizon: Annotated[Count, Field(le=limits.HORIZON)] | None = None
    """How many samples it looks ahead: 25 along a plan, and up to 60 without one."""
    weights: Weights | None = None
    """The stage cost. By default, scaled from the plant."""
    terminal_cost: Literal["riccati", "stage"] | None = None
    """The last node bears the LQ cost-to-go, or the stage cost. The default is "stage" where a
    spacecraft has `weights` and no guidance, so that the cost is just the one that was typed."""
    iterations: Annotated[Count, Field(le=50)] | None = None
    """Gauss-Newton steps a sample: 3 for an `equations` plant, else 1."""

    plant_kinds = None
    constrains_states: ClassVar[bool] = True
    reads_load: ClassVar[bool] = True

    def fitted(self, plant: PlantSettings) -> Self:
        if plant.needs_plans or "guidance" in self.model_fields_set or _needs_foresight(plant):
            return self
        return self.model_copy(update={"guidance": NoGuidance()})

    def check(self, plant: Plant) -> None:
        super().check(plant)
        if len(plant.model.states) > _MOST_STATES:
            cause = (
                f"nmpc takes at most {_MOST_STATES} states. Reduce the plant, or use lqr or hinf."
            )
            raise SpecError(cause, "method")

    def design(self, plant: Plant) -> Design:
        cost = tracking_cost(plant, self, self.weights)
        natural = np.clip(4 / cost.numbers["bandwidth"] / self.sample_time, 25, 60)
        horizon = self.horizon or (25 if self.guidance.plans else int(natural))
        note = (
            f"Gauss-Newton steps a sample: {self._iterations(plant)}, over {horizon} samples of the "
            f"model, with the {'LQ cost-to-go' if self._riccati(plant) else 'stage cost'} on the last node."
        )
        numbers, notes = (
            {**cost.numbers, "horizon": np.array(horizon), "reduced": np.array(1.0)},
            [note],
        )
        if (back_off := _back_off(plant.model, self.sample_time)).any():
            numbers["state_back_off"] = back_off
            notes.append(
                "It keeps clear of each state limit by four times its sensor's noise, and 0.5 %."
            )
        if plant.error_is_a_turn and plant.has_further_limits:
            numbers["cone_back_off"] = np.array(
                spare := cone_limits.back_off(plant, self.sample_time)
            )
            notes.append(
                f"It holds the cones at every node, with {np.degrees(spare):.2g} deg to spare."
            )
        return Design(numbers, Evidence(notes) + cost.evidence)

    def _iterations(self, plant: Plant) -> int:
        return self.iterations or (1 if plant.linear_enough else 3)

    def _riccati(self, plant: Plant) -> bool:
        typed = self.weights is not None and not self.guidance.plans
        typed &= "attitude" in plant.weight_keys
        return self.terminal_cost == "riccati" if self.terminal_cost else not typed

    def law(self, plant: Plant, numbers: Designed) -> Law:
        horizon = int(np.clip(numbers["horizon"], 1, limits.HORIZON))
        tracker = Tracker(plant, self.sample_time, numbers)
        settings = Settings(
            horizon,
            self.guidance.plans,
            self._riccati(plant),
            self._iterations(plant),
            back_off=np.zeros(len(plant.model.states)) + numbers.get("state_back_off", 0.0),
            reduced="reduced" in numbers,
            cone_back_off=float(numbers.get("cone_back_off", 0.0)),
        )
        return RealTimeIteration(tracker, settings).law()


def _back_off(model: Plant, sample_time: float) -> Array:
    """A law that rides a limit on a noisy reading passes it half the time."""
    noise, (lower, upper) = model.state_noise(sample_time), model.state_limits
    if noise is None:
        return np.zeros(1)
    room = np.minimum(abs(lower - model.rest_state), abs(upper - model.rest_state))
    return np.where(np.isfinite(room), np.minimum(4 * noise + 0.005 * room, room / 4), 0.0)


def _needs_foresight(settings: PlantSettings) -> bool:
    """An unstable plant that meets a state's limit beyond the horizon may be lost for good."""
    with suppress(SpecError):
        plant = settings.build()
        if np.isfinite(plant.state_limits).any():
            MinimumTime().check(plant)
            poles = plant.poles(without_integrators(plant.jacobians()[0]))
            return bool((poles.real > 1e-6 * abs(poles)).any())
    return False
