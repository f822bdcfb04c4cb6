"""A short way to the poles on another plant, where that plant rests just as a known one does.

The controller then reads and remembers the same, so only the plant is linearised again.
"""

from __future__ import annotations

import numpy as np

from ctrldesign.analysis.case_sample import CaseSample
from ctrldesign.analysis.linear_loop import LinearLoop, closed_phases
from ctrldesign.analysis.resting_plant import ON_THE_CIRCLE, unconserved
from ctrldesign.arrays import Array, Complex
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic.calls import over_rows
from ctrldesign.synthesis.frequency_response import monodromy

_WORTH_IT = 30  # states of the loop: below, the search for its rest costs little more
_ROUNDING = 1e-14


class UnmovedRest:
    def __init__(self, known: LinearLoop) -> None:
        self._known, self._point = known, known.plant.point
        point, sample = self._point, self._point.sample
        self._signs = self._signs_of_rest(point.plant)
        self.applies = (
            len(known.monodromy) > _WORTH_IT
            and point.plant.stepping.stiff  # then the sample's Jacobian does not depend on its steps
            and sample.holding.load.function is None
            and not sample.holding.condition.bias.any()
            and not sample.functions.step.method.estimate
            and not known.dead_times.split_inputs
            and _is_same(point.state, point.after.state)
        )
        self.applies = self.applies and self.stable_poles(point.plant) is not None

    def stable_poles(self, true_plant: Plant) -> Complex | None:
        """Each log(z). None if that plant may rest elsewhere, or is not plainly stable."""
        if not self.applies:
            return None
        point, known = self._point, self._point.sample
        plant = true_plant.as_flown(known.sample_time, known.functions.step.numbers)
        if not all(map(_is_same, self._signs_of_rest(plant), self._signs)):
            return None
        sample = CaseSample(known.functions, plant, known.holding, known.reference)
        try:
            jacobians = plant.jacobians_at(point.state, point.trim)
            transition, effect = sample.drive_jacobians(point.carried, point.command, jacobians)
            down, up = unconserved(sample, point.carried)
            measured = sample.reading(point.state)[1] @ up[: len(plant.deviations)]
            a, b = down @ transition @ up, down @ effect
            phases = closed_phases(a, b, measured, self._known.controller)
            multipliers = np.linalg.eigvals(monodromy([each.a for each in phases]))
        except (np.linalg.LinAlgError, ValueError):
            return None
        if not abs(multipliers).max() < 1 - ON_THE_CIRCLE * len(phases):
            return None
        return np.log(multipliers.astype(complex) + 1e-300j) / len(phases)

    def _signs_of_rest(self, plant: Plant) -> list[Array]:
        """Where its search would start, how it moves and reads there, and what the actuators give."""
        point, holding = self._point, self._point.sample.holding
        guess = plant.equilibria.guess_at_rest(
            holding.start, holding.target, holding.condition, point.sample.sample_time
        )
        given = np.zeros((1, 1)), point.state, point.trim, np.zeros(1), plant.parameters
        read = point.state[None, :], plant.parameters, np.zeros(1)
        return [
            guess,
            over_rows(plant.dynamics, *given),
            over_rows(point.sample.functions.reading, *read),
            point.command[: plant.actuator_count] * plant.gains,
        ]


def _is_same(one: Array, other: Array) -> bool:
    return np.allclose(one, other, rtol=_ROUNDING, atol=_ROUNDING)
