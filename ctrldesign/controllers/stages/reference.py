"""Guidance, second half: the `reference`, a ReferenceRow with a column for each node of the law."""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.controllers.stages.setup import Setup
from ctrldesign.evidence import AddedStage
from ctrldesign.guidance.moving_target import Aim, MovingTarget
from ctrldesign.guidance.plan import ReferenceRow
from ctrldesign.plants.general.plant import as_general
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic.loops import scalar
from ctrldesign.symbolic.stages import Signals, Stage, stage

_TRIM_FEEDFORWARD = AddedStage(
    "trim feedforward",
    "The law acts on the distance from the model's state of rest at the target, and the input that "
    "holds that state is added to its command.",
)
_ESTIMATED_TRIM = AddedStage(
    "estimated trim",
    "The state of rest at the target, and its input, are those of the estimated parameters.",
)
_HOLDING_FEEDFORWARD = AddedStage(
    "holding feedforward",
    "Rest on this plant takes a torque, as in orbit. The model's torque for the target and the "
    "present wheel momenta is added to the command.",
)
_TARGET_FEEDFORWARD = AddedStage(
    "moving-target feedforward",
    "While a target moves, the reference takes its rate, and the torque that the model needs to "
    "follow it is added to the command. It does nothing for a target that has never moved.",
)


def plan_rows(setup: Setup) -> Stage:
    """Those of the plan or, without one, rest at the target."""
    law, model = setup.law, setup.plant.model

    def holding(target: Expr) -> Expr:
        state, command = model.rest_state, model.rest_input
        if law.needs_reference and not setup.method.estimate:
            state, command = model.resting_at(target)
        return ca.vertcat(*ReferenceRow(state, command, 0, 0, ca.DM.zeros(law.schedule_size)))

    adds = [_guidance(setup)] if setup.row_width else []
    if law.needs_reference and not _rests_without_input(model):
        adds.append(_TRIM_FEEDFORWARD)

    @stage("guidance: plan", gives=["reference", "present_row"], is_scalar=False, adds=adds)
    def step(plan: Expr, target: Expr) -> Signals:
        if not setup.row_width:
            plan = ca.repmat(scalar(holding, target), 1, law.horizon + 1)
        rows = plan[:, :: law.plan_stride] if law.plan_stride > 1 else plan
        return {"reference": setup.row.unpack(rows), "present_row": plan[:, 0]}

    return step


def _rests_without_input(model: Plant) -> bool:
    """At every target."""
    _, command = model.resting_at(ca.SX.sym("target", len(model.default_target)))
    return bool(ca.SX(command).is_zero())


def _guidance(setup: Setup) -> AddedStage:
    method = setup.method
    is_asked = "guidance" in method.model_fields_set
    cause = (
        "The key guidance asks for it." if is_asked else f"It is {method.method}'s default here."
    )
    return AddedStage(
        f"{method.guidance.kind.replace('_', '-')} guidance",
        f"The law tracks a planned trajectory, whose commands are fed forward. {cause}",
        None if method.plan_is_the_design else 'guidance = "none"',
    )


def adjustments(setup: Setup) -> Iterator[Stage]:
    if setup.method.estimate and setup.law.needs_reference:
        yield _trimmed(setup)
    is_held = "holding" in setup.numbers and setup.law.needs_reference
    if is_held and not setup.law.regulates_momentum:
        yield _held(setup)
    if setup.moving_target and setup.law.needs_reference:
        yield _followed(setup, setup.moving_target)


def _trimmed(setup: Setup) -> Stage:
    """Rest is that of the plant as estimated. A plan's commands shift as the trim does."""
    plant = as_general(setup.plant)

    @stage("guidance: trim", gives=["reference"], adds=[_ESTIMATED_TRIM])
    def step(reference: ReferenceRow, target: Expr, parameters: Expr) -> Signals:
        state, command = plant.resting_with(target, parameters)
        if setup.row_width:
            count, shift = reference.moving.size2(), command - plant.resting_at(target)[1]
            moving = ca.repmat(reference.moving, state.size1(), 1)
            state = ca.if_else(moving, reference.state, ca.repmat(state, 1, count))
            command = reference.command + ca.repmat(shift, 1, count)
        return {"reference": reference._replace(state=state, command=command)}

    return step


def _held(setup: Setup) -> Stage:
    """Once the reference is at rest, it takes the present momentum and the torque that holds it."""

    @stage("guidance: hold", gives=["reference"], adds=[_HOLDING_FEEDFORWARD])
    def step(reference: ReferenceRow, state: Expr, health: Expr) -> Signals:
        rest, command = setup.plant.equilibria.holding(reference.state[:, 0], state, health)
        moving, count = reference.moving[0], reference.moving.size2()
        held = reference._replace(
            state=ca.if_else(moving, reference.state, ca.repmat(rest, 1, count)),
            command=ca.if_else(moving, reference.command, ca.repmat(command, 1, count)),
        )
        return {"reference": held}

    return step


def _followed(setup: Setup, moving: MovingTarget) -> Stage:
    @stage("guidance: follow", gives=["reference"], is_scalar=False, adds=[_TARGET_FEEDFORWARD])
    def step(reference: ReferenceRow, aim: Aim, state: Expr, health: Expr) -> Signals:
        rigid = state[: len(setup.plant.model.states)]
        return {"reference": moving.followed(reference, aim, rigid, health, setup.law.stride)}

    return step
