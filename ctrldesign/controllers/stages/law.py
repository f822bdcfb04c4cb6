"""The control law, and the check that its answer is finite."""

from __future__ import annotations

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.controllers.stages.setup import Setup
from ctrldesign.controllers.step_parts import Bookkeeping
from ctrldesign.environment.ephemeris import Clock
from ctrldesign.evidence import AddedStage
from ctrldesign.guidance.plan import ReferenceRow
from ctrldesign.methods.base.law import LawInput, LawOutput, Reference
from ctrldesign.symbolic.layout import padded, split
from ctrldesign.symbolic.loops import all_finite, scalar
from ctrldesign.symbolic.stages import Signals, Stage, stage

_ANSWER = [
    "command",
    "effort",
    "updated_law_memory",
    "law_records",
    "solver_failed",
    "violating",
    "dipoles",
    "commands_all",
]
FALLBACK = AddedStage(
    "fallback",
    "On a sample whose measurement is unusable, or whose command is not finite, the reference's "
    "command or the last one stands in. Every controller has this, and it acts on no other sample.",
)


def law(setup: Setup) -> Stage:
    def law_step(memory: Expr, now: LawInput) -> list[Expr]:
        return list(vars(setup.law.step(memory, now)).values())

    @stage("law", gives=[*_ANSWER, "planned"], is_scalar=False, adds=setup.law.adds)
    def step(
        law_memory: Expr,
        measurement: Expr,
        state: Expr,
        health: Expr,
        wheel_health: Expr,
        load: Expr,
        outside_torque: Expr,
        parameters: Expr,
        target: Expr,
        target_rate: Expr,
        reference: ReferenceRow,
        restarted: Expr,
        plan_request: Expr,
        clock: Expr,
        last: Bookkeeping,
    ) -> Signals:
        sent = last.command + last.offset + last.friction
        if setup.outside:
            sent += padded(last.reallocated, sent.size1())
        now = LawInput(
            measurement=measurement,
            state=state[: len(setup.plant.model.states)],
            target=target,
            health=health,
            last_command=sent,
            restarted=restarted,
            reference=Reference(
                reference.state, reference.command, reference.moving, reference.schedule
            ),
            load=load,
            dropped=plan_request > 0,
            last_planned=last.planned,
            parameters=parameters,
            target_rate=target_rate,
            wheel_health=wheel_health,
            outside_torque=outside_torque,
            unmet=last.unmet if last.unmet.numel() else setup.symbol(0),
            clock=Clock(*split(clock, [min(clock.numel(), 1)] * len(Clock._fields))),
        )
        if setup.law.symbol is setup.symbol:
            answer = setup.law.step(law_memory, now)
        else:
            answer = LawOutput(*scalar(law_step, law_memory, now))
        return {
            "command": setup.symbol(answer.command),
            "effort": setup.symbol(answer.effort),
            "updated_law_memory": answer.memory,
            "law_records": answer.signals,
            "solver_failed": setup.symbol(answer.failed),
            "violating": setup.symbol(answer.violating),
            "dipoles": setup.symbol(answer.dipoles),
            "commands_all": setup.symbol(answer.commands_all),
            "planned": reference.command[:, 0],
        }

    return step


def soundness(setup: Setup) -> Stage:
    """A law whose answer is not finite starts again from its first memory."""

    @stage("soundness", gives=["sound", "law_memory"], is_scalar=False, adds=[FALLBACK])
    def step(command: Expr, law_memory: Expr, updated_law_memory: Expr, usable: Expr) -> Signals:
        sound = ca.logic_and(all_finite(command), all_finite(updated_law_memory))
        first = setup.law.memory if setup.law.memory.any() else 0  # zeros would take flash
        updated = ca.if_else(sound, updated_law_memory, first)
        return {"sound": sound, "law_memory": ca.if_else(usable, updated, law_memory)}

    return step
