"""Magnetorquers and thrusters: they stand in for lost wheels, and unload the others.

While the wheels lack an axis, guidance and the law are told that each lost wheel is a weak one.
The body torque that they then ask for is shared again, among the actuators that really work.

wheel_health  the health as it was before that
reallocated   what turns the wheels' command into the one that the law is told was sent
"""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.controllers.stages.setup import Setup
from ctrldesign.controllers.step_parts import Bookkeeping
from ctrldesign.evidence import AddedStage
from ctrldesign.plants.spacecraft.allocation import allocate, delivered, with_stand_ins
from ctrldesign.plants.spacecraft.outside_allocation import Request
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.symbolic.layout import padded
from ctrldesign.symbolic.stages import Signals, Stage, stage

_STANDING_IN = AddedStage(
    "allocation across all actuators",
    "While the working wheels lack an axis, the law is told that each lost wheel is a weak one. The "
    "part of its torque that the wheels cannot give goes to the magnetorquers, and what those cannot "
    "give to the thrusters. The wheels take up what else these do to the body.",
)
_IDLE_ON_A_FAULT = AddedStage(
    "idle rods and thrusters",
    "On a sample that falls back, the magnetorquers and the thrusters get no command.",
)


def stand_ins(setup: Setup) -> Iterator[Stage]:
    @stage("stand-ins", gives=["health", "wheel_health"], adds=[_STANDING_IN])
    def weak_for_lost(health: Expr) -> Signals:
        seen = with_stand_ins(as_spacecraft(setup.plant).vehicle, health)
        return {"health": seen, "wheel_health": health}

    @stage("stand-ins", gives=["wheel_health"])
    def as_they_are(health: Expr) -> Signals:
        return {"wheel_health": health}

    yield weak_for_lost if setup.stands_in else as_they_are


@stage("allocation: rods and thrusters", gives=["reallocated", "unloading"])
def _nothing_to_share() -> Signals:
    return {"reallocated": ca.SX(0, 1), "unloading": ca.SX(0, 1)}


def sharing(setup: Setup) -> Iterator[Stage]:
    """After the fallback, so that the command has an entry for every input."""
    if not (outside := setup.outside):
        yield _nothing_to_share
        return
    plant, count = as_spacecraft(setup.plant), setup.plant.actuator_count
    adds = [_STANDING_IN] if setup.stands_in else []
    adds += outside.described()

    @stage(
        "allocation: rods and thrusters",
        gives=["command", "reallocated", "unloading"],
        adds=[*adds, _IDLE_ON_A_FAULT],
    )
    def step(
        command: Expr,
        effort: Expr,
        dipoles: Expr,
        commands_all: Expr,
        state: Expr,
        measurement: Expr,
        health: Expr,
        wheel_health: Expr,
        usable: Expr,
        sound: Expr,
        last: Bookkeeping,
    ) -> Signals:
        has_answered = ca.logic_and(usable, sound)
        own = ca.SX(command)
        if dipoles.numel():
            own[plant.dipoles] = ca.if_else(has_answered, dipoles, 0)
        # A pulse or a dipole that is held on stale data only does harm.
        fallback = padded(command[: plant.dipoles.start], command.size1())
        own = ca.if_else(has_answered, own, fallback)

        torque = delivered(plant.vehicle, command, health)
        if effort.numel():  # on wheels that never span three axes, no command holds all of it
            torque += effort - plant.vehicle.actuators.axes @ (
                health * allocate(plant.vehicle, effort, health)
            )
        shared = outside.shared(
            Request(
                torque, command[:count], state, measurement[plant.magnetic_field, 0], wheel_health
            ),
            last.unloading,
        )
        all_shared = ca.vertcat(
            shared.steering, command[plant.voltages, 0], shared.dipoles, shared.thrusts
        )
        is_shared = ca.logic_and(has_answered, ca.logic_not(commands_all))
        believed = command[:count] - allocate(plant.vehicle, shared.unmet, health)
        return {
            "command": ca.if_else(is_shared, all_shared, own),
            "reallocated": ca.if_else(is_shared, believed - shared.steering, np.zeros(count)),
            "unloading": ca.if_else(is_shared, shared.memory, last.unloading),
        }

    yield step
