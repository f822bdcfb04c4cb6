"""The law of `nmpc`: fill the problem's tables, improve the last solution, and send its first input."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.evidence import AddedStage
from ctrldesign.methods.base.law import Law, LawInput, LawOutput, Reference
from ctrldesign.methods.base.tracking import LOAD_CANCELLING, Tracker, jacobians_of_step
from ctrldesign.methods.nmpc import cost_to_go, detours
from ctrldesign.methods.nmpc.formulation import Formulation, Given
from ctrldesign.methods.nmpc.linear_quadratic import with_last_input
from ctrldesign.methods.nmpc.objective import Objective, with_every_weight
from ctrldesign.methods.nmpc.options import Options
from ctrldesign.methods.nmpc.settings import NmpcSettings
from ctrldesign.plants.plant import Plant
from ctrldesign.solvers.sqp.problem import Search
from ctrldesign.solvers.sqp.solver import Sqp
from ctrldesign.symbolic.layout import Layout, split
from ctrldesign.symbolic.loops import all_finite, scalar
from ctrldesign.symbolic.program.builder import Program
from ctrldesign.symbolic.program.embedded import Embedded

_TIGHTENING = AddedStage(
    "constraint tightening",
    "The optimiser keeps a little inside the state limits and the cones, so that noise and the "
    "motion between samples do not cross them.",
)


class Memory(NamedTuple):
    bias: Expr  # on the inputs, if the law works it out itself
    previous_state: Expr
    converging: Expr  # 1 to go on with `solution` as one of this very sample
    warm: Expr  # 1 if `solution` is worth starting from
    cost_to_go: Expr
    solution: Expr


class Start(NamedTuple):
    state: Expr  # on the side of the guess
    bias: Expr
    invariant: Expr
    lost: Expr  # 1 if the last solution is no guess for this sample


class Effort(NamedTuple):
    """The options of one solve."""

    most: Expr
    careful: Expr
    thorough: Expr
    afresh: Expr
    shift: Expr


class NmpcLaw:
    def __init__(self, method: NmpcSettings, plant: Plant, numbers: Designed) -> None:
        self._model = model = plant.model
        self._options = options = Options.of(method, plant, numbers)
        self._is_typed = method.has_own_cost
        self._last_growth = options.grid.growth**options.horizon
        self._tracker = None
        if options.guided or not options.has_formulas:
            grown = {"state_weights": self._last_growth * numbers["state_weights"]}
            self._tracker = Tracker(plant, options.sample_time, {**numbers, **grown})
            numbers = {**numbers, "riccati_samples": np.array(self._tracker.riccati_samples)}
        self._numbers = numbers = with_every_weight(model, numbers)
        self._objective = Objective(model, method.cost, method.final_cost, numbers)
        program = Program()
        self._formulation = formulation = Formulation(
            program, model, self._objective, options, numbers
        )
        self._sqp = sqp = Sqp(program, formulation.problem(), options.strategy)
        effort = Effort(sqp.most, sqp.careful, sqp.thorough, sqp.afresh, sqp.shift)
        self._node = Embedded(program, "sqp", [sqp.start, *effort, *formulation.given, *sqp.kept])
        self._sizes = [each.count * each.size for each in sqp.kept]
        self._own_bias = not options.has_formulas and "load_told" not in numbers
        self._memory = Layout(
            Memory(
                bias=len(model.inputs) if self._own_bias else 0,
                previous_state=len(model.states) if self._own_bias and not options.guided else 0,
                converging=1,
                warm=1,
                cost_to_go=0 if options.guided else formulation.triangle.nnz(),
                solution=sum(self._sizes),
            )
        )

    def law(self) -> Law:
        options, tracker, places = self._options, self._tracker, self._memory.places
        scheduler = tracker if options.guided and options.riccati else None
        plan_stride = options.grid.samples if options.guided else 1
        typed = self._objective.functions(options.needs_reference)[0] if self._is_typed else None
        return Law(
            self._step,
            np.zeros(self._memory.size),
            options.horizon * plan_stride if self._formulation.has_rows else 0,
            plan_stride=plan_stride,
            stride=self._stride,
            settling_time=tracker.settling_time if tracker else 0.0,
            schedule=partial(cost_to_go.along_plan, scheduler) if scheduler else None,
            schedule_size=self._formulation.triangle.nnz() if scheduler else 0,
            feedback=scheduler.feedback("cost") if scheduler and not options.has_formulas else None,
            not_smooth="a typed cost need not bring the plant to rest on a target" if typed else "",
            passive=[slice(places.converging.start, None)],
            regulates_momentum=self._formulation.regulates_momentum,
            needs_reference=options.needs_reference,
            stage_cost=typed,
            converging=places.converging.start if options.always_searches else None,
            symbol=ca.MX,
            allocates=True,
            adds=self._adds(),
        )

    def _adds(self) -> list[AddedStage]:
        adds = [LOAD_CANCELLING] if self._own_bias or "load_told" in self._numbers else []
        if self._tracker and self._options.guided and not self._options.has_formulas:
            adds = self._tracker.adds
        if any(np.any(self._numbers.get(key, 0)) for key in ("state_back_off", "cone_back_off")):
            adds.append(_TIGHTENING)
        return adds

    def _stride(self, health: Expr) -> Expr:
        return detours.present(self._model, self._options, self._numbers, health).grid.samples

    def _step(self, memory: Expr, now: LawInput) -> LawOutput:
        formulation, sqp, last = self._formulation, self._sqp, self._memory.unpack(memory)
        present = now._replace(reference=Reference(*(each[:, 0] for each in now.reference)))
        guessed = last.solution[: len(self._model.states)]
        start = scalar(self._start, present, last.bias, last.previous_state, guessed)
        effort = Effort(*scalar(self._effort, present, last.converging, last.warm, start.lost))
        parameters = self._parameters(now)
        if self._options.guided:
            kept_cost, ending = (
                last.cost_to_go,
                now.reference.schedule[:, -1] / self._options.grid.samples,
            )
        else:
            kept_cost = ending = self._cost_at_target(present, parameters[:, 0], last.cost_to_go)
        detour = ca.MX(0, 1)
        if formulation.given.detour.size:
            detour, ending = scalar(self._detour, now.health, ending)
        given = Given(
            states=now.reference.states,
            commands=now.reference.commands,
            target=now.target,
            last_command=now.last_command[: len(self._model.inputs)],
            bias=start.bias,
            health=now.health,
            parameters=parameters[formulation.varying, :],
            cost_to_go=ending,
            invariant=start.invariant,
            detour=detour,
            weights=ca.MX(formulation.weights),
        )
        first = ca.vertcat(start.state, given.last_command[formulation.kept, 0])
        failed, violating, steps, *tables = self._node.results(
            [first, *effort, *given, *split(last.solution, self._sizes)],
            [sqp.failed, sqp.violating, sqp.steps, *sqp.kept],
        )
        command, solution = tables[1][: sqp.inputs.size], ca.vertcat(*tables)
        warm = ca.MX(1)
        if self._options.search is not Search.NONE:
            given_up = ca.logic_and(failed, effort.careful)
            warm = ca.logic_and(ca.logic_not(given_up), all_finite(solution))
            solution = ca.if_else(warm, solution, 0)
            # With nothing solved and nothing earlier to go on with, the last command is held.
            nothing = ca.logic_and(ca.logic_and(failed, effort.afresh), steps == 0)
            command = ca.if_else(nothing, given.last_command, command)
        sizes = self._memory.sizes
        kept = Memory(
            start.bias[: sizes.bias, 0],
            start.state[: sizes.previous_state, 0],
            0,
            warm,
            kept_cost,
            solution,
        )
        return LawOutput(command, ca.vertcat(*kept), failed=failed, violating=violating)

    def _start(self, now: LawInput, bias: Expr, previous: Expr, guessed: Expr) -> Start:
        options, tracker, geometry = self._options, self._tracker, self._model.geometry
        coordinates, reference = self._formulation.coordinates, now.reference.states
        if "load_told" in self._numbers:
            bias = now.load
        elif tracker and self._own_bias and options.guided:
            bias = tracker.next_bias(bias, now)
        elif tracker and self._own_bias and geometry.is_flat:
            bias = tracker.observed_bias(bias, previous, now)
        elif not self._own_bias:
            bias = ca.SX.zeros(len(self._model.inputs))
        if tracker and options.guided:
            # A moving target's quaternion may change its sign.
            flipped = ca.norm_1(geometry.aligned(guessed, reference) - guessed) > 0
            state = tracker.state_to_track(now)
            invariant = coordinates.invariant(state) - coordinates.invariant(reference)
            return Start(state, bias, invariant, ca.logic_or(now.restarted, flipped))
        # A straight search goes on towards a new target from the old solution.
        lost = 0 if options.search is Search.STRAIGHT else now.restarted
        near = ca.if_else(now.restarted, reference, guessed)
        state = geometry.aligned(now.state, near)
        return Start(state, bias, coordinates.invariant(state), lost)

    def _effort(self, now: LawInput, converging: Expr, warm: Expr, lost: Expr) -> Effort:
        options, iterations = self._options, self._options.iterations
        moved_on = ca.logic_not(converging)
        afresh = ca.logic_or(ca.logic_not(warm), ca.logic_and(lost, moved_on))
        thorough = ca.logic_or(ca.logic_or(afresh, now.restarted), converging)
        careful = 1 if options.always_searches else 0
        if options.search is not Search.NONE and not options.always_searches:
            careful = self._model.actuation.underactuated(now.health)
        searched = ca.if_else(
            thorough, max(iterations.searched, iterations.first), iterations.searched
        )
        most = ca.if_else(now.dropped, 0, ca.if_else(careful, searched, iterations.full))
        return Effort(most, careful, thorough, afresh, ca.logic_and(ca.logic_not(afresh), moved_on))

    def _parameters(self, now: LawInput) -> Expr:
        """A branch differs from the estimate as it does from the nominal plant."""
        branches = self._options.branches
        parameters = ca.MX(branches.T)
        if self._options.estimated:
            parameters += ca.repmat(now.parameters - branches[0], 1, len(branches))
        return parameters

    def _cost_at_target(self, now: LawInput, parameters: Expr, last: Expr) -> Expr:
        if not self._options.riccati:
            return last
        at = [now.reference.states, now.reference.commands, now.health]
        if self._options.has_formulas:
            at.append(parameters)
        nodes = float(self._numbers["riccati_samples"]) / self._options.grid.samples
        return cost_to_go.at_target(self._lq_problem, at, nodes, last, now.restarted)

    def _lq_problem(
        self, state: Expr, command: Expr, health: Expr, parameters: Expr = None
    ) -> list[Expr]:
        formulation = self._formulation
        after = formulation.predicted(state, health * command, parameters, self._options.step)
        a, b = jacobians_of_step(self._model, state, command, after, state)
        a, b, q, r, _ = with_last_input(a, b, self._numbers, formulation.kept, self._last_growth)
        return [ca.horzcat(a, b @ np.linalg.inv(r) @ b.T, q)]

    def _detour(self, health: Expr, ending: Expr) -> list[Expr]:
        """On a detour the last node bears the stage cost, since the LQ problem cannot see the way."""
        formulation, options, numbers = self._formulation, self._options, self._numbers
        needed, grid = detours.present(self._model, options, numbers, health)
        usual = detours.typical(self._model, options, numbers)
        scale = ca.if_else(needed, formulation.cost_scale_on(usual), formulation.cost_scale)
        if options.stage_on_detours and (size := formulation.triangle.size1()):
            stage: Array = np.pad(numbers["state_weights"], (0, size - len(self._model.deviations)))
            grown = grid.growth**options.horizon * stage[np.tril_indices(size)]
            ending = ca.if_else(needed, grown, ending)
        return [ca.vertcat(*grid, scale), ending]
