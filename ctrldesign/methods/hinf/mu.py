"""mu synthesis: the problem of `hinf`, for the worst plant of the stated uncertainty."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, flat
from ctrldesign.errors import SpecError
from ctrldesign.evidence import Check, Evidence
from ctrldesign.methods.hinf.method import Hinf
from ctrldesign.methods.linear.design_model import DesignModel
from ctrldesign.plants.plant import Plant
from ctrldesign.synthesis.hinf.generalised_plant import Generalised
from ctrldesign.synthesis.hinf.sampled import inverse_tustin, tustin
from ctrldesign.synthesis.linearised import Linearised, linearised
from ctrldesign.synthesis.mu.worst_case import least_worst_gain
from ctrldesign.synthesis.realisation import System

_WHOLE = 60  # states: a larger plant is tuned on at the design model's order
_MOST_STATES = 24  # of a design model
_TOLERANCE = 0.1  # unless the spec gives one


class Mu(Hinf):
    """mu synthesis: the least worst-case gamma over `plant.uncertainty`, by default to within 10 %."""

    method: Literal["mu"] = "mu"  # type: ignore[assignment]

    def check(self, plant: Plant) -> None:
        super().check(plant)
        if not plant.variation.uncertain:
            raise SpecError(
                'this method designs for stated ranges. Add [plant.uncertainty], or use "hinf".',
                "method",
            )

    def affordable(self, model: DesignModel) -> bool:
        return len(model.projection) <= _MOST_STATES

    def refined(
        self, model: DesignModel, found: System, posed_on: Callable[[Linearised, bool], System]
    ) -> tuple[System, Evidence]:
        def plant_at(deviations: Array) -> Generalised:
            posed = posed_on(
                _linear(model.plant.variation.perturbed(deviations)), len(model.lift) > _WHOLE
            )
            return Generalised.split(inverse_tustin(posed, self.sample_time), *found.d.T.shape)

        start = inverse_tustin(found, self.sample_time)
        design = least_worst_gain(
            plant_at, model.plant.variation.own_deviations, start, self.tolerance or _TOLERANCE
        )
        note = (
            "The controller of hinf was tuned on the worst plants of the stated uncertainty. Their "
            "gamma comes from a search. The proof of stability is the stability margin."
        )
        checks = [
            Check("Gamma on the worst plant found", design.gain),
            Check("That of hinf, which was the start (none if unstable)", design.gain_at_start),
        ]
        return tustin(design.controller, self.sample_time), Evidence([note], checks)


def _linear(plant: Plant) -> Linearised:
    """With its actuators' gains, as they act on the effort."""
    linear, effort, working = linearised(plant), plant.effort, np.ones(plant.actuator_count)
    small, none = 1e-3 * effort.sizes, ca.DM.zeros(plant.actuator_count)
    commands = [effort.command(none, ca.DM(each), ca.DM(working)) for each in np.diag(small)]
    given = [flat(effort.delivered(each * (plant.gains * working), working)) for each in commands]
    return linear._replace(b=linear.b @ np.transpose(given) / small)
