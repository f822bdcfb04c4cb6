"""The [plant] table of a spacecraft, and the checks that it could be built."""

from __future__ import annotations

import math
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ctrldesign.arrays import Array
from ctrldesign.environment import atmosphere
from ctrldesign.environment.orbit import NEEDS_AN_EPOCH, Orbit
from ctrldesign.errors import SpecError, under
from ctrldesign.plants.attitude import inertia_matrix, require_physical
from ctrldesign.plants.plant import PlantSettings
from ctrldesign.plants.spacecraft import uncertain_vehicle
from ctrldesign.plants.spacecraft.actuator_set import Actuators
from ctrldesign.plants.spacecraft.actuators.magnetorquers import Magnetorquers
from ctrldesign.plants.spacecraft.actuators.thrusters import Thruster, as_a_set
from ctrldesign.plants.spacecraft.actuators.torquers import Torquers
from ctrldesign.plants.spacecraft.actuators.wheels import Wheels
from ctrldesign.plants.spacecraft.components import Component
from ctrldesign.plants.spacecraft.cones import Cone, Direction, edges, unit
from ctrldesign.plants.spacecraft.part import Sensor
from ctrldesign.plants.spacecraft.part_kinds import fitted_parts, with_keys_of_parts
from ctrldesign.plants.spacecraft.part_signals import check_signals
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.sensor_suite import Sensors
from ctrldesign.plants.spacecraft.surfaces import Surface
from ctrldesign.plants.spacecraft.vehicle import Vehicle
from ctrldesign.spec import limits
from ctrldesign.spec.quantities import ONE_OR_LIST, Numbers, Unit, one_each
from ctrldesign.structures.appendage import Appendage
from ctrldesign.structures.mode_table import ModeList
from ctrldesign.structures.modes import Modes
from ctrldesign.structures.reduction import reduced
from ctrldesign.structures.structure import Structure

_Inertia = Annotated[Numbers, Unit("kg m^2", shape=[(3,), (3, 3)])]


@with_keys_of_parts(of_sensors=False)
class Spacecraft(PlantSettings):
    """A hub with wheels or torquers."""

    kind: Literal["spacecraft"] = "spacecraft"
    needs_plans: ClassVar[bool] = True
    inertia: _Inertia | None = None
    """Of the whole undeformed vehicle, without the rotors' spin."""
    hub_inertia: _Inertia | None = None
    """The alternative to `inertia`, less the typed modes' share, the appendages and the components."""
    hub_mass: Annotated[float, Unit("kg", above=0)] | None = None
    """Lets appendages and components push the hub about. Otherwise its centre is fixed."""
    wheels: Wheels | None = None
    """Reaction wheels."""
    torquers: Torquers | None = None
    """The alternative to `wheels`."""
    magnetorquers: Magnetorquers | None = None
    """Torque rods. They need an orbit with an epoch."""
    thrusters: Annotated[list[Thruster], Field(max_length=limits.THRUSTERS)] | None = None
    """On-off thrusters."""
    surfaces: Annotated[list[Surface], Field(max_length=limits.SURFACES)] | None = None
    """Plates, unknown to the controllers."""
    modes: ModeList = []
    """Flexible modes, typed or in a CSV or .xlsx file."""
    appendages: Annotated[list[Appendage], Field(max_length=limits.MODES)] = []
    """Beams and panels. Their modes follow `modes`."""
    components: Annotated[list[Component], Field(max_length=limits.MODES)] = []
    """Finite-element models. Their modes are sorted in with the appendages'."""
    max_rate: Annotated[Numbers, Unit("rad/s", ONE_OR_LIST, above=0)] | None = None
    """The body rate about each axis that plans and `nmpc` keep within."""
    orbit: Orbit | None = None
    """Adds the gravity gradient."""
    sensors: Sensors | None = None
    """Without these, measurements are exact."""
    boresight: Direction | None = None
    """Only this body axis must point. The error is its angle from where the target puts it."""
    cones: Annotated[list[Cone], Field(max_length=limits.CONES)] = []
    """Keep-out and keep-in cones, for minimum-time plans and `nmpc`."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        vehicle = self._vehicle()
        self._check_environment(vehicle)
        self._check_cones(vehicle)
        if self.uncertainty:
            with under("uncertainty"):
                self.uncertainty.quantities(uncertain_vehicle.names(vehicle))
                uncertain_vehicle.require_a_hub(vehicle, self.uncertainty.inertia)
        return self

    def _check_cones(self, vehicle: Vehicle) -> None:
        for index, cone in enumerate(self.cones):
            with under("cones", index, "direction"):
                if cone.direction == "sun" and vehicle.ephemeris is None:
                    raise SpecError(f"the Sun's direction {NEEDS_AN_EPOCH}")
                if cone.direction == "nadir" and self.orbit is None:
                    raise SpecError("there is no nadir without an orbit. Add [plant.orbit].")

    def _check_environment(self, vehicle: Vehicle) -> None:
        for part in fitted_parts(self, vehicle):
            if part.needs_environment and vehicle.ephemeris is None:
                raise SpecError(
                    "there is no magnetic field, Sun or air for this without an orbit that has a date. "
                    'Give [plant.orbit] altitude, inclination and epoch, as in "550 km", "97.6 deg" '
                    "and 2027-03-20T12:00:00Z.",
                    *(["sensors"] if isinstance(part, Sensor) else []),
                    part.key,
                )
        has_drag = any(each.drag_coefficient for each in self.surfaces or [])
        if has_drag and self.orbit and self.orbit.height > atmosphere.HIGHEST:
            raise SpecError(
                f"the table of the air's density ends at {atmosphere.HIGHEST / 1e3:g} km, and drag is "
                "slight above that. Set drag_coefficient = 0 on each surface, or lower the orbit.",
                "orbit",
                "altitude" if self.orbit.period is None else "period",
            )

    def build(self) -> SpacecraftPlant:
        plant = SpacecraftPlant(self, self._vehicle())
        check_signals(plant)
        return plant

    def _vehicle(self) -> Vehicle:
        modes = Modes.typed(self.modes)
        components = [each.build(number) for number, each in enumerate(self.components, start=1)]
        structure = Structure(self.appendages, self.hub_mass, components)
        inertia = self._whole_inertia(modes, structure.inertia)
        if self.appendages or components:
            modes = modes.followed_by(reduced(structure))
            _require_solvable(modes, inertia, self._attached)
        orbit_rate = self.orbit.rate if self.orbit else 0.0
        max_rate = one_each(self.max_rate or math.inf, 3, "axes", "max_rate")
        boresight = None if self.boresight is None else unit(self.boresight)
        cones, noise = edges(self.cones), (self.sensors or Sensors()).noise()
        return Vehicle(
            inertia,
            self._actuators(),
            modes,
            orbit_rate,
            max_rate,
            boresight,
            cones,
            noise,
            ephemeris=self.orbit.ephemeris() if self.orbit else None,
            rods=self.magnetorquers.build() if self.magnetorquers else None,
            thrusters=as_a_set(self.thrusters) if self.thrusters else None,
        )

    def _actuators(self) -> Actuators:
        steering = self.wheels or self.torquers
        if steering is None and (self.magnetorquers or self.thrusters):
            return Actuators(np.zeros((3, 0)), np.zeros(0), np.zeros(0))
        if steering is None or (self.wheels and self.torquers):
            raise SpecError("give either [plant.wheels] or [plant.torquers].")
        actuators = steering.build()
        if (count := len(actuators.max_torque)) < 3 and not (self.magnetorquers or self.thrusters):
            raise SpecError(
                f"without magnetorquers or thrusters a vehicle has 3 to {limits.WHEELS} wheels, not "
                f"{count}. To fly on fewer, list the others under a scenario's failed_wheels.",
                "wheels",
                "axes",
            )
        return actuators

    @property
    def _attached(self) -> str:
        return "components" if self.components else "appendages"

    def _whole_inertia(self, modes: Modes, appendages: Array) -> Array:
        if (self.inertia is None) == (self.hub_inertia is None):
            key = ["hub_inertia"] if self.inertia else []
            raise SpecError("give either inertia (the whole vehicle's) or hub_inertia.", *key)
        if self.inertia is None:
            hub = inertia_matrix(self.hub_inertia, "hub_inertia")
            require_physical([hub + modes.inertia, hub], "hub_inertia")
            return hub + modes.inertia + appendages
        whole = inertia_matrix(self.inertia, "inertia")
        require_physical([whole], "inertia")
        if (least := np.linalg.eigvalsh(whole - appendages)[0]) <= 0:
            raise SpecError(
                f"the {self._attached} alone have more inertia, and leave the hub {least:.4g} kg m^2. "
                "Check their units. Give hub_inertia if this inertia leaves them out.",
                "inertia",
            )
        for index, name in enumerate(modes.names):
            left = np.linalg.eigvalsh(whole - appendages - modes.keep(range(index + 1)).inertia)
            if left[0] <= 1e-9 * left[2]:
                raise SpecError(
                    f'with "{name}" the modes hold more inertia than the whole vehicle has, and '
                    f"leave the hub {left[0]:.4g} kg m^2. Check its coupling, in sqrt(kg) m, or "
                    "give hub_inertia if this inertia leaves the modes out.",
                    "modes",
                    index,
                    "coupling",
                )
        return whole


def _require_solvable(modes: Modes, inertia: Array, key: str) -> None:
    if len(modes) > limits.MODES:
        raise SpecError(
            f"the vehicle has {len(modes)} modes, and the most is {limits.MODES}. "
            "Give each appendage and component a smaller number of modes.",
            key,
        )
    if np.linalg.eigvalsh(inertia - modes.inertia)[0] <= 1e-12 * np.trace(inertia):
        cause = "beside these the hub's inertia is lost in rounding. Check the units of both."
        raise SpecError(cause, key)
