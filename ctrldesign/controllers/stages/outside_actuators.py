"""Magnetorquers and thrusters: they stand in for lost wheels, and unload the others.

While the wheels lack an axis, guidance and the law are told that each lost wheel is a weak one.
The body torque that they then ask for is shared again, among the actuators that really work.

wheel_health  the health as it was before that
torque        on the body, as the law asks for it
"""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.controllers.stages.setup import Setup
from ctrldesign.controllers.step_parts import Bookkeeping
from ctrldesign.evidence import AddedStage
from ctrldesign.guidance.plan import ReferenceRow
from ctrldesign.plants.spacecraft.allocation import (
    allocate,
    delivered,
    missing_axes,
    with_stand_ins,
    without_feeble_wheels,
)
from ctrldesign.plants.spacecraft.outside_allocation import OutsideAllocation, Request
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import RATE
from ctrldesign.symbolic.layout import padded
from ctrldesign.symbolic.stages import Signals, Stage, stage

_KEPT = ["reallocated", "unmet", "unloading"]  # as the Bookkeeping describes them

_STANDING_IN = AddedStage(
    "allocation across all actuators",
    "While the working wheels lack an axis, the law is told that each lost wheel is a weak one. The "
    "part of its torque that the wheels cannot give goes to the magnetorquers, and what those cannot "
    "give to the thrusters. The wheels take up what else these do to the body.",
)
_WRITTEN_OFF = AddedStage(
    "feeble wheels",
    "A wheel that is weaker than the rods, and on which an axis depends, counts as lost.",
)
_IDLE_ON_A_FAULT = AddedStage(
    "idle rods and thrusters",
    "On a sample that falls back, the magnetorquers and the thrusters get no command.",
)


def stand_ins(setup: Setup) -> Iterator[Stage]:
    @stage("stand-ins", gives=["health", "wheel_health"], adds=[_STANDING_IN])
    def weak_for_lost(health: Expr) -> Signals:
        vehicle = as_spacecraft(setup.plant).vehicle
        return {
            "health": with_stand_ins(vehicle, health),
            "wheel_health": without_feeble_wheels(vehicle, health),
        }

    @stage("stand-ins", gives=["health", "wheel_health"], adds=[_WRITTEN_OFF])
    def none_for_feeble(health: Expr) -> Signals:
        counted = without_feeble_wheels(as_spacecraft(setup.plant).vehicle, health)
        return {"health": counted, "wheel_health": counted}

    @stage("stand-ins", gives=["wheel_health"])
    def as_they_are(health: Expr) -> Signals:
        return {"wheel_health": health}

    if setup.stands_in:
        yield weak_for_lost
    elif "commands_rods" in setup.numbers and setup.plant.actuation.wheel_count > 2:
        yield none_for_feeble
    else:
        yield as_they_are


@stage("allocation: rods and thrusters", gives=_KEPT)
def _nothing_to_share() -> Signals:
    return dict.fromkeys(_KEPT, ca.SX(0, 1))


def sharing(setup: Setup) -> Iterator[Stage]:
    """After the fallback, so that the command has an entry for every input."""
    if setup.outside:
        yield _torque_asked(setup)
        yield _shared(setup, setup.outside)
    else:
        yield _nothing_to_share


def _torque_asked(setup: Setup) -> Stage:
    """No command holds the torque about an axis that has no wheel, so that is added here."""
    plant, model = as_spacecraft(setup.plant), as_spacecraft(setup.plant).model
    is_held = "holding" in setup.numbers and setup.law.needs_reference

    @stage("allocation: body torque", gives=["torque"])
    def step(command: Expr, effort: Expr, health: Expr, reference: ReferenceRow) -> Signals:
        further = effort if effort.numel() else ca.SX(3, 1)
        if is_held:
            drift = model.derivative(reference.state[:, 0], model.rest_input)[RATE]
            further -= plant.vehicle.inertia @ drift
        return {"torque": delivered(plant.vehicle, command, health) + _no_wheel(plant) @ further}

    return step


def _no_wheel(plant: SpacecraftPlant) -> Expr:
    """The projection on those axes."""
    axes = missing_axes(plant.vehicle)
    return ca.sparsify(ca.DM(axes @ axes.T))


def _shared(setup: Setup, outside: OutsideAllocation) -> Stage:
    plant, count = as_spacecraft(setup.plant), setup.plant.actuator_count
    adds = [*([_STANDING_IN] if setup.stands_in else []), *outside.described(), _IDLE_ON_A_FAULT]

    @stage("allocation: rods and thrusters", gives=["command", *_KEPT], adds=adds)
    def step(
        command: Expr,
        torque: Expr,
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
        has_answered, steering = ca.logic_and(usable, sound), command[:count, 0]
        own = ca.SX(command)
        if dipoles.numel():
            own[plant.dipoles] = dipoles
        # A pulse or a dipole that is held on stale data only does harm.
        idle = padded(command[: plant.dipoles.start, 0], command.size1())
        own = ca.if_else(has_answered, own, idle)

        field = measurement[plant.magnetic_field, 0]
        shared = outside.shared(
            Request(torque, steering, state, field, wheel_health), last.unloading
        )
        of_all = shared.steering, command[plant.voltages, 0], shared.dipoles, shared.thrusts
        is_shared = ca.logic_and(has_answered, ca.logic_not(commands_all))
        believed = steering - allocate(plant.vehicle, shared.unmet, health)
        return {
            "command": ca.if_else(is_shared, ca.vertcat(*of_all), own),
            "reallocated": ca.if_else(is_shared, believed - shared.steering, 0),
            "unmet": ca.if_else(is_shared, _no_wheel(plant) @ shared.unmet, 0),
            "unloading": ca.if_else(is_shared, shared.memory, last.unloading),
        }

    return step
