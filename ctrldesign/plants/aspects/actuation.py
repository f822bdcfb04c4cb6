"""From a command to what the actuators give: limits, dead times, lag and faults."""

from __future__ import annotations

import math
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ctrldesign.arrays import Array, Expr
from ctrldesign.errors import SpecError
from ctrldesign.plants.aspects.aspect import Aspect
from ctrldesign.plants.dead_times import DeadTimes
from ctrldesign.plants.faults import Condition, Fault
from ctrldesign.symbolic.algebra import clip

REFUSED = 1e-4  # of an actuator's limit: a smaller cut in its command is a solver's rounding


class Delivery(NamedTuple):
    """What the actuators give over one sample: `held`, plus `transient` as it decays."""

    held: Expr
    transient: Expr
    motor: Expr  # the output that the lag tends to
    refused: Expr  # 1 if a wheel had no room for its torque


class Actuation(Aspect):
    @property
    def lag(self) -> float:
        """The time constant with which each actuator follows its command."""
        return 0.0

    @property
    def rate_limits(self) -> tuple[Array, Array] | None:
        """On each input's change in a unit of time."""
        return None

    @property
    def wheel_count(self) -> int:
        """How many of the actuators store momentum. A scenario can fail these."""
        return 0

    @property
    def commanded(self) -> NDArray[np.bool_]:
        """For each input, whether a law can command it. No loop passes through the others."""
        return np.full(len(self._plant.inputs), True)

    @property
    def has_outside_actuators(self) -> bool:
        """Whether it has magnetorquers or thrusters."""
        return False

    @property
    def pulsed(self) -> list[int]:
        """The inputs that are fully on for the commanded share of the sample, and then off."""
        return []

    @property
    def torque_axes(self) -> Array | None:
        """The body torque for a unit of each input, in columns, if the plant has body axes."""
        return None

    @property
    def dead_times(self) -> Array:
        return np.zeros(len(self._plant.inputs))

    def dead_samples(self, sample_time: float) -> list[int]:
        """To the nearest whole sample. `sampled_dead_times` is exact."""
        return [round(each / sample_time) for each in self.dead_times]

    def sampled_dead_times(self, sample_time: float) -> DeadTimes:
        return DeadTimes.of(self.dead_times / sample_time)

    @property
    def initial_input(self) -> Array:
        """What was commanded before the first sample."""
        return np.zeros(len(self._plant.inputs))

    @property
    def least_response_time(self) -> float:
        """What dead times and rate limits take, before an input can act in full."""
        slowest = np.abs(self.rate_limits).min(axis=0) if self.rate_limits else np.inf
        return float(np.max(self.dead_times + self._plant.input_scale / slowest))

    def completed(self, command: Expr) -> Expr:
        """A command to the leading inputs, with the others at their values of rest."""
        return ca.vertcat(command, self._plant.rest_input[command.size1() :])

    def check_sample_time(self, sample_time: float) -> None:
        """Raises SpecError if the actuators cannot be commanded so often."""

    def within_rate_limits(self, command: Expr, last: Expr, sample_time: float) -> Expr:
        if not self.rate_limits:
            return command
        return clip(command, *(last + sample_time * each for each in self.rate_limits))

    def admissible(self, command: Expr, state: Expr, sample_time: float) -> Expr:
        """The nearest command that the actuators can hold for one sample."""
        return clip(command, *self._plant.input_limits)

    def underactuated(self, health: Expr) -> Expr:
        """1 if no smooth feedback can bring it to its target on these actuators."""
        return 0

    def detour_time(self, health: Expr) -> Expr:
        """About how long a large move takes if failures leave only a detour to it, and else 0."""
        return 0

    def with_lag(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Jacobians with the actuators' outputs as further states, if those lag."""
        if not self.lag:
            return a, b
        lagging = np.eye(self._plant.actuator_count, b.shape[1])
        below = np.hstack([np.zeros((len(lagging), len(a))), -np.eye(len(lagging)) / self.lag])
        return (
            np.vstack([np.hstack([a, b @ lagging.T]), below]),
            np.vstack([b - b @ lagging.T @ lagging, lagging / self.lag]),
        )

    def faulted(self, condition: Condition, fault: Fault, sample_time: float) -> Condition:
        """The condition of the actuator that this fault names, once it has begun."""
        raise SpecError(f'this plant has no actuator that can be "{fault.kind}". Remove the fault.')

    def delivered(
        self, command: Expr, state: Expr, output: Expr, condition: Condition, sample_time: float
    ) -> Delivery:
        """With limits, faults and lag. `output` is what lagging actuators give at the start."""
        count, strength = self._plant.actuator_count, condition.strength
        limited = self.admissible(command, state, sample_time)
        motor = condition.gain * strength * limited[:count] + condition.bias
        transient, mean_transient = ca.SX(0, 1), 0
        if self.lag:
            transient = ca.if_else(strength > 0, output, 0) - motor
            mean_share = -math.expm1(-sample_time / self.lag) * self.lag / sample_time
            mean_transient = mean_share * transient
        withheld = strength * ca.fabs(limited - command)[:count]
        mean, refused = self._through_mechanism(
            motor + mean_transient, withheld, state, condition, sample_time
        )
        held = ca.vertcat(mean - mean_transient, limited[count:, 0])
        return Delivery(held, transient, motor, refused)

    def _through_mechanism(
        self, drive: Expr, withheld: Expr, state: Expr, condition: Condition, sample_time: float
    ) -> tuple[Expr, Expr]:
        """What reaches the plant of the mean `drive`, and 1 if a command was refused."""
        return drive, 0
