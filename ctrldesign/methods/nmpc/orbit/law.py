"""One sample of the law that looks ahead along the orbit, and its place beside the tracking law."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Designed, Expr
from ctrldesign.evidence import AddedStage
from ctrldesign.methods.base.law import Law, LawInput, LawOutput, Reference
from ctrldesign.methods.base.tracking import SETTLING
from ctrldesign.methods.nmpc.orbit import tuning
from ctrldesign.methods.nmpc.orbit.model import Given, OrbitModel, errors
from ctrldesign.methods.nmpc.orbit.tuning import Regime
from ctrldesign.plants.spacecraft.allocation import lacks_an_axis
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE
from ctrldesign.solvers.iterative_lq import IterativeLq
from ctrldesign.spec import limits
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.layout import Layout, split, with_leading
from ctrldesign.symbolic.loops import all_finite, scalar
from ctrldesign.symbolic.program.builder import Program
from ctrldesign.symbolic.program.embedded import Embedded

_VIOLATED = 0.03  # by how much a scaled limit is passed at the first node

_IN_THE_COST = AddedStage(
    "momentum in the cost",
    "While the wheels lack an axis, their momenta have a weight in the cost, and nothing else dumps them.",
    "momentum_management = false",
)


class _Memory(NamedTuple):
    warm: Expr
    target_rate: Expr
    states: Expr
    inputs: Expr


class _Effort(NamedTuple):
    start: Expr
    elapsed: Expr
    afresh: Expr
    most: Expr


class OrbitLaw:
    def __init__(self, plant: SpacecraftPlant, sample_time: float, numbers: Designed) -> None:
        self._plant, self._sample_time, self._numbers = plant, sample_time, numbers
        horizon = int(np.clip(numbers["orbit_horizon"], 1, limits.HORIZON))
        self._iterations, self._first_iterations = map(
            int, numbers["orbit_iterations"].clip(1, 1000)
        )
        program = Program()
        self._model = model = OrbitModel(program, plant, numbers, horizon)
        most = max(self._iterations, self._first_iterations)
        self._solver = solver = IterativeLq(program, "ahead", model, horizon, most)
        with program.procedure("orbit"):
            solver.failed.value = solver.excess.value = 0
            with program.when(solver.most.value):
                model.look_ahead()
                program.call(solver.solve)
        effort = _Effort(solver.start, solver.elapsed, solver.afresh, solver.most)
        self._node = Embedded(program, "orbit", [*effort, *model.given, *solver.trajectory])
        self._layout = Layout(
            _Memory(1, 3, *(each.count * each.size for each in solver.trajectory))
        )

    @property
    def _adds(self) -> list[AddedStage]:
        weighs_momentum = self._model.rods and self._numbers["momentum_weights"].any()
        return [_IN_THE_COST] if weighs_momentum else []

    def alone(self) -> Law:
        """It flies whatever the wheels' health."""
        return Law(
            lambda memory, now: self._step(memory, now, ca.MX(1)),
            np.zeros(self._layout.size),
            passive=[slice(None)],
            settling_time=SETTLING / float(Regime(*self._numbers["on_rods"]).bandwidth),
            needs_reference=False,
            symbol=ca.MX,
            allocates=True,
            adds=self._adds,
        )

    def beside(self, tracking: Law) -> Law:
        """It takes over from that law while the working wheels lack an axis."""

        size = len(tracking.memory)

        def takes_over(health: Expr) -> Expr:
            return lacks_an_axis(self._plant.vehicle, health)

        def step(memory: Expr, now: LawInput) -> LawOutput:
            of_tracking, own = split(memory, [size, self._layout.size])
            flies = scalar(takes_over, now.health)
            usual = tracking.step(
                of_tracking, now._replace(dropped=ca.logic_or(now.dropped, flies))
            )
            ahead = self._step(own, now, flies)
            return replace(
                ahead,
                command=ca.if_else(flies, ahead.command, usual.command),
                memory=ca.vertcat(ca.if_else(flies, tracking.memory, usual.memory), ahead.memory),
                failed=ca.if_else(flies, ahead.failed, usual.failed),
                violating=ca.if_else(flies, ahead.violating, usual.violating),
            )

        return replace(
            tracking,
            step=step,
            memory=np.append(tracking.memory, np.zeros(self._layout.size)),
            passive=[*(slice(*each.indices(size)) for each in tracking.passive), slice(size, None)],
            needs_no_plan=takes_over,
            adds=[*tracking.adds, *self._adds],
        )

    def _step(self, memory: Expr, now: LawInput, flies: Expr) -> LawOutput:
        solver, last = self._solver, self._layout.unpack(memory)
        model, count, guessed = self._model, self._plant.actuator_count, last.states[ATTITUDE]
        present = now._replace(reference=Reference(*(each[:, 0] for each in now.reference)))
        effort, given = scalar(self._asked, present, last.warm, last.target_rate, guessed, flies)
        failed, excess, cost, states, inputs = self._node.results(
            [*effort, *given, last.states, last.inputs],
            [solver.failed, solver.excess, solver.cost, *solver.trajectory],
        )
        is_sound = ca.logic_and(flies, all_finite(cost))
        first = ca.if_else(is_sound, model.limits * inputs[: model.inputs], 0)
        torques, others = split(first, [count, model.inputs - count])
        answer = LawOutput(
            command=torques,
            memory=ca.if_else(
                is_sound, ca.vertcat(*_Memory(1, now.target_rate, states, inputs)), 0
            ),
            failed=failed,
            violating=excess > _VIOLATED,
        )
        if model.rods:
            return replace(answer, dipoles=others, commands_all=given.uses_rods)
        return replace(answer, effort=model.missing_axes @ others) if others.numel() else answer

    def _asked(
        self, now: LawInput, warm: Expr, last_rate: Expr, guessed: Expr, flies: Expr
    ) -> tuple[_Effort, Given]:
        plant, vehicle, rods = self._plant, self._plant.vehicle, self._model.rods
        afresh = ca.logic_or(ca.logic_not(warm), now.restarted)
        attitude = ca.if_else(
            afresh, now.state[ATTITUDE], rotations.aligned(now.state[ATTITUDE], guessed)
        )
        start = with_leading(now.state, attitude)
        most = ca.if_else(afresh, self._first_iterations, self._iterations)
        effort = _Effort(start, self._sample_time, afresh, ca.if_else(flies, most, 0))

        uses_rods = lacks_an_axis(vehicle, now.health) if rods else 0
        present = errors(plant.model, start, now.target, now.target_rate)
        tuned = tuning.present(
            vehicle, self._numbers, self._sample_time, now.health, uses_rods, present
        )
        field = ca.SX(0, 1)
        if rods:
            field = rotations.matrix(attitude) @ now.measurement[plant.magnetic_field]
        given = Given(
            clock=ca.vertcat(*now.clock),
            target=now.target,
            target_rate=now.target_rate,
            target_acceleration=ca.if_else(afresh, 0, now.target_rate - last_rate)
            / self._sample_time,
            health=now.health,
            uses_rods=uses_rods,
            field=field,
            outside_torque=ca.vertcat(*now.outside_torque),
            stored=ca.fabs(start[plant.wheels, 0] - self._numbers["momentum_set_point"]),
            tuning=ca.vertcat(*tuned),
        )
        return effort, given
