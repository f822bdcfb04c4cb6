"""Wheel faults in time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Literal, Self

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from pydantic import StrictInt, model_validator

from ctrldesign.arrays import Array, Expr
from ctrldesign.errors import SpecError
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.sensors import whole_samples
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.spec.quantities import Duration, Instant, Unit
from ctrldesign.spec.settings import Settings

_KEYS = {"dead": None, "weakened": "strength", "biased": "torque", "seizing": "time_constant"}
_SEIZING_TIME = 5.0
CONDITION_ROWS = 3  # strength, bias, and the share of its momentum that a wheel loses in a sample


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
        conditions = [np.vstack([health, np.zeros((CONDITION_ROWS - 1, len(health)))])]
        for fault in ordered:
            conditions.append(conditions[-1].copy())
            strength, bias, slowing = conditions[-1]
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


def applied(plant: Plant, command: Expr, state: Expr, condition: Expr, sample_time: float) -> Expr:
    """What the actuators really give over a sample: limits, faults and friction included."""
    strength, bias, slowing = ca.vertsplit(condition, plant.actuator_count)
    limited = plant.admissible(command, state, sample_time)
    torque, others = strength * limited[: plant.actuator_count], limited[plant.actuator_count :, 0]
    if plant.wheel_count:
        plant = as_spacecraft(plant)
        wheels, momenta = plant.vehicle.actuators, state[plant.wheels]
        torque += bias + slowing * momenta / sample_time
        # Friction stops a wheel and does not reverse it. A dead wheel coasts free of it.
        stopping = momenta / sample_time - torque
        friction = ca.sign(stopping) * ca.fmin(ca.fabs(stopping), wheels.drag(momenta))
        torque += (strength > 0) * friction
        torque = ca.fmin(torque, (momenta + wheels.max_momentum) / sample_time)
        torque = ca.fmax(torque, (momenta - wheels.max_momentum) / sample_time)
    return ca.vertcat(torque, others)
