"""From what the law asks for to a `command` that the working actuators can hold."""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.controllers.stages import outside_actuators
from ctrldesign.controllers.stages.law import FALLBACK
from ctrldesign.controllers.stages.setup import Setup
from ctrldesign.controllers.step_parts import Bookkeeping
from ctrldesign.evidence import AddedStage
from ctrldesign.methods.base.law import allocated
from ctrldesign.plants.aspects.actuation import REFUSED
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.symbolic.algebra import clip
from ctrldesign.symbolic.layout import padded, with_leading
from ctrldesign.symbolic.loops import all_finite, scalar
from ctrldesign.symbolic.stages import Signals, Stage, stage

_RATE_LIMITING = AddedStage(
    "rate limiting", "Each command's change in a sample is clipped to the input's rate limit."
)
_FRICTION_FEEDFORWARD = AddedStage(
    "friction feedforward",
    "The wheels have friction, so the model's friction at the measured momentum is added to each "
    "motor's command.",
)
_SATURATION = AddedStage(
    "saturation",
    "Each command is clipped to what its actuator can give, and a failed actuator gets none.",
)
_FAILED_INPUTS = AddedStage(
    "failure handling", "An input that is known to have failed gets no command."
)


def sharing(setup: Setup) -> Iterator[Stage]:
    """A law that commands each actuator itself, as `nmpc` does, leaves no effort to share."""
    if not setup.law.allocates:
        yield _shared(setup)


def _shared(setup: Setup) -> Stage:
    added = AddedStage("control allocation", setup.plant.effort.sharing_in_words)

    def allocation(command: Expr, effort: Expr, health: Expr) -> Expr:
        return allocated(setup.plant, command, effort, health)

    @stage("allocation", gives=["command"], is_scalar=False, adds=[added])
    def step(command: Expr, effort: Expr, health: Expr) -> Signals:
        return {
            "command": scalar(allocation, command, effort, health) if effort.numel() else command
        }

    return step


def limits(setup: Setup) -> Iterator[Stage]:
    yield _fallback(setup)
    yield from outside_actuators.sharing(setup)
    if setup.method.keeps_rate_limits and setup.plant.actuation.rate_limits:
        yield _rate_limits(setup)
    if "friction" in setup.numbers:
        yield _against_friction(setup)
    yield _saturation(setup)
    yield _friction_left(setup)


def _fallback(setup: Setup) -> Stage:
    """If the law has no sound command, the reference's stands in."""
    plant = setup.plant

    @stage("allocation: fallback", gives=["command", "planned"], adds=[FALLBACK])
    def step(command: Expr, planned: Expr, usable: Expr, sound: Expr, last: Bookkeeping) -> Signals:
        if setup.law.needs_reference:
            planned = ca.if_else(all_finite(planned), planned, plant.model.rest_input)
        else:
            planned = last.command
        asked, stand_in = map(plant.actuation.completed, (command, planned))
        command = ca.if_else(ca.logic_and(usable, sound), asked, stand_in)
        return {"command": command, "planned": planned[: len(plant.model.inputs)]}

    return step


def _rate_limits(setup: Setup) -> Stage:
    actuation, sample_time = setup.plant.actuation, setup.method.sample_time

    @stage("allocation: rate limits", gives=["command"], adds=[_RATE_LIMITING])
    def step(command: Expr, last: Bookkeeping) -> Signals:
        return {"command": actuation.within_rate_limits(command, last.command, sample_time)}

    return step


def _against_friction(setup: Setup) -> Stage:
    plant, sample_time = as_spacecraft(setup.plant), setup.method.sample_time

    @stage("allocation: friction feedforward", gives=["command"], adds=[_FRICTION_FEEDFORWARD])
    def step(command: Expr, state: Expr, wheel_health: Expr) -> Signals:
        strength = _strength(wheel_health)
        wanted = strength * command[: plant.actuator_count]
        motors = plant.vehicle.actuators.against_friction(wanted, state[plant.wheels], sample_time)
        return {"command": with_leading(command, motors / strength)}

    return step


def _saturation(setup: Setup) -> Stage:
    """Less what a faulty actuator adds. `refused` is 1 if a wheel has no room for its torque."""
    plant, count = setup.plant, len(setup.plant.inputs)
    added = _SATURATION if np.isfinite(plant.input_limits).any() else _FAILED_INPUTS

    @stage("allocation: saturation", gives=["command", "refused"], adds=[added])
    def step(command: Expr, offset: Expr, state: Expr, wheel_health: Expr) -> Signals:
        limited = clip(command - padded(offset, count), *plant.input_limits)
        asked = ca.if_else(padded(wheel_health > 0, count, filling=1), limited, 0)
        command = plant.actuation.admissible(asked, state, setup.method.sample_time)
        refused = 0
        if plant.actuation.wheel_count:
            cut = ca.fabs(command - asked) / plant.input_scale
            refused = ca.mmax(cut[: plant.actuation.wheel_count]) > REFUSED
        return {"command": command, "refused": refused}

    return step


def _friction_left(setup: Setup) -> Stage:
    """What `friction` will add to the command as it is sent, which the law is told next time."""
    count = setup.plant.actuator_count

    @stage("allocation: friction", gives=["friction"])
    def step(command: Expr, offset: Expr, state: Expr, wheel_health: Expr) -> Signals:
        if "friction" not in setup.numbers:
            return {"friction": ca.SX(count, 1)}
        plant, strength = as_spacecraft(setup.plant), _strength(wheel_health)
        motors = strength * (command[:count] + offset)
        net = plant.vehicle.actuators.with_friction(
            motors, state[plant.wheels], setup.method.sample_time
        )
        return {"friction": ca.if_else(wheel_health > 0, (net - motors) / strength, 0)}

    return step


def _strength(health: Expr) -> Expr:
    """The health, with 1 for a dead wheel so that one may divide by it."""
    return ca.if_else(health > 0, health, 1)
