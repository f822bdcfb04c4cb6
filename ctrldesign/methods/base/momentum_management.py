"""The key `momentum_management`, which every method has."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import StrictBool, WrapValidator, model_validator

from ctrldesign.errors import SpecError
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.outside_allocation import Unloading
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.spec.quantities import ONE_OR_LIST, Numbers, Share, Unit, one_each
from ctrldesign.spec.settings import Settings

_GAIN = 4  # times the orbit's rate. With more, the rods chase the field and dump no faster
_WITHOUT_AN_ORBIT = 0.003  # 1/s
_FASTEST = 0.1  # of the sample rate


class MomentumManagement(Settings):
    """Keeps the wheels from filling. Its torque is fed forward to them."""

    by: Literal["magnetorquers", "thrusters"] | None = None
    """By default the rods unload, and thrusters help if a wheel still fills."""
    gain: Annotated[float, Unit("1/s", above=0)] | None = None
    """k in m = k (h x B) / |B|^2, and the rate of thruster unloading and null motion. By default,
    four times the orbit's rate, or else 0.003, up to 0.1 / sample_time."""
    wheel_momentum: Annotated[Numbers, Unit("N m s", ONE_OR_LIST)] = 0.0
    """The wheels' set points."""
    start: Share = 0.5
    """Thrusters start and stop when the fullest wheel has used these shares of the room from set
    point to capacity."""
    stop: Share = 0.05
    """Thrusters start and stop when the fullest wheel has used these shares of the room from set
    point to capacity."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.stop >= self.start:
            raise SpecError(
                "unloading must end below where it begins. Lower this, or raise start.", "stop"
            )
        return self

    def check(self, plant: Plant, sample_time: float) -> None:
        if not can_be_managed(plant):
            raise SpecError(
                "this needs wheels, and magnetorquers or thrusters. Add those, or remove it."
            )
        vehicle = as_spacecraft(plant).vehicle
        if self.by and not {"magnetorquers": vehicle.rods, "thrusters": vehicle.thrusters}[self.by]:
            raise SpecError(f"the vehicle has no {self.by}. Add them, or remove this.", "by")
        if self.by == "thrusters" and not np.isfinite(vehicle.actuators.max_momentum).all():
            raise SpecError(
                "the thrusters begin at a share of the capacity. Give the wheels max_momentum.",
                "by",
            )
        if self.gain and self.gain * sample_time > 1:
            cause = f"a sample would overshoot at this gain. Give at most {1 / sample_time:.3g}."
            raise SpecError(cause, "gain")
        set_point = self.unloading(as_spacecraft(plant), sample_time).set_point
        if (over := np.flatnonzero(abs(set_point) >= vehicle.actuators.max_momentum)).size:
            raise SpecError(
                f"wheel {over[0] + 1} would be full at this. Lower it.", "wheel_momentum"
            )

    def unloading(self, plant: SpacecraftPlant, sample_time: float) -> Unloading:
        vehicle = plant.vehicle
        default = min(_GAIN * vehicle.orbit_rate or _WITHOUT_AN_ORBIT, _FASTEST / sample_time)
        return Unloading(
            gain=self.gain or default,
            set_point=one_each(self.wheel_momentum, plant.wheel_count, "wheels", "wheel_momentum"),
            by_rods=vehicle.rods is not None and self.by != "thrusters",
            by_thrusters=vehicle.thrusters is not None and self.by != "magnetorquers",
            start=self.start,
            stop=self.stop,
        )


def can_be_managed(plant: Plant) -> bool:
    return bool(plant.actuation.wheel_count and plant.actuation.has_outside_actuators)


def _flag_or_table(value: Any, _: Any) -> Any:
    """Each form's faults are said of that form alone."""
    if isinstance(value, bool | MomentumManagement):
        return value
    if not isinstance(value, dict):
        raise SpecError("expected true, false, or a table such as { gain = 0.005 }.")
    return MomentumManagement.read(value)


Managed: TypeAlias = Annotated[StrictBool | MomentumManagement, WrapValidator(_flag_or_table)]
