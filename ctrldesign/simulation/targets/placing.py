"""The frame in which an entry is given, and the target from the orbit that it stands for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.environment.orbit import NEEDS_AN_EPOCH
from ctrldesign.errors import SpecError
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.cones import unit
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import Vehicle
from ctrldesign.simulation.targets.attitude_files.frames import GCRS
from ctrldesign.simulation.targets.entry import TargetEntry
from ctrldesign.simulation.targets.orbit_targets import (
    InertialTarget,
    OrbitTarget,
    SiteTarget,
    SunTarget,
)
from ctrldesign.simulation.targets.timeline import Leg

_SAME_AXIS = 1e-3  # rad: axes that are typed to three digits


def placed_in_orbit(plant: Plant, entry: TargetEntry, leg: Leg) -> Leg:
    """`leg` holds the entry's numbers as they are given. The result is in the reference frame."""
    if not plant.targets.frame:
        return leg
    vehicle = as_spacecraft(plant).vehicle
    _require_a_known_frame(vehicle, entry, leg)
    if not (target := _orbit_target(vehicle, entry, leg)):
        return leg
    attitudes, rates = target.at(np.array([leg.start]))
    first = plant.targets.checked(attitudes.as_quat()[0])
    return replace(leg, target=first, rate=rates[0], orbit_target=target)


def _orbit_target(vehicle: Vehicle, entry: TargetEntry, leg: Leg) -> OrbitTarget | None:
    names_inertial = leg.table is not None and leg.table.segments[0].frame == "inertial"
    is_inertial = entry.pointing == "inertial" or names_inertial
    if is_inertial and not vehicle.orbit_rate:  # the reference frame is then the inertial one
        return None
    if not (is_inertial or entry.pointing or entry.site):
        return None
    if (ephemeris := vehicle.ephemeris) is None:
        raise SpecError(f"this target {NEEDS_AN_EPOCH}", "site" if entry.site else "pointing")
    if is_inertial:
        return InertialTarget(ephemeris, leg.start, leg.target, leg.rate, leg.table)
    axis = _axis(vehicle, entry)
    return SiteTarget(ephemeris, axis, entry.site) if entry.site else SunTarget(ephemeris, axis)


def _axis(vehicle: Vehicle, entry: TargetEntry) -> Array:
    if vehicle.boresight is None:
        return unit(entry.axis or [0.0, 0.0, 1.0])
    axis = unit(entry.axis) if entry.axis else vehicle.boresight
    if np.linalg.norm(np.cross(axis, vehicle.boresight)) > _SAME_AXIS:
        raise SpecError(
            "the roll about the plant's boresight is free, so no other axis can be held on a target. "
            "Remove this, or the boresight.",
            "axis",
        )
    return axis


def _require_a_known_frame(vehicle: Vehicle, entry: TargetEntry, leg: Leg) -> None:
    if not leg.table:
        return
    table = leg.table.segments[0]
    if table.frame == "orbit" and not vehicle.orbit_rate:
        cause = "the table is in an orbit frame, and the plant has no orbit."
        raise SpecError(f"{cause} Give it in an inertial frame.", "file")
    if table.frame == "orbit" and entry.pointing:
        raise SpecError("the table says that it is in the orbit frame. Remove this.", "pointing")
    if table.frame != "inertial" or not vehicle.orbit_rate:
        return
    if vehicle.ephemeris is None:
        cause = "the table is in an inertial frame, and the plant has an orbit."
        raise SpecError(f"{cause} Give it in LVLH, or give the orbit an epoch.", "file")
    if table.frame_name and not GCRS.fullmatch(table.frame_name):
        cause = f"the table is in {table.frame_name}, whose axes are not those of the GCRS."
        raise SpecError(f"{cause} Give it in GCRF, EME2000 or LVLH.", "file")
