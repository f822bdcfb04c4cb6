"""What a loop's figures assume or leave out, in words."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ctrldesign.analysis.linear_loop import LinearLoop
from ctrldesign.analysis.loop_figures import FROZEN
from ctrldesign.analysis.periodic_loop import is_periodic
from ctrldesign.analysis.rest_point import RestPoint
from ctrldesign.plants.spacecraft.plant import as_spacecraft

_OFF_TARGET = 1e-6  # of the target's size, or of 1
_FILLING = 1e-6  # of a wheel's torque


def caveats(loop: LinearLoop) -> Iterator[str]:
    point = loop.plant.point
    plant, holding = point.plant, point.sample.holding
    error = point.offset
    if error > _OFF_TARGET * max(abs(holding.target).max(), 1.0):
        size = f"{math.degrees(error):.3g} deg" if plant.error_unit == "rad" else f"{error:.3g}"
        yield f"The loop rests {size} from the target, and the figures are taken there."
    if holding.load.varies or plant.dynamics.sparsity_jac(0, 0).nnz():
        instant = f"t = {holding.load.time:.5g} {plant.time_unit}".strip()
        yield f"The load varies in time, and the figures take it as it is at {instant}."
    if is_periodic(plant):
        instant = f"t = {as_spacecraft(plant).vehicle.instant:.5g} s"
        yield f"The margins are taken {FROZEN}, with the field, the Sun and the air of {instant}."
    if plant.actuation.has_outside_actuators:
        yield "The margins are those of the attitude loop, with any rods and thrusters idle."
    if plant.actuation.wheel_count:
        yield from _of_wheels(point)
    if loop.idle_modes:
        modes = "mode" if loop.idle_modes == 1 else f"{loop.idle_modes} modes"
        yield f"The figures leave out the {modes} on the unit circle that no error depends on."


def _of_wheels(point: RestPoint) -> Iterator[str]:
    plant = as_spacecraft(point.plant)
    wheels, torques = plant.vehicle.actuators, point.trim[: plant.wheel_count]
    if (abs(torques) > _FILLING * wheels.max_torque).any():
        stored = np.linalg.norm(wheels.axes @ point.state[plant.wheels])
        yield (
            f"The wheels give up to {abs(torques).max():.3g} N m at rest, so their momentum keeps "
            f"changing. The figures take it at {stored:.3g} N m s."
        )
    if point.sample.holding.believed.bias.any():
        yield "The figures hold the fault detector's estimate of the bias at its last value."
    if np.any(wheels.coulomb_friction):
        yield "The figures hold while every wheel turns. One that stands can stick."
