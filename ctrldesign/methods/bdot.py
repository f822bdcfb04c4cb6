"""Detumbling by the magnetorquers, from the magnetometer alone."""

from __future__ import annotations

import math
from typing import Annotated, ClassVar, Literal

import casadi as ca
import numpy as np

from ctrldesign.arrays import Designed, Expr
from ctrldesign.errors import SpecError
from ctrldesign.evidence import Check, Evidence
from ctrldesign.methods.base.law import Law, LawInput, LawOutput
from ctrldesign.methods.base.method import Design, Method
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.outside_actuators import NO_FIELD
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.spec.quantities import Unit
from ctrldesign.symbolic.algebra import clip
from ctrldesign.symbolic.layout import split

_LATEST = 1.5  # samples: an older reading gives no derivative
_UNUSED = ("guidance", "fault_detection", "predictor", "navigation_filter", "momentum_management")


class Bdot(Method):
    """m = -k B' / |B|^2, with B' from the last two readings. The wheels get no command."""

    method: Literal["bdot"] = "bdot"
    gain: Annotated[float, Unit("N m s", above=0)] | None = None
    """k. By default, Avanzini and Giulietti's 2 n (1 + sin i) J_min, for orbit rate n and inclination
    i."""

    needs_wheels_or_torquers: ClassVar[bool] = False
    reads_state: ClassVar[bool] = False
    predicts_by_default: ClassVar[bool] = False
    has_default_bandwidth: ClassVar[bool] = False

    @property
    def needs_target(self) -> bool:
        return False

    @property
    def feeds_forward(self) -> bool:
        return False

    def commands_outside_actuators(self, plant: Plant) -> bool:
        return True

    def navigates(self, plant: Plant) -> bool:
        return False

    def left_out(self, plant: Plant) -> list[str]:
        return []

    def needed_readings(self, plant: Plant, measurement: Expr) -> Expr:
        """A tumbling vehicle's star tracker has no reading, and that must not stop this law."""
        field = as_spacecraft(plant).magnetic_field
        at_rest = plant.measure(ca.DM(plant.rest_state))
        return ca.vertcat(at_rest[: field.start], measurement[field])

    def check(self, plant: Plant) -> None:
        super().check(plant)
        if as_spacecraft(plant).vehicle.rods is None:
            raise SpecError(
                'bdot needs rods. Give the plant magnetorquers = { max_dipole = "15 A m^2" }, and an '
                "orbit with an epoch.",
                "method",
            )
        for key in (*_UNUSED, "strain_rate_feedback"):
            if self.guidance.plans if key == "guidance" else getattr(self, key):
                raise SpecError(
                    "bdot reads the magnetometer and commands the rods alone. Remove this.", key
                )

    def design(self, plant: Plant) -> Design:
        vehicle = as_spacecraft(plant).vehicle
        assert vehicle.ephemeris is not None
        tilt, least = (
            math.sin(vehicle.ephemeris.inclination),
            np.linalg.eigvalsh(vehicle.inertia)[0],
        )
        gain = self.gain or 2 * vehicle.orbit_rate * (1 + tilt) * least
        note = (
            "The rods oppose the change of the measured field, and each is clipped to its limit. The "
            "vehicle ends turning with the field, at about twice the orbit's rate."
        )
        return Design({"gain": np.array(gain)}, Evidence([note], [Check("Gain", gain, "N m s")]))

    def law(self, plant: Plant, numbers: Designed) -> Law:
        spacecraft = as_spacecraft(plant)
        rods = spacecraft.vehicle.rods
        assert rods is not None
        sharing = rods.max_dipole[:, None] * np.linalg.pinv(rods.axes * rods.max_dipole)

        def step(memory: Expr, now: LawInput) -> LawOutput:
            last_field, last_time, has_read = split(memory, [3, 1, 1])
            field, time = now.measurement[spacecraft.magnetic_field], now.clock.time
            is_recent = ca.logic_and(has_read, time - last_time < _LATEST * self.sample_time)
            change = ca.if_else(is_recent, field - last_field, 0) / self.sample_time
            moment = -float(numbers["gain"]) * change / (ca.sumsqr(field) + NO_FIELD)
            return LawOutput(
                ca.DM.zeros(plant.actuator_count),
                ca.vertcat(field, time, 1),
                dipoles=clip(sharing @ moment, -rods.max_dipole, rods.max_dipole),
                commands_all=1,
            )

        return Law(
            step,
            np.zeros(5),
            not_smooth="bdot damps the rate, and holds no attitude",
            needs_reference=False,
            allocates=True,
        )
