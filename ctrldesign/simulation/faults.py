"""Wheel faults in time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple, Self

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from pydantic import StrictInt, model_validator

from ctrldesign.arrays import Array, Expr
from ctrldesign.controllers.control_step import REFUSED
from ctrldesign.errors import SpecError
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.sensors import whole_samples
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.spec.quantities import Duration, Instant, Unit
from ctrldesign.spec.settings import Settings
from ctrldesign.symbolic.algebra import clip

_KEYS = {"dead": None, "weakened": "strength", "biased": "torque", "seizing": "time_constant"}
_SEIZING_TIME = 5.0
# Strength, bias, the share of its momentum that a wheel loses in a sample, and the true gain.
CONDITION_ROWS = 4


class Fault(Settings):
    """A wheel's fault, from the first sample at or after `at`."""

    wheel: StrictInt
    """Its number, from 1."""
    at: Instant = 0.0
    """When it begins."""
    kind: Literal["dead", "weakened", "biased", "seizing"] = "dead"
    """A dead wheel keeps its momentum. A seizing one is dead too, and passes it to the body."""
    strength: Annotated[float, Unit(above=0, below=1)] | None = None
    """For "weakened": the share of its command that it still gives. Half, unless given."""
    torque: Annotated[float, Unit("N m")] | None = None
    """For "biased": what it adds to its command. A fifth of its limit, unless given."""
    time_constant: Duration | None = None
    """For "seizing": the time constant with which its momentum decays. 5 s, unless given."""

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        for kind, key in _KEYS.items():
            if key and getattr(self, key) is not None and kind != self.kind:
                raise SpecError(f'only a {kind} wheel has this. Set kind = "{kind}".', key)
        return self


class FaultSchedule:
    """The actuators' condition at each sample."""

    def __init__(
        self, plant: Plant, health: Array, faults: Sequence[Fault], sample_time: float
    ) -> None:
        ordered = sorted(faults, key=lambda fault: fault.at)
        self.starts = np.array(
            [whole_samples(fault.at, sample_time) for fault in ordered], dtype=int
        )
        conditions = [np.vstack([health, 0 * health, 0 * health, plant.gains + 0 * health])]
        for fault in ordered:
            conditions.append(conditions[-1].copy())
            strength, bias, slowing, _ = conditions[-1]
            wheel = fault.wheel - 1
            if fault.kind == "weakened":
                strength[wheel] = min(strength[wheel], fault.strength or 0.5)
            elif fault.kind == "biased":
                default = plant.input_limits[1][wheel] / 5
                bias[wheel] = (default if fault.torque is None else fault.torque) * (
                    strength[wheel] > 0
                )
            else:
                strength[wheel] = bias[wheel] = 0
            if fault.kind == "seizing":
                slowing[wheel] = -np.expm1(-sample_time / (fault.time_constant or _SEIZING_TIME))
        self._conditions = np.array(conditions)

    def at(self, samples: ArrayLike) -> Array:
        """CONDITION_ROWS rows for each sample, with one column for each actuator."""
        return self._conditions[np.searchsorted(self.starts, samples, side="right")]


class Actuation(NamedTuple):
    """What the actuators give over one sample: `held`, plus `transient` as it decays."""

    held: Expr
    transient: Expr
    motor: Expr  # the output that the lag tends to
    refused: Expr  # 1 if a wheel had no room for its torque


def actuation(
    plant: Plant, command: Expr, state: Expr, output: Expr, condition: Expr, sample_time: float
) -> Actuation:
    """With limits, faults, lag and friction. `output` is what lagging actuators give at the start."""
    count = plant.actuator_count
    strength, bias, slowing, gain = ca.vertsplit(condition, count)
    limited = plant.admissible(command, state, sample_time)
    motor, others = gain * strength * limited[:count] + bias, limited[count:, 0]
    transient, in_the_mean = ca.SX(0, 1), 0
    if plant.lag:
        transient = (strength > 0) * output - motor
        in_the_mean = -math.expm1(-sample_time / plant.lag) * plant.lag / sample_time * transient
    torque, refused = motor + in_the_mean, 0
    if plant.wheel_count:
        craft = as_spacecraft(plant)
        wheels, momenta = craft.vehicle.actuators, state[craft.wheels]
        torque += slowing * momenta / sample_time
        if wheels.has_friction:  # a dead wheel coasts free of it
            torque = ca.if_else(
                strength > 0, wheels.with_friction(torque, momenta, sample_time), torque
            )
        room = [(momenta + sign * wheels.max_momentum) / sample_time for sign in (-1, 1)]
        cut = ca.fabs(clip(torque, *room) - torque) + strength * ca.fabs(limited - command)[:count]
        torque, refused = clip(torque, *room), ca.mmax(cut / wheels.max_torque) > REFUSED
    return Actuation(ca.vertcat(torque - in_the_mean, others), transient, motor, refused)
