"""The optimal control problem of `nmpc`, node by node.

The solver's state is the model's, and the last value of each input whose change matters.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Designed, Expr
from ctrldesign.methods.base.grid import Grid
from ctrldesign.methods.nmpc import scales
from ctrldesign.methods.nmpc.linear_quadratic import first_move, remembered_inputs
from ctrldesign.methods.nmpc.node_limits import NodeLimits
from ctrldesign.methods.nmpc.objective import Aim, Objective
from ctrldesign.methods.nmpc.options import Options
from ctrldesign.plants.plant import Plant
from ctrldesign.solvers.costs import Cost
from ctrldesign.solvers.sqp.problem import Guess, Interval, Node, Problem, Scales
from ctrldesign.symbolic.coordinates import Coordinates, Extended
from ctrldesign.symbolic.layout import split
from ctrldesign.symbolic.program.builder import Program
from ctrldesign.synthesis import prediction

_HARMLESS_GROWTH = 100  # over the horizon


class Given(NamedTuple):
    """The tables that a sample fills."""

    states: Expr  # of the reference, at each node
    commands: Expr
    target: Expr
    last_command: Expr
    bias: Expr
    health: Expr
    parameters: Expr  # those that vary, for each branch
    cost_to_go: Expr  # its upper triangle
    invariant: Expr  # less the plan's, if there is one
    detour: Expr  # a Grid and the cost's scale, if those depend on the health
    weights: Expr  # the cost's scale, and then the objective's weights


class Formulation:
    """`numbers` hold every weight as a matrix on the model's deviations."""

    def __init__(
        self,
        program: Program,
        model: Plant,
        objective: Objective,
        options: Options,
        numbers: Designed,
    ) -> None:
        self._model, self._options, self._numbers = model, options, numbers
        self._cost = objective
        self._n, m = len(model.states), len(model.inputs)
        self.kept = remembered_inputs(model, options, numbers)
        self.regulates_momentum = objective.weighs_momentum
        self.coordinates = self._coordinates()
        self._switches = "detour_growth" in numbers
        varying = np.ptp(options.branches, axis=0) > 0
        self.varying = sorted({*np.flatnonzero(varying).tolist(), *options.estimated})
        self.has_rows = options.guided or bool(model.targets.rates)  # or one for all nodes
        priced = len(model.deviations) + (0 if options.guided else len(self.kept))
        self.triangle = ca.Sparsity.upper(priced if options.riccati else 0)
        self._sizes = self._scales()
        self.cost_scale = self._cost_scale()
        self.weights = np.append(self.cost_scale, objective.weights)
        self._limits = NodeLimits(model, options, numbers, self._sizes.state)
        nodes = options.horizon + 1 if self.has_rows else 1
        self.given = Given(
            states=program.table(nodes, self._n),
            commands=program.table(nodes, m),
            target=program.variable(len(model.default_target)),
            last_command=program.variable(m),
            bias=program.variable(m),
            health=program.variable(m),
            parameters=program.table(len(options.branches), len(self.varying)),
            cost_to_go=program.variable(self.triangle.nnz()),
            invariant=program.variable(self.coordinates.invariant(ca.SX.sym("x", self._n)).size1()),
            detour=program.variable(3 if self._switches else 0),
            weights=program.variable(len(self.weights)),
        )

    def problem(self) -> Problem:
        options, sizes = self._options, self._sizes
        gaps = np.append(sizes.deviation[: self.coordinates.size], sizes.input[self.kept])
        shifts_by_part = self._switches or options.grid.samples > 1
        return Problem(
            describe=self._interval,
            first_guess=self._first_guess,
            coordinates=Extended(self.coordinates, len(self.kept)),
            scales=Scales(gaps, sizes.input, lambda: self._present()[1], self._pressure),
            branches=len(options.branches),
            horizon=options.horizon,
            shift_share=(lambda: 1 / self._present()[0].samples) if shifts_by_part else None,
        )

    def predicted(self, state: Expr, command: Expr, parameters: Expr, step: Expr) -> Expr:
        """The state a node later. Only a spacecraft's step may be an expression."""
        if self._options.has_formulas:
            predict = prediction.model(self._model, step, self._numbers["model_steps"])
            return predict(state, command, parameters)
        count = int(np.clip(self._numbers.get("node_steps", 1), 1, prediction.MOST_STEPS))
        for _ in range(count):
            state = self._model.sampled(state, command, step / count)
        return state

    def cost_scale_on(self, grid: Grid) -> float:
        """A full input's cost, on the scale of half the sum of squares."""
        return (
            2 * first_move(self._model, self._options, grid, self._numbers, self._sizes.input).cost
        )

    def _cost_scale(self) -> float:
        if self._options.has_formulas:
            return float(self._numbers["cost_scale"])
        return self.cost_scale_on(self._options.grid)

    def _coordinates(self) -> Coordinates:
        model = self._model
        if "reduced" not in self._numbers:
            return Coordinates(self._n)
        wheels = slice(self._n - model.actuation.wheel_count, None)
        limits_momentum = np.isfinite(model.state_limits)[:, wheels].any()
        keep_wheels = self.regulates_momentum or bool(limits_momentum)
        if "fewest_coordinates" in self._numbers:
            return model.geometry.fewest_coordinates(keep_wheels)
        return model.geometry.coordinates(keep_wheels)

    def _scales(self) -> scales.Sizes:
        numbers = self._numbers
        if self._options.has_formulas:
            return scales.Sizes(
                numbers["input_scale"], numbers["state_scale"], numbers["state_scale"]
            )
        sizes = scales.at_rest(self._model, self._options.step, np.diag(numbers["input_weights"]))
        if self.coordinates.size > len(sizes.deviation):  # a whole quaternion, with full steps
            return sizes._replace(deviation=sizes.state)
        return sizes

    @property
    def _objective(self) -> Objective:
        return self._cost.with_weights(self.given.weights.value[1:, 0])

    def _present(self) -> tuple[Grid, Expr]:
        """The grid of this sample, and the cost's scale on it."""
        if not self._switches:
            return self._options.grid, self.given.weights.value[0]
        samples, growth, cost_scale = ca.vertsplit(self.given.detour.value)
        return Grid(samples, growth), cost_scale

    def _pressure(self) -> Expr:
        """The last node's weights would otherwise outbid a soft limit at the first."""
        return ca.fmax(self._present()[0].growth ** self._options.horizon / _HARMLESS_GROWTH, 1)

    def _aim(self, node: Node, ahead: int) -> Aim:
        given, parameters = self.given, ca.SX(self._model.parameters)
        if self.varying:
            parameters[self.varying] = given.parameters[node.branch]
        place = node.place + ahead if self.has_rows else 0
        return Aim(
            given.states[place],
            given.commands[place] + given.bias.value,
            given.target.value,
            parameters,
        )

    def _first_guess(self, node: Node) -> Guess:
        aim, ending = self._aim(node, 0), self._aim(node, 1)
        command = aim.command if self._options.needs_reference else self.given.last_command.value
        present, last = split(node.state, [self._n, len(self.kept)])
        start, end = (aim.state, ending.state) if self._options.guided else (present, present)
        return Guess(ca.vertcat(start, last), command, ca.vertcat(end, command[self.kept, 0]))

    def _interval(self, node: Node) -> Interval:
        options, grid = self._options, self._present()[0]
        aim, ending = self._aim(node, 0), self._aim(node, 1)
        x, end, last = node.state[: self._n], node.end[: self._n], ca.SX(node.input)
        if self.kept:
            last[self.kept] = node.state[self._n :]
        step = grid.samples * options.sample_time
        bounds = self._limits.of_inputs(node.place.value, self.given.last_command.value)
        u, idle = node.input, Cost.of(0)
        if options.moves < options.horizon:
            u, idle, bounds = self._held(node, last, bounds)
        after = self._after(x, u, aim, ending, step)
        x = self.coordinates.completed(x, self._invariant(aim))
        end = self.coordinates.completed(end, self._invariant(ending))
        stage = self._objective.stage(x, u, last, aim, grid.growth**node.place.value)
        return Interval(
            ca.vertcat(after, u[self.kept, 0]),
            stage.plus(idle),
            self._final(node, ending, grid),
            bounds,
            self._limits.on_end(end, u, ending, step),
            self._limits.on_start(x, u, u - last, after, aim),
        )

    def _held(
        self, node: Node, last: Expr, bounds: tuple[Expr, Expr]
    ) -> tuple[Expr, Cost, tuple[Expr, Expr]]:
        """Beyond the control horizon the solver's input has no effect, and a cost ties it to the held one.

        What is held is the difference from the reference's command.
        """
        is_held = node.place.value >= self._options.moves
        planned_change = self._aim(node, 0).command - self._aim(node, -1).command
        u = ca.if_else(is_held, last + (planned_change if self.has_rows else 0), node.input)
        weights = self._present()[1] * ca.SX.eye(u.size1())
        lower, upper = (
            ca.if_else(is_held, np.full(u.size1(), side * np.inf), bound)
            for side, bound in zip((-1, 1), bounds, strict=True)
        )
        return u, Cost((node.input - u) / self._sizes.input, weights), (lower, upper)

    def _after(self, x: Expr, u: Expr, aim: Aim, ending: Aim, step: Expr) -> Expr:
        given, coordinates = self.given, self.coordinates

        def under(command: Expr, state: Expr, invariant: Expr) -> Expr:
            acting = given.health.value * (command - given.bias.value)
            return coordinates.stepped(
                lambda x: self.predicted(x, acting, aim.parameters, step), state, invariant
            )

        after = under(u, x, self._invariant(aim))
        if self._trusts_the_reference():
            after += ending.state - under(aim.command, aim.state, coordinates.invariant(aim.state))
        return after

    def _trusts_the_reference(self) -> bool:
        """A plan knows what this model leaves out, such as the modes, or switches within a node.

        In orbit, a reference at rest stands for a wheels' momentum that goes on turning.
        """
        options = self._options
        if options.guided:
            return not options.has_formulas or options.grid.samples > 1
        return "holding" in self._numbers and not self.regulates_momentum

    def _invariant(self, aim: Aim) -> Expr:
        """A plan for another inertia than the model's seems to change the total momentum."""
        planned = self.coordinates.invariant(aim.state) if self._options.guided else 0
        return self.given.invariant.value + planned

    def _final(self, node: Node, ending: Aim, grid: Grid) -> Cost:
        model, coordinates = self._model, self.coordinates
        end, last = split(node.end, [self._n, len(self.kept)])
        if not (size := self.triangle.size1()):
            return self._objective.final(end, ending, grid.growth**self._options.horizon)
        # The cost-to-go has cross terms, which depend on the quaternion's sign.
        reference = model.geometry.aligned(ending.state, end)
        reference = coordinates.completed(reference, coordinates.invariant(reference))
        error = model.difference(coordinates.completed(end, self._invariant(ending)), reference)
        error = ca.vertcat(error, last - ending.command[self.kept, 0])[:size]
        return Cost(error, ca.triu2symm(ca.SX(self.triangle, self.given.cost_to_go.value)))
