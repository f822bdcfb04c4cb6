"""A spacecraft's page of the report."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.environment.orbit import Orbit
from ctrldesign.evidence import Evidence, Table
from ctrldesign.plants.spacecraft import orbit_summary, structure_summary
from ctrldesign.plants.spacecraft.cones import Edge
from ctrldesign.plants.spacecraft.part import Part, Sensor
from ctrldesign.plants.spacecraft.sensor_suite import Sensors
from ctrldesign.plants.spacecraft.vehicle import Vehicle


def summary(
    vehicle: Vehicle, parts: Sequence[Part], sensors: Sensors | None, orbit: Orbit | None
) -> Evidence:
    actuators, modes = vehicle.actuators, vehicle.modes
    inertia = _without_rounding(vehicle.inertia)
    rows = [[axis, *row] for axis, row in zip("xyz", inertia, strict=True)]
    tables = [
        Table(
            "Inertia of the whole vehicle, kg m²",
            ["", "x", "y", "z"],
            rows,
            "It is undeformed, and in body axes.",
        )
    ]
    of_parts = sum((part.describe() for part in parts), Evidence())
    tables += of_parts.tables
    notes = list(of_parts.notes)
    if np.isfinite(vehicle.max_rate).any():
        rates = ", ".join(f"{each:.4g}" for each in np.degrees(vehicle.max_rate))
        notes.append(f"The body rate is limited to [{rates}] deg/s.")
    if actuators.lag:
        notes.append(f"The torque lags its command by {actuators.lag:g} s.")
    if vehicle.boresight is not None:
        notes.append(
            f"Only the body axis {_vector(vehicle.boresight)} must point. The roll about it is free."
        )
    if vehicle.cones:
        rows = [
            [
                each.name,
                _vector(each.axis),
                "at least" if each.side > 0 else "at most",
                math.degrees(each.angle),
                _pole(each),
            ]
            for each in vehicle.cones
        ]
        caption = "Directions are in the reference frame. Over 90 deg, the opposite one is given."
        tables.append(
            Table("Cones", ["Name", "Body axis", "Keeps", "Angle, deg", "From"], rows, caption)
        )
    if sensors:
        tables.append(_sensors(parts, sensors.delay))
    if modes:
        header = ["Mode", "Cantilever, rad/s", "Damping", "Coupling x", "y", "z"]
        couplings = _without_rounding(modes.coupling)
        ratios = np.diag(modes.damping) / (2 * modes.frequencies)
        rows = [
            [name, modes.frequencies[i], ratios[i], *couplings[i]]
            for i, name in enumerate(modes.names)
        ]
        tables.append(
            Table(
                "Modes, with couplings in √kg m",
                header,
                rows,
                "A coupling's square is the inertia that its mode holds about that axis.",
            )
        )
        frequencies = ", ".join(f"{each:.5g}" for each in vehicle.free_frequencies()[:12])
        notes.append(f"With its hub free, the vehicle rings at {frequencies} rad/s.")
    if vehicle.orbit_rate:
        notes.append(
            f"Circular orbit with a period of {2 * math.pi / vehicle.orbit_rate:.0f} s and its "
            "gravity gradient. Attitudes are relative to the orbit frame."
        )
    if orbit and vehicle.ephemeris:
        tables += orbit_summary.summary(vehicle.ephemeris, orbit.solar_activity or "mean").tables
    return Evidence(notes, of_parts.checks, tables, of_parts.charts) + structure_summary.summary(
        modes
    )


def _pole(edge: Edge) -> str:
    if edge.follows_sun:
        return "the Sun" if edge.sun_sign > 0 else "opposite the Sun"
    return _vector(edge.pole)


def _without_rounding(values: Array) -> Array:
    return np.where(abs(values) > 1e-9 * abs(values).max(), values, 0)


def _vector(values: Array) -> str:
    return f"[{', '.join(f'{each + 0.0:.3g}' for each in values)}]"


def _sensors(parts: Sequence[Part], delay: float) -> Table:
    figures = [part.figures() for part in parts if isinstance(part, Sensor)]
    given = [*(item for each in figures for item in each.items()), ("Delay, s", delay)]
    rows: list[list[str | float | None]] = [
        [name, _vector(np.asarray(value)) if np.ndim(value) else value]
        for name, value in given
        if np.any(value)
    ]
    caption = "Noise is one standard deviation. Every controller that has a navigation filter has the same."
    return Table("Sensors", ["", "Value"], rows, caption)
