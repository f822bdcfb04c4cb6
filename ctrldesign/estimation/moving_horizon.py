"""The moving-horizon estimator: Gauss-Newton steps on the staged QP, within the states' limits.

    minimise  |s_0 - mean|^2 / covariance + sum_k |w_k|^2 + |(y_k - h(s_k)) / noise|^2

The arrival cost is an extended Kalman filter on the readings that leave the window, linearised at
the window's own first state. On a linear plant with no active limit, the whole is the Kalman filter.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.estimation.filter import Filter, Reading, Rest
from ctrldesign.estimation.joint_model import JointModel
from ctrldesign.solvers.riccati_sweep import Stage
from ctrldesign.solvers.staged_qp import Accuracy, StagedQp
from ctrldesign.symbolic.algebra import clip, symmetric
from ctrldesign.symbolic.layout import Layout
from ctrldesign.symbolic.loops import all_finite
from ctrldesign.symbolic.program.builder import Program, Variable
from ctrldesign.symbolic.program.embedded import Embedded

_PASSES = 4  # of the active-set method, before the interior-point method takes over
_QP_ITERATIONS = 30
_ACCURACY = Accuracy(first_gap=1e2, last_gap=1e-8, stiffness=1e9)
_CONVERGED = 0.01  # a step, in standard deviations of the estimate


class Memory(NamedTuple):
    estimate: Expr
    failed: Expr
    count: Expr
    mean: Expr  # this and the next are of the window's first state, before its reading
    covariance: Expr
    states: Expr
    measurements: Expr
    usable: Expr
    inputs: Expr  # each led to the state of its place


class MovingHorizon:
    def __init__(self, model: JointModel, numbers: Designed, window: int, iterations: int) -> None:
        self._model, self._numbers, self._window = model, numbers, window
        self._program = program = Program()
        n, plant = model.size, model.plant
        p = len(plant.output_names)
        m = model.moved.numel_in(1)  # the inputs in all parts of a sample
        square = symmetric(ca.SX.sym("like", n, n))
        self._kept = Memory(
            *map(program.variable, (n, 1, 1, n, square)),
            *(program.table(window, size) for size in (n, p, 1, m)),
        )
        self._reading = Reading(*map(program.variable, (p, 1, m)))
        self._root = program.variable(ca.tril(ca.SX.sym("like", n, n)))
        self._limits = np.full((2, n), np.inf) * [[-1], [1]]
        self._limits[:, : len(plant.states)] = plant.state_limits
        like = self._stage(program.variable())
        program.flush()
        self._qp = StagedQp(
            program,
            "window",
            like,
            np.ones(n),
            window,
            self._kept.count,
            passes=_PASSES,
            iterations=_QP_ITERATIONS,
        )
        with program.procedure("moving_horizon"):
            self._slide()
            self._append()
            self._solve(iterations)
        self._node = Embedded(program, "moving_horizon", [*self._kept, *self._reading])
        self._layout = Layout(Memory(*(each.count * each.size for each in self._kept)))

    def filter(self) -> Filter:
        places, numbers = self._layout.places, self._numbers
        return Filter(
            "state estimator",
            self._model.step,
            self._model.gives,
            self._memory(numbers["estimator_first"], np.diag(numbers["estimator_deviation"] ** 2)),
            self._model.channels,
            passive=[places.failed, places.count, places.covariance, places.states, places.usable],
            resting=self._resting,
            advance=self._advance,
            symbol=ca.MX,
            forecaster=self._model.forecast,
        )

    def _memory(self, mean: Array, covariance: Array) -> Array:
        memory = np.zeros(self._layout.size)
        parts = self._layout.columns(memory)
        parts.estimate[:] = parts.mean[:] = mean
        # A symmetric table holds each entry where it first comes, column by column.
        parts.covariance[:] = covariance[np.triu_indices(len(mean))]
        return memory

    def _resting(self, rest: Rest) -> Array:
        joint = self._model.joined(rest.state, rest.parameters)
        memory = self._memory(joint, self._model.settled(self._numbers, rest)[0])
        parts, y = self._layout.columns(memory), self._model.seen(joint)[0].full().ravel()
        parts.count[:], parts.usable[:] = self._window, 1
        for place, row in [
            (parts.states, joint),
            (parts.measurements, y),
            (parts.inputs, np.resize(rest.command, self._model.moved.numel_in(1))),
        ]:
            place[:] = np.tile(row, self._window)
        return memory

    def _advance(self, memory: Expr, reading: Reading) -> Expr:
        """If anything is no longer finite, it starts again from its first guess."""
        found = ca.vertcat(
            *self._node.results([*self._layout.unpack(memory), *reading], self._kept)
        )
        afresh = self.filter().memory
        afresh[self._layout.places.failed] = 1
        return ca.if_else(all_finite(found), found, afresh)

    def _by_part(self, inputs: Expr) -> Expr:
        return ca.reshape(inputs, self._model.moved.size_in(1))

    def _slide(self) -> None:
        kept, model, program = self._kept, self._model, self._program
        with program.when(kept.count.value >= self._window):
            first, before = kept.states[0], (kept.mean.value, kept.covariance.value)
            after = model.corrected(self._numbers, *before, kept.measurements[0], first)
            mean, covariance = (
                ca.if_else(kept.usable[0], *pair) for pair in zip(after, before, strict=True)
            )
            kept.mean.value, kept.covariance.value = model.predicted(
                self._numbers, mean, symmetric(covariance), self._by_part(kept.inputs[1]), first
            )
            kept.count.value = self._window - 1
            with program.loop(self._window - 1) as k:
                for table in (kept.states, kept.measurements, kept.usable, kept.inputs):
                    table[k] = table[k + 1]

    def _append(self) -> None:
        kept, (y, usable, delivered) = self._kept, self._reading
        after = self._model.moved(kept.states[kept.count + (-1)], self._by_part(delivered.value))[0]
        kept.states[kept.count] = clip(
            ca.if_else(kept.count.value, after, kept.mean.value), *self._limits
        )
        kept.measurements[kept.count] = ca.if_else(usable.value, y.value, 0)
        kept.usable[kept.count], kept.inputs[kept.count] = usable.value, delivered.value
        covariance = kept.covariance.value
        pivots, upper, _ = ca.ldl(covariance + ca.diag(1e-12 * ca.diag(covariance) + 1e-300), False)
        self._root.value = (ca.triu(upper) + ca.SX.eye(len(self._limits.T))).T @ ca.diag(
            ca.sqrt(ca.fmax(pivots, 0))
        )
        self._program.flush()
        kept.count.value += 1

    def _stage(self, k: Variable) -> Stage:
        """The first stage leads from nothing to the window's first state."""
        kept, numbers, n = self._kept, self._numbers, self._model.size
        later, state, spread = k.value > 0, kept.states[k], numbers["estimator_spread"]
        after, a = self._model.moved(kept.states[k + (-1)], self._by_part(kept.inputs[k]))
        expected, c = self._model.seen(state)
        weighted = kept.usable[k] * c.T @ ca.diag(ca.SX(numbers["estimator_noise"] ** -2.0))
        limited = np.flatnonzero(np.isfinite(self._limits).any(axis=0)).tolist()
        lower, upper = (
            ca.vertcat(np.full(n, side), ((limit - state) / spread)[limited, 0])
            for side, limit in zip((-np.inf, np.inf), self._limits, strict=True)
        )
        return Stage(
            ca.if_else(later, a, ca.SX(n, n)),
            ca.if_else(later, ca.sparsify(ca.SX(numbers["estimator_process"])), self._root.value),
            ca.if_else(later, after, kept.mean.value) - state,
            symmetric(weighted @ c),
            weighted @ (expected - kept.measurements[k]),
            ca.SX.ones(n),
            ca.SX(n, 1),
            ca.sparsify(ca.SX(np.diag(1 / spread)[limited, :])),
            lower,
            upper,
        )

    def _solve(self, iterations: int) -> None:
        kept, program, qp, size = self._kept, self._program, self._qp, self._program.variable()
        qp.start.value = qp.final_hessian.value = qp.final_gradient.value = 0
        qp.accuracy.value = np.array(_ACCURACY)
        with program.loop(iterations):
            with program.loop(self._window, kept.count) as k:
                qp.set_stage(k, self._stage(k))
            program.call(qp.solve)
            size.value = 0
            with program.loop(self._window, kept.count) as k:
                moved = kept.states[k] + qp.states[k]
                # Clipping would hide what is not a number.
                kept.states[k] = ca.if_else(all_finite(moved), clip(moved, *self._limits), moved)
                size.value = ca.fmax(
                    size.value, ca.norm_inf(qp.states[k] / self._numbers["estimator_spread"])
                )
            program.leave_if(size.value < _CONVERGED)
        kept.estimate.value, kept.failed.value = kept.states[kept.count + (-1)], 1 - qp.solved.value
