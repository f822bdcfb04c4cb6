"""What a sample leaves for the next, and what it tells the caller."""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.controllers.stages.setup import Setup
from ctrldesign.controllers.step_parts import Bookkeeping, Status
from ctrldesign.evidence import AddedStage
from ctrldesign.symbolic.layout import padded
from ctrldesign.symbolic.stages import Signals, Stage, stage

_HOLD_BACK = AddedStage(
    "command hold-back",
    "The inputs' dead times differ, and the predictor looks one time ahead. So each command is "
    "held back until its whole delay is the longest dead time, to the nearest sample.",
    "predictor = false",
)


def stages(setup: Setup) -> Iterator[Stage]:
    yield _kept(setup)
    yield _status
    yield _sent(setup)


def _kept(setup: Setup) -> Stage:
    count = len(setup.plant.inputs)

    @stage("bookkeeping", gives=["kept"])
    def step(
        command: Expr,
        planned: Expr,
        friction: Expr,
        offset: Expr,
        reallocated: Expr,
        unmet: Expr,
        unloading: Expr,
        state: Expr,
        health: Expr,
        inertia_change: Expr,
        target: Expr,
        track: Expr,
        usable: Expr,
        sound: Expr,
        restarted: Expr,
        last: Bookkeeping,
    ) -> Signals:
        noted = ca.logic_and(usable, restarted)
        kept = Bookkeeping(
            started=ca.logic_or(last.started, usable),
            law_started=ca.if_else(usable, sound, last.law_started),
            command=command,
            state=state,
            target=ca.if_else(noted, target, last.target),
            health=ca.if_else(noted, health, last.health),
            inertia_change=ca.vec(ca.if_else(noted, inertia_change, last.inertia_change)),
            offset=padded(offset, count),
            friction=padded(friction, count),
            reallocated=reallocated,
            unmet=unmet,
            unloading=unloading,
            track=track,
            planned=planned,
            earlier=ca.SX(0, 1),  # the output stage moves the queue on
        )
        return {"kept": kept}

    return step


@stage("status", gives=["status"])
def _status(
    plan_request: Expr,
    usable: Expr,
    sound: Expr,
    solver_failed: Expr,
    estimator_failed: Expr,
    violating: Expr,
    refused: Expr,
) -> Signals:
    failed = ca.logic_or(ca.logic_not(sound), ca.logic_or(solver_failed, estimator_failed))
    flags = {
        Status.BAD_MEASUREMENT: ca.logic_not(usable),
        Status.SOLVER_FAILED: ca.logic_and(usable, failed),
        Status.LIMIT_VIOLATED: ca.logic_and(ca.logic_and(usable, sound), violating),
        Status.WHEEL_FULL: refused,
    }
    raised = [ca.if_else(is_raised, int(flag), 0) for flag, is_raised in flags.items()]
    return {"status": plan_request + sum(raised)}


def _sent(setup: Setup) -> Stage:
    """With a predictor, each input waits until its own dead time brings it in with the slowest."""

    @stage(
        "output",
        gives=["kept", "u"],
        is_scalar=False,
        adds=[_HOLD_BACK] if setup.holds_back else [],
    )
    def step(kept: Bookkeeping, last: Bookkeeping) -> Signals:
        queue = ca.vertcat(last.command, last.earlier)
        kept = kept._replace(earlier=queue[: last.earlier.size1(), 0])
        if not setup.holds_back:
            return {"kept": kept, "u": kept.command}
        return {"kept": kept, "u": setup.sent_commands(kept, setup.dead_times.waits[None])}

    return step
