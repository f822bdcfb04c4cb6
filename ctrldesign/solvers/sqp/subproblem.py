"""The quadratic programme of one iteration, and what its solution says of the step.

A sum of squares takes the Gauss-Newton Hessian. Any other cost takes that of the Lagrangian, as it is
if a Riccati sweep shows the problem to be convex, and otherwise made convex stage by stage.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.solvers.riccati_sweep import Stage
from ctrldesign.solvers.sqp.iterate import Iterate, Terms
from ctrldesign.solvers.sqp.problem import VIOLATED, Search
from ctrldesign.solvers.staged_qp import Accuracy, StagedQp
from ctrldesign.symbolic.algebra import clip, convexified, symmetric
from ctrldesign.symbolic.program.builder import Variable

_PASSES = {Search.NONE: 3, Search.STRAIGHT: 5, Search.SIMULATED: 3}  # of the QP's active set
_QP_ITERATIONS = 30  # of the interior-point method, which follows if the active set's passes fail
# These are in units of `Scales.cost`. Multipliers fall quickly and rise slowly, so they start high.
_ACCURACY = Accuracy(first_gap=1e3, last_gap=1e-7, stiffness=1e9)
_TRUSTED = 1e4  # larger multipliers come from a limit that cannot be held
_ON_ACTIVE = 1e3  # a curvature that changes no solution for as long as the limit stays active


class Subproblem:
    """For a line search it can be damped, and it keeps what the search needs."""

    def __init__(self, iterate: Iterate, search: Search) -> None:
        appraised = search is not Search.NONE
        program, problem, rows = iterate.program, iterate.problem, iterate.row_count
        self._program, self._iterate, self._scales = program, iterate, problem.scales
        self._appraised, self._m = appraised, len(problem.scales.input)
        n, count = problem.coordinates.size, iterate.count
        terms = iterate.terms()
        like = self._stage(terms, ca.SX.sym("costate", n), ca.SX.sym("multiplier", rows))
        if iterate.exact:
            like = like._replace(
                state_hessian=_changeable(like.state_hessian),
                joint_hessian=_changeable(like.joint_hessian),
            )
        self._spare = program.table(count, terms.rows.spare)
        kept = count if appraised else 0
        self.costates = program.table(kept, n)
        self.costs, self.rows = program.table(kept), program.table(kept, rows)
        self.final_cost, self.cost_size = program.variable(), program.variable()
        # Sums of squares: of what lies beyond the limits, and of that and the gaps.
        self.beyond, self.infeasible = program.variable(), program.variable()
        # Of the step: its size in the inputs, d' H d, and the infeasibility that it foresees.
        self.size, self.curvature, self.foreseen = (program.variable() for _ in range(3))
        self.violating, self._stiffened = program.variable(), program.variable()
        program.flush()
        self.qp = StagedQp(
            program,
            "qp",
            like,
            problem.scales.input,
            count,
            passes=_PASSES[search],
            iterations=_QP_ITERATIONS,
            damped=appraised,
        )

    def multipliers(self, k: Variable) -> Expr:
        """Of the rows, without those of the inputs."""
        return self.qp.multipliers[k][self._m :, 0]

    def set_up(self) -> None:
        iterate, qp = self._iterate, self.qp
        qp.start.value = iterate.problem.coordinates.between(
            iterate.start.value, iterate.first.value
        )
        accuracy = _ACCURACY._replace(stiffness=_ACCURACY.stiffness * self._scales.pressure())
        qp.accuracy.value = self._scales.cost() * ca.vertcat(*accuracy)
        self.beyond.value = self.infeasible.value = self.cost_size.value = 0
        with iterate.each() as k:
            terms, point = iterate.terms(), iterate.point(k)
            duals = [self.costates[k], self.multipliers(k)] if iterate.exact else [0, 0]
            *parts, forks = self._stage(terms, *duals)
            more = [terms.rows.spare, terms.cost, terms.rows.values]
            more += [iterate.infeasibility(gap, terms.rows) for gap in (0, terms.gap)]
            *parts, spare, cost, rows, beyond, infeasible = iterate.at(point, [*parts, *more])
            self._spare[k] = spare
            qp.set_stage(k, Stage(*parts)._replace(forks=forks))
            if self._appraised:
                self.costs[k], self.rows[k] = cost, rows
                self.beyond.value += beyond
                self.infeasible.value += infeasible
                self.cost_size.value += ca.fabs(cost)
        self._set_final()

    def _set_final(self) -> None:
        iterate, qp = self._iterate, self.qp
        last = iterate.states[iterate.count - 1]
        qp.final_hessian.value = qp.final_gradient.value = 0
        if not iterate.final_in_stage:
            derivatives = iterate.terms().interval.final.derivatives(self._in_end)
            qp.final_gradient.value, qp.final_hessian.value = ca.substitute(
                list(derivatives), [iterate.node.end], [last]
            )
        if self._appraised:
            self.final_cost.value = iterate.final_cost(last)
            self.cost_size.value += ca.fabs(self.final_cost.value)

    def _in_start(self, value: Expr) -> Expr:
        """The Jacobian in the node's state and input."""
        node, coordinates = self._iterate.node, self._iterate.problem.coordinates
        return ca.horzcat(coordinates.jacobian(value, node.state), ca.jacobian(value, node.input))

    def _in_end(self, value: Expr) -> Expr:
        return self._iterate.problem.coordinates.jacobian(value, self._iterate.node.end)

    def _stage(self, terms: Terms, costate: Expr, multipliers: Expr) -> Stage:
        iterate, (interval, _, gap, rows) = self._iterate, terms
        problem, node, m = iterate.problem, iterate.node, self._m
        n = problem.coordinates.size
        own, final = (each.scaled(1 / problem.branches) for each in (interval.cost, interval.final))
        gradient, joint = own.derivatives(self._in_start)
        end_gradient, on_end = ca.SX(n, 1), ca.SX(n, n)
        if iterate.final_in_stage:
            end_gradient, on_end = map(iterate.if_last, final.derivatives(self._in_end))
        if iterate.exact:
            size = ca.dot(ca.fabs(costate), self._scales.state) + ca.norm_1(multipliers)
            bent = ca.dot(costate, gap) + ca.sum1(multipliers * rows.values)
            bent = ca.if_else(size < _TRUSTED * self._scales.cost(), bent, 0)
            joint = ca.hessian(own.value + bent, ca.vertcat(node.state, node.input))[0]
            on_end = ca.hessian(bent, node.end)[0]
            on_end += iterate.if_last(ca.hessian(ca.SX(final.value), node.end)[0])
        lower, upper = (
            ca.vertcat((of_input - node.input) / self._scales.input, of_rows - rows.values)
            for of_input, of_rows in zip(
                interval.input_limits, (rows.lower, rows.upper), strict=True
            )
        )
        a, b = ca.horzsplit(self._in_start(gap), [0, n, n + m])
        return Stage(
            a=a,
            b=b,
            gap=gap,
            state_hessian=symmetric(on_end),
            state_gradient=end_gradient,
            input_hessian=ca.SX(m, 1),
            input_gradient=ca.SX(m, 1),
            limited=self._in_end(ca.SX(interval.on_end.values)),
            lower=lower,
            upper=upper,
            joint_hessian=symmetric(joint),
            joint_gradient=gradient,
            joint_limited=self._in_start(ca.SX(interval.on_start.values)),
            forks=iterate.place.value == 0 if problem.branches > 1 else None,
        )

    def make_convex(self, damping: Variable) -> None:
        """It need only be convex along the active limits, which are then held by a stiff spring."""
        program, qp, iterate = self._program, self.qp, self._iterate
        of_inputs = np.repeat([1.0, 0.0], [self._m, iterate.row_count])
        convex = program.variable()
        with program.loop(3 if iterate.exact else 1) as attempt:
            self._stiffened.value = attempt.value == 1
            with program.loop(iterate.count) as k:
                added = damping.value * of_inputs
                if iterate.exact:
                    held = ca.logic_and(self._stiffened.value, qp.multipliers[k] != 0)
                    added += ca.if_else(held, _ON_ACTIVE, 0)
                qp.damping[k] = self._branch_cost() * added
            if iterate.exact:
                with program.when(attempt.value == 2), program.loop(iterate.count) as k:
                    stage, scale = qp.stage(k), np.append(self._scales.state, self._scales.input)
                    qp.set_hessians(
                        k,
                        convexified(stage.state_hessian, self._scales.state),
                        convexified(stage.joint_hessian, scale),
                    )
                program.leave_if(attempt.value == 2)
                qp.test_convexity(convex)
                program.leave_if(convex.value)

    def _branch_cost(self) -> Expr:
        return self._scales.cost() / self._iterate.problem.branches

    def note_violation(self, k: Variable) -> Expr:
        """Sets `violating` if the step breaks a limit of this stage, and says by how much each."""
        stage, rows = self.qp.stage(k), self.qp.linearised_rows(k)
        beyond = ca.fabs(rows - clip(rows, stage.lower, stage.upper))[self._m :, 0]
        broken = beyond > self._spare[k] + VIOLATED
        self.violating.value = ca.mmax(ca.vertcat(self.violating.value, broken))
        return beyond

    def appraise(self, thorough: Variable) -> None:
        """The step's figures, and the gaps' multipliers."""
        iterate, qp, m = self._iterate, self.qp, self._m
        n, last = iterate.problem.coordinates.size, qp.states[iterate.count - 1]
        carried = self._program.variable(n)
        carried.value = qp.final_hessian.value @ last + qp.final_gradient.value
        self.curvature.value = ca.bilin(qp.final_hessian.value, last, last)
        self.size.value = self.foreseen.value = self.violating.value = 0
        with iterate.each(backwards=True) as k:
            stage, rows = qp.stage(k), qp.linearised_rows(k)
            pull = (qp.multipliers[k] + qp.damping[k] * rows)[m:, 0]
            count = stage.limited.size1()
            step, end_step = ca.vertcat(qp.state_before(k), qp.inputs[k]), qp.states[k]
            bent, end_bent = stage.joint_hessian @ step, stage.state_hessian @ end_step
            costate = end_bent + stage.state_gradient + carried.value
            self.costates[k] = costate = costate + stage.limited.T @ pull[:count, 0]
            joint = bent + stage.joint_gradient + stage.joint_limited.T @ pull[count:, 0]
            carried.value = ca.if_else(iterate.place.value, stage.a.T @ costate + joint[:n], 0)
            self.curvature.value += ca.dot(step, bent) + ca.dot(end_step, end_bent)
            self.foreseen.value += ca.sumsqr(self.note_violation(k))
            size = ca.norm_inf(rows[:m])
            if iterate.exact:  # a stiffened limit that lets go has only begun to move
                held = qp.damping[k] >= _ON_ACTIVE * self._branch_cost()
                released = ca.mmax(ca.logic_and(held, qp.multipliers[k] == 0))
                size = ca.fmax(
                    size, ca.if_else(ca.logic_and(self._stiffened.value, released), 1, 0)
                )
            # What lies far ahead is solved again before it is flown.
            weight = ca.if_else(thorough.value, 1, 1 / (1 + iterate.place.value))
            self.size.value = ca.fmax(self.size.value, weight * size)


def _changeable(hessian: Expr) -> Expr:
    """Symbols in its pattern, with the diagonal of each row that it uses."""
    pattern = ca.DM(hessian.sparsity(), 1).full()
    pattern = ca.sparsify(ca.DM(pattern + np.diag(pattern.any(axis=0)))).sparsity()
    return symmetric(ca.SX.sym("like", pattern))
