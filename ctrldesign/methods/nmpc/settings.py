"""The keys of `nmpc`, and what follows from them alone."""

from __future__ import annotations

import re
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, StrictStr

from ctrldesign.arrays import Array, Designed
from ctrldesign.guidance.minimum_time import MinimumTime
from ctrldesign.guidance.registry import AnyGuidance
from ctrldesign.methods.base.method import Method
from ctrldesign.methods.base.variations import Variations, varied_plants
from ctrldesign.methods.base.weights import Weights
from ctrldesign.methods.nmpc.objective import TARGET
from ctrldesign.plants.plant import Plant
from ctrldesign.spec import limits
from ctrldesign.spec.quantities import Count, Duration, Positive
from ctrldesign.synthesis import prediction

SHORTEST = 25  # samples of the default horizon
LONGEST = 60
FORMULA_KEYS = ("cost", "final_cost", "variations")  # these need signals that the user has named


class NmpcSettings(Method):
    guidance: AnyGuidance = MinimumTime()
    """This default holds for spacecraft, and unstable plants with state limits. Otherwise it is
    "none"."""
    horizon: Annotated[Count, Field(le=limits.HORIZON)] | None = None
    """In nodes: by default 25 along a plan or with a typed cost, 40 along the orbit, else up to 60."""
    prediction_step: Duration | None = None
    """Between nodes, in whole samples. By default one, unless the plant needs a detour."""
    weight_growth: Positive | None = None
    """Multiplies the state's weights from node to node. By default 1, with the same exception."""
    control_horizon: Annotated[Count, Field(le=limits.HORIZON)] | None = None
    """The input is held after so many moves. By default, never."""
    weights: Weights | None = None
    """The stage cost."""
    terminal_cost: Literal["riccati", "stage"] | None = None
    """The last node's. By default "riccati", but "stage" for a spacecraft with `weights` and no
    guidance."""
    iterations: Annotated[Count, Field(le=50)] | None = None
    """The solver's most steps in a sample. By default 5 with a line search; without, 3 on `equations`
    and otherwise 1. Along the orbit it is 3."""
    first_iterations: Annotated[Count, Field(le=1000)] | None = None
    """The same at the start and at a new target: by default 100, or 10 on a spacecraft, or 20 along
    the orbit. Giving it turns on the line search."""
    cost: StrictStr | None = None
    """Formulas for each stage and the last node, in states, inputs, outputs, parameters, definitions
    and `target_<name>`. With either, only the given `weights` count."""
    final_cost: StrictStr | None = None
    """Formulas for each stage and the last node, in states, inputs, outputs, parameters, definitions
    and `target_<name>`. With either, only the given `weights` count."""
    variations: Variations = []
    """Other plants. One first command keeps the limits on these and the nominal, and minimises their
    mean cost."""
    integration_steps: Annotated[Count, Field(le=prediction.MOST_STEPS)] | None = None
    """Runge-Kutta steps between nodes. By default, the fewest that are accurate."""

    @property
    def has_own_cost(self) -> bool:
        return self.cost is not None or self.final_cost is not None

    @property
    def needs_target(self) -> bool:
        reads_it = re.search(rf"\b{TARGET}", f"{self.cost} {self.final_cost}")
        return self.needs_reference or bool(reads_it)

    @property
    def needs_reference(self) -> bool:
        given = self.weights or Weights()
        return not self.has_own_cost or bool(given.state or given.input or given.final)

    def true_plants(self, plant: Plant) -> dict[str, Plant]:
        return varied_plants(plant, self.variations)

    @property
    def step(self) -> float:
        """Between the nodes, as it was typed."""
        return self.prediction_step or self.sample_time

    @property
    def is_typed_in_full(self) -> bool:
        """If so, the design changes nothing in the problem for a detour."""
        has_grid = self.prediction_step and self.weight_growth
        return self.has_own_cost or bool(self.weights and (self.horizon or has_grid))

    def horizon_for(self, numbers: Designed) -> int:
        if self.horizon:
            return self.horizon
        shortest = max(SHORTEST, self.control_horizon or 0)
        if self.guidance.plans or self.has_own_cost:
            return shortest
        return max(int(min(4 / float(numbers["bandwidth"]) / self.step, LONGEST)), shortest)

    def ends_in_cost_to_go(self, plant: Plant) -> bool:
        if self.has_own_cost or (self.weights and self.weights.final):
            return False
        if self.terminal_cost:
            return self.terminal_cost == "riccati"
        if self.weights is None or self.guidance.plans:
            return True
        return plant.defaults.terminal_cost == "riccati"


def state_back_off(model: Plant, sample_time: float) -> Array:
    """A law that rides a limit on a noisy reading passes it half the time."""
    noise, (lower, upper) = model.sensing.state_noise(sample_time), model.state_limits
    if noise is None:
        return np.zeros(1)
    slack = np.minimum(abs(lower - model.rest_state), abs(upper - model.rest_state))
    return np.where(np.isfinite(slack), np.minimum(4 * noise + 0.005 * slack, slack / 4), 0.0)
