"""A spacecraft's page of the report."""

from __future__ import annotations

import math

import numpy as np

from ctrldesign.evidence import Evidence, Table
from ctrldesign.plants.spacecraft import structure_summary
from ctrldesign.plants.spacecraft.vehicle import Vehicle


def summary(vehicle: Vehicle) -> Evidence:
    actuators, modes = vehicle.actuators, vehicle.modes
    rows = [[axis, *row] for axis, row in zip("xyz", vehicle.inertia, strict=True)]
    tables = [Table("Inertia of the whole vehicle, kg m²", ["", "x", "y", "z"], rows)]
    if len(actuators.max_momentum):
        header = ["Wheel", "Axis x", "Axis y", "Axis z", "Torque, N m", "Momentum, N m s"]
        rows = [
            [str(i + 1), *actuators.axes[:, i], torque, most if math.isfinite(most) else "no limit"]
            for i, (torque, most) in enumerate(
                zip(actuators.max_torque, actuators.max_momentum, strict=True)
            )
        ]
        tables.append(Table("Wheels and their limits", header, rows))
    else:
        tables.append(Table("Torque limits, N m", ["x", "y", "z"], [list(actuators.max_torque)]))
    notes = []
    if modes:
        header = ["Mode", "Cantilever, rad/s", "Damping", "Coupling x", "y", "z"]
        couplings = np.where(
            abs(modes.coupling) > 1e-10 * abs(modes.coupling).max(), modes.coupling, 0
        )
        ratios = np.diag(modes.damping) / (2 * modes.frequencies)
        rows = [
            [name, modes.frequencies[i], ratios[i], *couplings[i]]
            for i, name in enumerate(modes.names)
        ]
        tables.append(Table("Modes, with couplings in √kg m", header, rows))
        frequencies = ", ".join(f"{each:.5g}" for each in vehicle.free_frequencies()[:12])
        notes.append(f"With its hub free, the vehicle rings at {frequencies} rad/s.")
    if vehicle.orbit_rate:
        notes.append(
            f"Circular orbit with a period of {2 * math.pi / vehicle.orbit_rate:.0f} s and its "
            "gravity gradient. Attitudes are relative to the orbit frame."
        )
    evidence = Evidence(notes, tables=tables)
    return evidence + structure_summary.summary(modes) if modes.structure.size else evidence
