"""A plant's sampled frequency response, with its lag, its dead times and its sensors' delay."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Complex, Matrix
from ctrldesign.plants.plant import Plant
from ctrldesign.synthesis.frequency_response import Response
from ctrldesign.synthesis.realisation import System


class EffortMaps:
    """About the design model's rest: the commands for an effort, and the errors for an output."""

    def __init__(self, plant: Plant) -> None:
        effort, model = ca.SX.sym("effort", len(plant.effort.labels)), plant.model
        shared = plant.effort.shared(effort, ca.SX.ones(plant.actuator_count))
        leading = np.eye(len(plant.inputs), plant.actuator_count)
        self.sharing: Array = leading @ ca.evalf(ca.jacobian(shared, effort)).full()
        y, rest = ca.SX.sym("y", len(plant.measurements)), ca.DM(plant.rest_state)
        errors = plant.effort.control_errors(
            plant.sensing.state_from(y)[: len(model.states)],
            y,
            plant.target_of(rest),
            ca.DM.zeros(len(plant.targets.rates)),
        )
        jacobian = ca.Function("errors", [y], [ca.jacobian(errors, y)])(plant.measure(rest)).full()
        # The errors fall as the outputs rise.
        self.seen: Array = -jacobian @ plant.sensing.measurement_per_output()


class EffortResponse:
    """A model to design on, with no estimator or predictor. Margins come from the loop that flies.

    A frequency with a negative imaginary part stands for a point to the right of the axis.
    """

    def __init__(self, plant: Plant, sample_time: float) -> None:
        self._plant, self._sample_time = plant, sample_time
        a, b, _, c = plant.jacobians()
        gains = np.ones(len(plant.inputs))
        gains[: plant.actuator_count] = plant.gains
        a, b = plant.actuation.with_lag(a, b * gains)
        c = c @ np.eye(c.shape[1], len(a))
        transition, effect = plant.stepping.discretised(a, b, sample_time)
        self.sampled = System(transition, effect, c, np.zeros((len(c), len(gains))))
        self._late = plant.actuation.sampled_dead_times(sample_time)
        # What the older command does, in a sample that is split.
        self._early = np.zeros_like(effect)
        for index in self._late.split_inputs:
            remainder = (1 - self._late.fractions[index]) * sample_time
            newer = plant.stepping.discretised(a, b, remainder)[1]
            self._early[:, index] = (effect - newer)[:, index]

    @property
    def poles(self) -> Complex:
        """log(z) / T, so those beyond the Nyquist frequency are folded."""
        return self._response.poles

    def to_outputs(self, frequencies: Matrix) -> Complex:
        """From the commands to the outputs as they are read, with one matrix for each frequency."""
        delay = np.exp(-1j * frequencies * self._sample_time)[:, None, None]
        whole, early = np.split(self._response.at(frequencies), 2, axis=2)
        ages = np.add(self._late.whole, self._plant.sensing.delay_samples(self._sample_time))
        return (whole + (delay - 1) * early) * delay**ages

    @cached_property
    def _response(self) -> Response:
        a, b, c, d = self.sampled
        return Response((a, np.hstack([b, self._early]), c, np.hstack([d, d])), self._sample_time)
