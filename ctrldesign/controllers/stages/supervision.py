"""Guidance, first half: what has changed, and whether the plan still serves.

changed       1 if the target or an actuator's health is new
restarted     1 if the law must start afresh
plan_request  the Status with which a new plan is asked for, or 0
aim, track    of a target that may move: as the law aims at it, and as it is remembered
situation     the Known from which a new plan would start
"""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.controllers.stages.setup import Setup
from ctrldesign.controllers.step_parts import NEW_HEALTH, Bookkeeping, Known, Status
from ctrldesign.estimation import inertia
from ctrldesign.guidance.moving_target import Aim, MovingTarget
from ctrldesign.guidance.plan import NEVER, ReferenceRow
from ctrldesign.symbolic.stages import Signals, Stage, stage

_NEW_TARGET = 1e-7  # a smaller move is rounding
_NEW_INERTIA = 0.008  # of the moments: a smaller change is not worth a plan


def supervision(setup: Setup) -> Iterator[Stage]:
    moving = setup.moving_target
    yield _moving_target(setup, moving) if moving else _still_target(setup)
    yield _situation(setup)
    yield _along_a_plan(setup) if setup.row_width else _without_a_plan


def _still_target(setup: Setup) -> Stage:
    @stage("guidance: target", gives=["changed", "aim", "track"])
    def step(target: Expr, health: Expr, first: Expr, last: Bookkeeping) -> Signals:
        new_target = ca.logic_or(_has_moved(setup, target, last), first)
        changed = ca.logic_or(new_target, _health_is_new(health, last))
        return {"changed": changed, "aim": (), "track": last.track}

    return step


def _moving_target(setup: Setup, moving: MovingTarget) -> Stage:
    @stage("guidance: target", gives=["changed", "aim", "track"])
    def step(
        target: Expr,
        target_rate: Expr,
        health: Expr,
        first: Expr,
        usable: Expr,
        fresh: Expr,
        last: Bookkeeping,
    ) -> Signals:
        sighting = moving.sighted(last.track, target, target_rate, health)
        jumped = ca.if_else(sighting.given.moved, sighting.jumped, _has_moved(setup, target, last))
        new_target = ca.logic_or(jumped, first)
        changed = ca.logic_or(new_target, _health_is_new(health, last))
        restarts = ca.logic_and(usable, changed)
        if setup.row_width:
            restarts = _where_planned(setup, health, fresh, restarts)
        aim, track = moving.aimed(sighting, new_target, restarts)
        return {"changed": changed, "aim": aim, "track": track}

    return step


def _has_moved(setup: Setup, target: Expr, last: Bookkeeping) -> Expr:
    return setup.plant.targets.distance(target, last.target) > _NEW_TARGET


def _health_is_new(health: Expr, last: Bookkeeping) -> Expr:
    if not health.numel():
        return 0
    switched = (health > 0) != (last.health > 0)
    return ca.mmax(ca.logic_or(switched, ca.fabs(health - last.health) > NEW_HEALTH))


def _situation(setup: Setup) -> Stage:
    actuation = setup.plant.actuation

    @stage("guidance: situation", gives=["situation", "inertia_change"])
    def step(
        state: Expr,
        health: Expr,
        inertia_change: Expr,
        usable: Expr,
        target: Expr,
        target_rate: Expr,
        aim: Aim | tuple[()],
        last: Bookkeeping,
    ) -> Signals:
        if aim:
            target, target_rate = aim.track.attitude, aim.track.rate
        if inertia_change.numel():  # with three axes, it is not worth a plan from the ground
            wanted = 1 if setup.plans_on_board else actuation.underactuated(health)
            inertia_change = ca.if_else(ca.logic_and(usable, wanted), inertia_change, 0)
        command = last.command if actuation.rate_limits else ca.SX(0, 1)
        situation = Known(state, health, inertia_change, command, target, target_rate)
        return {"situation": ca.vertcat(*situation), "inertia_change": inertia_change}

    return step


@stage("guidance: restart", gives=["plan_request", "restarted"])
def _without_a_plan(changed: Expr, last: Bookkeeping) -> Signals:
    return {"plan_request": 0, "restarted": ca.logic_or(changed, ca.logic_not(last.law_started))}


def _along_a_plan(setup: Setup) -> Stage:
    @stage("guidance: plan request", gives=["plan_request", "restarted"])
    def step(
        present_row: Expr,
        fresh: Expr,
        state: Expr,
        health: Expr,
        inertia_change: Expr,
        usable: Expr,
        changed: Expr,
        aim: Aim | tuple[()],
        last: Bookkeeping,
    ) -> Signals:
        row = setup.row.unpack(present_row)
        needed = ca.logic_or(changed, _is_astray(setup, row, state, aim))
        knows_more = _has_learned(setup, inertia_change - last.inertia_change, health)
        knows_more = ca.logic_or(knows_more, _target_has_strayed(setup, aim))
        may_improve = ca.logic_and(row.moving, row.corridor > 0)
        improvable = ca.logic_and(knows_more, may_improve)
        optional = ca.if_else(improvable, int(Status.NEEDS_PLAN | Status.IMPROVABLE), 0)
        request = ca.if_else(needed, int(Status.NEEDS_PLAN), optional)
        may_ask = ca.logic_and(usable, ca.logic_not(fresh))
        return {
            "plan_request": _where_planned(setup, health, ca.if_else(may_ask, request, 0), 0),
            "restarted": ca.logic_or(
                _where_planned(setup, health, fresh, changed), ca.logic_not(last.law_started)
            ),
        }

    return step


def _where_planned(setup: Setup, health: Expr, value: Expr, otherwise: Expr) -> Expr:
    if not setup.law.needs_no_plan:
        return value
    return ca.if_else(setup.law.needs_no_plan(health), otherwise, value)


def _is_astray(setup: Setup, row: ReferenceRow, state: Expr, aim: Aim | tuple[()]) -> Expr:
    model = setup.plant.model
    wanted = model.target_of(row.state)
    if setup.moving_target and aim:
        wanted = setup.moving_target.attitude(row, aim.track)
    return model.error(state[: len(model.states)], wanted) > ca.fabs(row.corridor)


def _target_has_strayed(setup: Setup, aim: Aim | tuple[()]) -> Expr:
    """From the steady turn that the plan took it to make. Only a plan on board is cheap enough."""
    leeway = setup.method.guidance.leeway(setup.plant)
    if not aim or not setup.plans_on_board or leeway >= NEVER:
        return 0
    return setup.plant.targets.distance(aim.track.attitude, aim.track.planned) > leeway


def _has_learned(setup: Setup, change: Expr, health: Expr) -> Expr:
    """Whether the inertia's estimate has moved enough for a new plan."""
    plant = setup.plant
    if not (setup.plans_on_board and change.numel()):
        return ca.norm_inf(ca.vertcat(change, 0)) > _NEW_INERTIA
    on_two_axes = inertia.resolution(plant, setup.method.sample_time)
    worth = ca.if_else(plant.actuation.underactuated(health), on_two_axes, _NEW_INERTIA)
    return inertia.effect(plant, change, health) > worth
