"""Sequential quadratic programming by multiple shooting, on a horizon or on a tree of them.

A sum of squares takes the Gauss-Newton Hessian. Any other cost takes that of the Lagrangian, as it is
if a Riccati sweep shows the problem to be convex, and otherwise made convex stage by stage.
A step is halved until it lowers an augmented Lagrangian, or the infeasibility.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.solvers.costs import Cost
from ctrldesign.solvers.riccati_sweep import Stage
from ctrldesign.solvers.staged_qp import Accuracy, StagedQp
from ctrldesign.symbolic.algebra import clip, convexified, symmetric
from ctrldesign.symbolic.loops import all_finite
from ctrldesign.symbolic.program.builder import Program, Table, Variable

_PASSES = 5  # of the QP's active-set method
_QP_ITERATIONS = 30  # of the interior-point method that follows if those fail
# These are in units of `Scales.cost`.
_ACCURACY = Accuracy(first_gap=1e3, last_gap=1e-7, stiffness=1e9)
_LEAST_DAMPING = 1e-9
_FIRST_DAMPING = 1e-3
_MOST_DAMPING = 1e3
_PENALTY = 0.01  # a heavy penalty on small gaps would refuse good steps
_FAR_OFF = 10  # a gap beyond this bears a full penalty
_TRUSTED = 1e4  # larger multipliers come from a limit that cannot be held
_ON_ACTIVE = 1e3  # a curvature that changes no solution for as long as the limit stays active
_HALVINGS = 8
_NEAR_ENOUGH = 0.02  # a step in the inputs, as a share of their scale
_CONVERGED = 1e-6  # the same, for a thorough solve
_SLIGHT = 1e-4  # a step this small is taken, whatever its merit
_VIOLATED = 1e-4  # a limit that is passed by more is broken
_FAR_LESS = 0.1
_NUDGE = 0.01  # keeps a first guess off the saddle of a symmetric problem


class Rows(NamedTuple):
    """Limited values, scaled so that 1 is a large change. `spare` is the margin within the limits."""

    values: Expr
    lower: Expr
    upper: Expr
    spare: Expr


class Interval(NamedTuple):
    """One stage. `final` and `on_end` are in the state at its end, the others in its own (x, u)."""

    after: Expr
    cost: Cost
    final: Cost  # it counts at the last stage alone
    input_limits: tuple[Expr, Expr]
    on_end: Rows
    on_start: Rows


class Node(NamedTuple):
    state: Expr
    input: Expr
    end: Expr
    branch: Variable
    place: Variable  # within the branch


class Scales(NamedTuple):
    """What counts as a large change."""

    state: Array
    input: Array
    cost: float


class Sqp:
    """Set `start`, `most`, `thorough`, `afresh` and `shift`, and call `solve`. `inputs[0]` is the answer.

    It starts `afresh` from `first_guess`, or else from the solution in the tables of `kept`, which
    it may first `shift` by a sample. `first_guess` gives a node's end and its input.
    """

    def __init__(
        self,
        program: Program,
        describe: Callable[[Node], Interval],
        first_guess: Callable[[Node], tuple[Expr, Expr]],
        scales: Scales,
        shape: tuple[int, int],
        iterations: int,
    ) -> None:
        """`shape` holds the branches and the horizon."""
        self._program, self._describe, self._scales = program, describe, scales
        self._branches, self._horizon = shape
        n, m, self._count = len(scales.state), len(scales.input), self._branches * self._horizon
        self.start, self.states = program.variable(n), program.table(self._count, n)
        self.inputs, self._costates = program.table(self._count, m), program.table(self._count, n)
        self.most, self.thorough, self.afresh, self.shift = (program.variable() for _ in range(4))
        self.failed, self.violating, self.steps = (program.variable() for _ in range(3))
        self._branch, self._place, self._damping, self._length = (
            program.variable() for _ in range(4)
        )
        self._infeasible, self._foreseen, self._size, self._cost = (
            program.variable() for _ in range(4)
        )
        x, u, end = (ca.SX.sym("node", size) for size in (n, m, n))
        self._node = Node(x, u, end, self._branch, self._place)
        self._classify()
        like = self._stage(ca.SX.sym("costate", n), ca.SX.sym("multiplier", self._rows))[0]
        if self.exact:
            like = like._replace(
                state_hessian=_changeable(like.state_hessian),
                joint_hessian=_changeable(like.joint_hessian),
            )
        self._stiffened = program.variable()
        program.flush()
        self._qp = StagedQp(
            program,
            "qp",
            like,
            scales.input,
            self._count,
            passes=_PASSES,
            iterations=_QP_ITERATIONS,
            damped=True,
        )
        self._values, self._spare = (
            program.table(self._count, 1 + self._rows),
            program.table(self._count, self._rows),
        )
        self._duals = [self._costates, self._qp.multipliers] * self.exact
        self.kept: list[Table] = [self.states, self.inputs, *self._duals, self._damping]
        with program.procedure("sqp") as self.solve:
            self._guess(first_guess)
            self.steps.value = 0
            with program.loop(2 if self._rows and not self.quadratic else 1) as again:
                self._iterate(iterations)
                if self._rows and not self.quadratic:
                    program.leave_if(again.value + (1 - self.violating.value))
                    self._guess_anew()

    def _classify(self) -> None:
        interval, variables = self._describe(self._node), ca.vertcat(*self._node[:3])
        rows = ca.vertcat(interval.on_end.values, interval.on_start.values)
        self._rows, cost = rows.size1(), interval.cost.plus(interval.final)
        self.exact = bool(ca.depends_on(ca.SX(cost.other), variables))
        linear = ca.is_linear(ca.vertcat(interval.after, rows), variables)
        self.quadratic = bool(linear and not self.exact and ca.is_linear(cost.residuals, variables))

    @contextmanager
    def _each(self, backwards: bool = False) -> Iterator[Variable]:
        with self._program.loop(self._count, backwards=backwards) as k:
            branch = ca.floor((k.value + 0.5) / self._horizon) if self._branches > 1 else 0
            self._branch.value, self._place.value = branch, k.value - self._horizon * branch
            self._program.flush()
            yield k

    def _before(self, k: Variable) -> Expr:
        return ca.if_else(self._place.value, self.states[k + (-1)], self.start.value)

    def _at(self, k: Variable, values: list[Expr], length: Expr = None) -> list[Expr]:
        """These expressions in a node, at the iterate or `length` along the step from it."""
        point, qp = [self._before(k), self.inputs[k], self.states[k]], self._qp
        if length is not None:
            step = [qp.state_before(k), qp.inputs[k], qp.states[k]]
            point = [each + length * change for each, change in zip(point, step, strict=True)]
        return ca.substitute([ca.SX(each) for each in values], list(self._node[:3]), point)

    def _guess(self, first_guess: Callable[[Node], tuple[Expr, Expr]]) -> None:
        program, last = self._program, self._horizon - 1
        with program.when(self.afresh.value):
            self._damping.value = _LEAST_DAMPING
            with self._each() as k:
                state, command = first_guess(self._node)
                self.states[k] = ca.substitute(state, self._node.state, self.start.value)
                wave = ca.sin(self._place.value / 3 + np.arange(1, len(self._scales.input) + 1))
                nudged = command + _NUDGE * self._scales.input * wave * (not self.quadratic)
                self.inputs[k] = clip(nudged, *self._describe(self._node).input_limits)
                for table in self._duals:
                    table[k] = 0
        with program.when(self.shift.value), self._each() as k:
            with program.when(self._place.value < last):
                for table in self.kept[:-1]:
                    table[k] = table[k + 1]
            with program.when(self._place.value == 0):
                self.inputs[k] = self.inputs[0]
            with program.when(self._place.value == last):
                (after,) = self._at(k, [self._describe(self._node).after])
                self.states[k] = ca.if_else(all_finite(after), after, self.states[k])

    def _guess_anew(self) -> None:
        """A violation may be only a local minimum, so it tries inputs that are held on their limits.

        It starts again from those if they break far less, and otherwise leaves the loop.
        """
        program, m = self._program, len(self._scales.input)
        least, best, broken, state = (
            program.variable(size) for size in (1, 1, 1, len(self._scales.state))
        )
        least.value, best.value = _FAR_LESS * self._infeasible.value, -1

        def flown(trial: Expr) -> tuple[Expr, Expr, Expr]:
            """Trials 0 and 1 have every input on a limit. The others move one from where it is."""
            which, side = ca.floor(trial / 2) - 1, trial - 2 * ca.floor(trial / 2)
            interval, _, _, rows = self._terms()
            limit = ca.if_else(side, *map(ca.SX, interval.input_limits[::-1]))
            moved = ((which < 0) + (which == ca.SX(np.arange(m)))) * (ca.fabs(limit) < ca.inf)
            command = ca.if_else(moved, limit, self.inputs[0])
            point = [ca.if_else(self._place.value, state.value, self.start.value), command]
            (after,) = ca.substitute([interval.after], list(self._node[:2]), point)
            (beyond,) = ca.substitute(
                [self._infeasibility(0, rows)], list(self._node[:3]), [*point, after]
            )
            state.value = after
            return command, after, beyond

        with program.loop(2 + 2 * m * (m > 1)) as trial:
            broken.value = 0
            with self._each():
                broken.value += flown(trial.value)[2]
            better = broken.value < least.value
            best.value, least.value = (
                ca.if_else(better, trial.value, best.value),
                ca.fmin(broken.value, least.value),
            )
        program.leave_if(best.value < 0)
        self._damping.value = _LEAST_DAMPING
        with self._each() as k:
            command, self.states[k], _ = flown(best.value)
            self.inputs[k] = command
            for table in self._duals:
                table[k] = 0

    def _iterate(self, iterations: int) -> None:
        program, qp = self._program, self._qp
        qp.start.value = qp.final_hessian.value = qp.final_gradient.value = 0
        qp.accuracy.value = self._scales.cost * np.array(_ACCURACY)
        self.violating.value = 0
        with program.loop(iterations, self.most):
            self._set_up()
            self.failed.value = 1 - all_finite(self._cost.value + self._infeasible.value)
            program.leave_if(self.failed.value)
            self._make_convex()
            program.call(qp.solve)
            self._appraise_step()
            self._search_line()
            self.failed.value = 1 - qp.solved.value * (self._length.value > 0)
            program.leave_if(self._length.value == 0)
            with self._each() as k:
                self.states[k] += self._length.value * qp.states[k]
                self.inputs[k] += self._length.value * qp.inputs[k]
            self.steps.value += 1
            length, damping = self._length.value, self._damping.value
            raised = clip(damping / length, _FIRST_DAMPING / length, _MOST_DAMPING)
            lowered = ca.fmax(damping / ca.if_else(length == 1, 10, 1), _LEAST_DAMPING)
            self._damping.value = ca.if_else(length < 0.5, raised, lowered)
            enough = ca.if_else(self.thorough.value, _CONVERGED, _NEAR_ENOUGH)
            size = ca.fmax(self._size.value * (1 + damping), ca.sqrt(self._infeasible.value))
            small = (length == 1) * (size < enough)
            program.leave_if(1 if self.quadratic else small * qp.solved.value)

    def _terms(self) -> tuple[Interval, Expr, Expr, Rows]:
        """With the node's cost, its gap and its rows."""
        interval = self._describe(self._node)
        cost = interval.cost.value + self._if_last(interval.final.value)
        rows = Rows(*map(ca.vertcat, interval.on_end, interval.on_start))
        return interval, cost / self._branches, interval.after - self._node.end, rows

    def _if_last(self, value: Expr) -> Expr:
        return ca.if_else(self._place.value == self._horizon - 1, value, ca.SX(*ca.SX(value).shape))

    def _infeasibility(self, gap: Expr, rows: Rows) -> Expr:
        beyond = rows.values - clip(rows.values, rows.lower, rows.upper)
        return ca.sumsqr(gap / self._scales.state) + ca.sumsqr(beyond)

    def _stage(self, costate: Expr, multipliers: Expr) -> tuple[Stage, list[Expr]]:
        """In a node, and with the node's cost, its rows, their spare and its infeasibility."""
        (interval, cost, gap, rows), (x, u, end) = self._terms(), self._node[:3]
        z, share, count = ca.vertcat(x, u), 1 / self._branches, interval.on_end.values.size1()
        own, final = share * interval.cost.value, share * interval.final.value
        if self.exact:
            size = ca.dot(ca.fabs(costate), self._scales.state) + ca.norm_1(multipliers)
            trusted = size < _TRUSTED * self._scales.cost
            bent = ca.dot(trusted * costate, gap) + ca.sum1(trusted * multipliers * rows.values)
            joint, on_end = ca.hessian(own + bent, z)[0], ca.hessian(bent, end)[0]
            on_end += self._if_last(ca.hessian(final, end)[0])
        else:
            joint = share * interval.cost.gauss_newton(z)
            on_end = self._if_last(share * interval.final.gauss_newton(end))
        lower, upper = (
            ca.vertcat((of_input - u) / self._scales.input, of_rows - rows.values)
            for of_input, of_rows in zip(interval.input_limits, rows[1:3], strict=True)
        )
        stage = Stage(
            ca.jacobian(gap, x),
            ca.jacobian(gap, u),
            gap,
            symmetric(on_end),
            self._if_last(ca.gradient(final, end)),
            ca.SX(u.size1(), 1),
            ca.SX(u.size1(), 1),
            ca.jacobian(rows.values[:count, 0], end),
            lower,
            upper,
            symmetric(joint),
            ca.gradient(own, z),
            ca.jacobian(rows.values[count:, 0], z),
            self._place.value == 0 if self._branches > 1 else None,
        )
        return stage, [cost, rows.values, rows.spare, self._infeasibility(gap, rows)]

    def _set_up(self) -> None:
        self._infeasible.value = self._cost.value = 0
        with self._each() as k:
            m = len(self._scales.input)
            stage, more = self._stage(self._costates[k], self._qp.multipliers[k][m:, 0])
            *parts, cost, rows, spare, infeasible = self._at(k, [*stage[:-1], *more])
            self._qp.set_stage(k, Stage(*parts)._replace(forks=stage.forks))
            self._values[k], self._spare[k] = ca.vertcat(cost, rows), spare
            self._infeasible.value += infeasible
            self._cost.value += ca.fabs(cost)

    def _make_convex(self) -> None:
        """It need only be convex along the active limits, which `_stiffened` then holds."""
        program, qp, convex = self._program, self._qp, self._program.variable()
        of_inputs = 1.0 * (np.arange(qp.damping.size) < len(self._scales.input))
        with program.loop(3 if self.exact else 1) as attempt:
            self._stiffened.value = attempt.value == 1
            with program.loop(self._count) as k:
                active = _ON_ACTIVE * self._stiffened.value * (qp.multipliers[k] != 0) * self.exact
                qp.damping[k] = (
                    self._scales.cost / self._branches * (self._damping.value * of_inputs + active)
                )
            if self.exact:
                with program.when(attempt.value == 2), program.loop(self._count) as k:
                    stage, scale = qp.stage(k), np.append(self._scales.state, self._scales.input)
                    qp.set_hessians(
                        k,
                        convexified(stage.state_hessian, self._scales.state),
                        convexified(stage.joint_hessian, scale),
                    )
                program.leave_if(attempt.value == 2)
                qp.test_convexity(convex)
                program.leave_if(convex.value)

    def _appraise_step(self) -> None:
        """Its size, the infeasibility that it foresees, and the gaps' multipliers."""
        qp, n, m = self._qp, len(self._scales.state), len(self._scales.input)
        carried = self._program.variable(n)
        self._size.value = self._foreseen.value = self.violating.value = carried.value = 0
        with self._each(backwards=True) as k:
            stage, rows = qp.stage(k), qp.linearised_rows(k)
            pull = (qp.multipliers[k] + qp.damping[k] * rows)[m:, 0]
            count, z = stage.limited.size1(), ca.vertcat(qp.state_before(k), qp.inputs[k])
            costate = stage.state_hessian @ qp.states[k] + stage.state_gradient + carried.value
            self._costates[k] = costate = costate + stage.limited.T @ pull[:count, 0]
            joint = (
                stage.joint_hessian @ z
                + stage.joint_gradient
                + stage.joint_limited.T @ pull[count:, 0]
            )
            carried.value = ca.if_else(self._place.value, stage.a.T @ costate + joint[:n], 0)
            beyond = ca.fabs(rows - clip(rows, stage.lower, stage.upper))[m:, 0]
            self._foreseen.value += ca.sumsqr(beyond)
            broken = ca.vertcat(self.violating.value, beyond > self._spare[k] + _VIOLATED)
            # What lies far ahead is solved again before it is flown.
            weight = ca.if_else(self.thorough.value, 1, 1 / (1 + self._place.value))
            # A stiffened limit that lets go has only begun to move.
            held = qp.damping[k] >= _ON_ACTIVE * self._scales.cost / self._branches
            released = self._stiffened.value * ca.mmax(held * (qp.multipliers[k] == 0)) * self.exact
            self._size.value = ca.fmax(
                self._size.value, weight * ca.fmax(ca.norm_inf(rows[:m]), released)
            )
            self.violating.value = ca.mmax(broken)

    def _search_line(self) -> None:
        """Leaves the step's `_length`, which is 0 if no trial is finite, and its infeasibility."""
        program, qp, m = self._program, self._qp, len(self._scales.input)
        rise, infeasible = program.variable(), program.variable()
        self._length.value = 1
        with program.loop(_HALVINGS) as trial:
            rise.value = infeasible.value = 0
            with self._each() as k:
                _, cost, gap, rows = self._terms()
                wanted = [ca.vertcat(cost, rows.values), gap, self._infeasibility(gap, rows)]
                values, gap, more = self._at(k, wanted, self._length.value)
                rise.value += ca.dot(
                    ca.vertcat(1, qp.multipliers[k][m:, 0]), values - self._values[k]
                )
                rise.value += ca.dot(self._costates[k], gap - qp.stage(k).gap)
                infeasible.value += more
            before, length = self._infeasible.value, self._length.value
            merit = rise.value + self._scales.cost * (_penalty(infeasible.value) - _penalty(before))
            promised = before - self._foreseen.value
            nearer = (promised > _CONVERGED**2) * (
                before - infeasible.value > 0.2 * length * promised
            )
            # Where a limit cannot be held, the multipliers are huge and say little.
            credible = (self._foreseen.value < _VIOLATED**2) + (
                infeasible.value < 1.1 * before + 1e-3
            )
            good = (
                (merit < 1e-11 * self._cost.value) * credible
                + nearer
                + (self._size.value < _SLIGHT)
            )
            last = trial.value == _HALVINGS - 1
            done = all_finite(merit) * (good + last + self.quadratic)
            self._length.value = ca.if_else(done, length, (1 - last) * length / 2)
            program.leave_if(done)
        self._infeasible.value = infeasible.value


def _penalty(infeasible: Expr) -> Expr:
    return _PENALTY * infeasible + ca.fmax(infeasible - _FAR_OFF, 0)


def _changeable(hessian: Expr) -> Expr:
    """Symbols in its pattern, with the diagonal of each row that it uses."""
    pattern = ca.DM(hessian.sparsity(), 1).full()
    pattern = ca.sparsify(ca.DM(pattern + np.diag(pattern.any(axis=0)))).sparsity()
    return symmetric(ca.SX.sym("like", pattern))
