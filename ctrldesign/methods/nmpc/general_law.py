"""The law of `nmpc` for any cost, constraints, rate limits and variations.

The solver's state is the plant's, and the last value of each input whose change matters.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.methods.base.law import Law, LawInput, LawOutput
from ctrldesign.methods.base.tracking import LOAD_CANCELLING, Tracker
from ctrldesign.methods.base.weights import as_matrix
from ctrldesign.methods.nmpc import cost_to_go
from ctrldesign.methods.nmpc.objective import Aim, Objective
from ctrldesign.plants.general.plant import GeneralPlant
from ctrldesign.solvers.costs import Cost
from ctrldesign.solvers.sqp import Interval, Node, Rows, Scales, Sqp
from ctrldesign.symbolic.layout import Layout, split
from ctrldesign.symbolic.loops import all_finite
from ctrldesign.symbolic.program.builder import Program
from ctrldesign.symbolic.program.embedded import Embedded
from ctrldesign.synthesis import prediction

_FIRMER = 10  # a rate limit gives way this many times less than a state's does
DEVIATIONS = 4  # of the noise, by which it keeps clear of a limit


class Settings(NamedTuple):
    sample_time: float
    horizon: int
    iterations: int
    first_iterations: int
    guided: bool
    riccati: bool
    needs_reference: bool
    branches: Array  # the parameters of each, the nominal plant first
    estimated: list[int]  # among the parameters

    @property
    def most_iterations(self) -> int:
        return max(self.iterations, self.first_iterations)


class Memory(NamedTuple):
    converging: Expr  # 1 to go on with `solution` as one of this very sample
    warm: Expr  # 1 if `solution` is worth starting from
    cost_to_go: Expr
    solution: Expr


class Given(NamedTuple):
    """The tables that a sample fills."""

    states: Expr  # of the reference, at each node
    commands: Expr
    target: Expr
    last_command: Expr
    bias: Expr
    health: Expr
    parameters: Expr  # those that vary, for each branch
    cost_to_go: Expr


def remembered_inputs(plant: GeneralPlant, numbers: Designed) -> list[int]:
    limited = (
        np.isfinite(plant.actuation.rate_limits).any(axis=0)
        if plant.actuation.rate_limits
        else False
    )
    return np.flatnonzero((numbers["change_weights"] > 0) | limited).tolist()


def with_last_input(a: Expr, b: Expr, numbers: Designed, kept: list[int]) -> tuple[Expr, ...]:
    """An LQ problem with weights on the inputs' change, as a plain one on (x, last inputs).

    It is (A, B, Q, R, F), where u = v + F (x, last inputs) and R weighs v. On symbols or numbers.
    """
    (n, m), change = b.shape, np.diag(numbers["change_weights"])
    picked = np.hstack([np.zeros((m, n)), np.eye(m)[:, kept]])
    r = as_matrix(numbers["input_weights"]) + change
    held = np.linalg.solve(r, change @ picked)
    own = np.eye(n + len(kept), n)
    b = own @ b + picked.T
    q = own @ as_matrix(numbers["state_weights"]) @ own.T + picked.T @ change @ (picked - held)
    return own @ a @ own.T + b @ held, b, q, r, held


class GeneralLaw:
    def __init__(
        self, plant: GeneralPlant, objective: Objective, settings: Settings, numbers: Designed
    ) -> None:
        self._plant, self._objective, self._settings, self._numbers = (
            plant,
            objective,
            settings,
            numbers,
        )
        self._n, self._m = n, m = len(plant.states), len(plant.inputs)
        self._kept = remembered_inputs(plant, numbers)
        self._predict = prediction.model(plant, settings.sample_time, numbers["model_steps"])
        varying = np.ptp(settings.branches, axis=0) > 0
        self._varying = sorted({*np.flatnonzero(varying).tolist(), *settings.estimated})
        self._tracker = Tracker(plant, settings.sample_time, numbers) if settings.guided else None
        priced = n if settings.guided else n + len(self._kept)
        self._triangle = ca.Sparsity.upper(priced if settings.riccati else 0)
        program, nodes = Program(), settings.horizon + 1 if settings.guided else 1
        self._given = Given(
            program.table(nodes, n),
            program.table(nodes, m),
            program.variable(len(plant.targets.tracked)),
            program.variable(m),
            program.variable(m),
            program.variable(m),
            program.table(len(settings.branches), len(self._varying)),
            program.variable(self._triangle.nnz()),
        )
        inputs = numbers["input_scale"]
        scales = Scales(
            np.append(numbers["state_scale"], inputs[self._kept]),
            inputs,
            float(numbers["cost_scale"]),
        )
        shape, most = (len(settings.branches), settings.horizon), settings.most_iterations
        self._sqp = sqp = Sqp(program, self._interval, self._first_guess, scales, shape, most)
        self._node = Embedded(
            program,
            "sqp",
            [sqp.start, sqp.most, sqp.thorough, sqp.afresh, sqp.shift, *self._given, *sqp.kept],
        )
        self._sizes = [each.count * each.size for each in sqp.kept]
        self._memory = Layout(
            Memory(1, 1, 0 if settings.guided else self._triangle.nnz(), sum(self._sizes))
        )

    def law(self, typed: bool) -> Law:
        settings, scheduled = self._settings, self._tracker and self._settings.riccati
        return Law(
            self._step,
            np.zeros(self._memory.size),
            settings.horizon * settings.guided,
            settling_time=self._tracker.settling_time if self._tracker else 0.0,
            schedule=partial(cost_to_go.along_plan, self._tracker)
            if self._tracker and scheduled
            else None,
            schedule_size=self._triangle.nnz() if scheduled else 0,
            not_smooth="a typed cost need not bring the plant to rest on a target" if typed else "",
            passive=[slice(None)],
            needs_reference=settings.needs_reference,
            stage_cost=self._objective.functions(settings.needs_reference)[0] if typed else None,
            converging=self._memory.places.converging.start,
            symbol=ca.MX,
            allocates=True,
            adds=[LOAD_CANCELLING] if "load_told" in self._numbers else [],
        )

    def _step(self, memory: Expr, now: LawInput) -> LawOutput:
        settings = self._settings
        sqp = self._sqp
        reference = now.reference
        last = self._memory.unpack(memory)
        parameters = ca.MX(settings.branches.T)
        if (
            settings.estimated
        ):  # a branch differs from the estimate as it does from the nominal plant
            parameters += ca.repmat(
                now.parameters - settings.branches[0], 1, len(settings.branches)
            )
        ending = reference.schedule[:, -1] if settings.guided else last.cost_to_go
        if settings.riccati and not settings.guided:
            at = [reference.states, reference.commands, now.health, parameters[:, 0]]
            samples = float(self._numbers["riccati_samples"])
            ending = cost_to_go.at_target(self._lq_problem, at, samples, ending, now.restarted)
        bias = now.load if "load_told" in self._numbers else ca.MX.zeros(self._m)
        given = Given(
            reference.states,
            reference.commands,
            now.target,
            now.last_command,
            bias,
            now.health,
            parameters[self._varying, :],
            ending,
        )
        afresh = ca.logic_or(1 - last.warm, now.restarted * settings.guided * (1 - last.converging))
        thorough = afresh + now.restarted + last.converging > 0
        most = ca.if_else(thorough, settings.most_iterations, settings.iterations) * (
            1 - now.dropped
        )
        start = ca.vertcat(now.state, now.last_command[self._kept, 0])
        shift = (1 - afresh) * (1 - last.converging)
        arguments = [
            start,
            most,
            thorough,
            afresh,
            shift,
            *given,
            *split(last.solution, self._sizes),
        ]
        failed, violating, steps, inputs, *solution = self._node.results(
            arguments, [sqp.failed, sqp.violating, sqp.steps, sqp.inputs, *sqp.kept]
        )
        solution = ca.vertcat(*solution)
        warm = (1 - failed) * all_finite(solution)
        kept = Memory(
            0, warm, last.cost_to_go if settings.guided else ending, ca.if_else(warm, solution, 0)
        )
        # With nothing solved and nothing earlier to go on with, the last command is held.
        command = ca.if_else(failed * afresh * (steps == 0), now.last_command, inputs[: self._m])
        return LawOutput(command, ca.vertcat(*kept), failed=failed, violating=violating)

    def _lq_problem(self, state: Expr, command: Expr, health: Expr, parameters: Expr) -> list[Expr]:
        after = self._predict(state, health * command, parameters)
        a, b = (ca.jacobian(after, each) for each in (state, command))
        a, b, q, r, _ = with_last_input(a, b, self._numbers, self._kept)
        return [ca.horzcat(a, b @ np.linalg.inv(r) @ b.T, q)]

    def _aim(self, node: Node, ahead: int) -> Aim:
        given, parameters = self._given, ca.SX(self._plant.parameters)
        if self._varying:
            parameters[self._varying] = given.parameters[node.branch]
        place = node.place + ahead if self._settings.guided else 0
        return Aim(
            given.states[place],
            given.commands[place] + given.bias.value,
            given.target.value,
            parameters,
        )

    def _first_guess(self, node: Node) -> tuple[Expr, Expr]:
        settings, start = self._settings, self._given.last_command.value
        command = self._aim(node, 0).command if settings.needs_reference else start
        state = self._aim(node, 1).state if settings.guided else node.state[: self._n]
        return ca.vertcat(state, command[self._kept, 0]), command

    def _interval(self, node: Node) -> Interval:
        plant, given, n, dt = self._plant, self._given, self._n, self._settings.sample_time
        aim = self._aim(node, 0)
        ending = self._aim(node, 1)
        x = node.state[:n]
        u = node.input
        end = node.end[:n]
        last = ca.SX(u)
        if self._kept:
            last[self._kept] = node.state[n:]
        after = self._predict(x, given.health.value * (u - given.bias.value), aim.parameters)
        final = self._objective.final(end, ending)
        if size := self._triangle.size1():
            error = (node.end - ca.vertcat(ending.state, ending.command[self._kept, 0]))[:size]
            final = Cost(error, ca.triu2symm(ca.SX(self._triangle, given.cost_to_go.value)))
        # The first change is a plain bound, since the last command is known.
        lower, upper = (
            ca.if_else(
                node.place.value,
                limit,
                plant.actuation.within_rate_limits(ca.SX(limit), given.last_command.value, dt),
            )
            if plant.actuation.rate_limits
            else limit
            for limit in plant.input_limits
        )
        of_inputs = ca.which_depends(plant.limits.margins(x, u, aim.parameters), u, 1, True)
        mixed, plain = (
            np.flatnonzero(np.equal(of_inputs, each)).tolist() for each in (True, False)
        )
        on_end = [self._state_limits(end), self._constraints(end, u, aim, plain)]
        # An input is held while the state moves, so such a constraint must hold at both ends.
        on_start = [
            self._rate_limits(u - last),
            *(self._constraints(each, u, aim, mixed) for each in (x, after)),
        ]
        return Interval(
            ca.vertcat(after, u[self._kept, 0]),
            self._objective.stage(x, u, last, aim),
            final,
            (lower, upper),
            *(Rows(*map(ca.vertcat, *each)) for each in (on_end, on_start)),
        )

    def _state_limits(self, state: Expr) -> Rows:
        (lower, upper), spare = self._plant.state_limits, self._numbers["state_back_off"]
        limited = np.flatnonzero(np.isfinite([lower, upper]).any(axis=0)).tolist()
        parts = state, lower + spare, upper - spare, spare
        return Rows(*(ca.SX(each / self._numbers["state_scale"])[limited, 0] for each in parts))

    def _rate_limits(self, change: Expr) -> Rows:
        rates = (
            np.array(self._plant.actuation.rate_limits or np.full((2, self._m), np.inf))
            * self._settings.sample_time
        )
        limited = np.flatnonzero(np.isfinite(rates).any(axis=0)).tolist()
        scale = abs(rates[:, limited]).min(axis=0) / _FIRMER
        lower, upper = rates[:, limited] / scale
        return Rows(change[limited, 0] / scale, lower, upper, np.full(len(limited), np.inf))

    def _constraints(self, state: Expr, command: Expr, aim: Aim, which: list[int]) -> Rows:
        x, scale = ca.SX.sym("x", self._n), self._numbers["constraint_scale"][which]
        margins = self._plant.limits.margins(x, command, aim.parameters)[which, 0] / scale
        spare = ca.SX.zeros(len(which))
        if which and (noise := self._numbers["state_noise"]).any():
            spare = DEVIATIONS * ca.sqrt(ca.sum2((ca.jacobian(margins, x) @ np.diag(noise)) ** 2))
        margins, spare = ca.substitute([ca.SX(margins), spare], [x], [state])
        return Rows(margins, spare, ca.DM.inf(len(which)), spare)
