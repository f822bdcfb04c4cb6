"""Nonlinear optimal control, taken as the discrete state-dependent Riccati equation."""

from __future__ import annotations

from typing import Literal

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.evidence import Channel, Evidence
from ctrldesign.methods.base.law import Law, LawInput, LawOutput
from ctrldesign.methods.base.method import Design, Method
from ctrldesign.methods.base.tracking import SETTLING
from ctrldesign.methods.base.weights import Weights, quadratic_cost
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE_ERROR, RIGID, TURN
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.algebra import riccati_doubling, solve_definite
from ctrldesign.symbolic.integrators import runge_kutta
from ctrldesign.symbolic.layout import split
from ctrldesign.symbolic.loops import scalar
from ctrldesign.synthesis.discrete import doublings_for

_CONVERGED = 1e-4
_LEAST_SCALAR_PART = 0.1  # at half a turn the true factorisation loses control of the error's axis


class Noc(Method):
    """Each sample: write the dynamics as x' = A(x) x + B u, and solve that Riccati equation."""

    method: Literal["noc"] = "noc"
    weights: Weights | None = None
    """The stage cost. By default, the one that `nmpc` takes with the same guidance."""

    def design(self, plant: Plant) -> Design:
        cost = quadratic_cost(plant, self, self.weights)
        note = (
            "The state-dependent Riccati equation is solved each sample by doubling, and the torque "
            "is clipped. Where it has no stabilising solution, as on two wheels at rest, the cost "
            f"over {2 ** self._doublings(cost.numbers)} samples stands in."
        )
        return Design(cost.numbers, Evidence([note]) + cost.evidence)

    def _doublings(self, numbers: Designed) -> int:
        return doublings_for(4 * SETTLING / float(numbers["bandwidth"]) / self.sample_time)

    def law(self, plant: Plant, numbers: Designed) -> Law:
        model = as_spacecraft(plant).model
        state_weights, input_weights = numbers["state_weights"], numbers["input_weights"]
        size = len(state_weights) if state_weights[RIGID:].any() else RIGID
        inverse_inertia = np.linalg.inv(model.vehicle.inertia)
        effect = model.jacobians()[1][:size]

        def factorised(state: Expr, reference: Expr, health: Expr) -> list[Expr]:
            state = model.geometry.aligned(state, reference)
            turn = rotations.relative(state[ATTITUDE], reference[ATTITUDE])
            a = ca.SX(size, size)
            vector, scalar_part = split(turn, [3, 1])
            scalar_part = ca.fmax(scalar_part, _LEAST_SCALAR_PART)
            a[TURN, RATE_ERROR] = scalar_part * ca.DM.eye(3) + ca.skew(vector)
            a[RATE_ERROR, RATE_ERROR] = inverse_inertia @ ca.skew(model.momentum(state))
            forced = ca.horzcat(ca.SX(size, size), effect @ ca.diag(health))
            start = ca.SX(np.eye(size, forced.size2()))
            both = runge_kutta(lambda x: a @ x + forced, start, self.sample_time)
            a, b = both[:, :size], both[:, size:]
            gramian = b @ np.diag(1 / input_weights) @ b.T
            problem = ca.horzcat(
                a, gramian, plant.targets.without_free_turn(np.diag(state_weights[:size]))
            )
            return [problem, b, a @ model.difference(state, reference)[:size]]

        def feedback(cost: Expr, b: Expr, drifted: Expr) -> list[Expr]:
            return [solve_definite(np.diag(input_weights) + b.T @ cost @ b, b.T @ cost @ drifted)]

        def step(_: Expr, now: LawInput) -> LawOutput:
            problem, b, drifted = scalar(factorised, now.state, now.reference.states, now.health)
            cost, change = riccati_doubling(size, self._doublings(numbers))(problem)
            command = now.reference.commands - scalar(feedback, cost, b, drifted)[0]
            return LawOutput(command, signals=change > _CONVERGED)

        return Law(
            step,
            channels=[Channel("finite_horizon", "", [""], plotted=False)],
            settling_time=SETTLING / float(numbers["bandwidth"]),
            remarks=_remarks,
            regulates_momentum=size > RIGID,
            symbol=ca.MX,
            allocates=True,
        )


def _remarks(_: Array, signals: Array) -> list[str]:
    if not signals.any():
        return []
    return ["The Riccati equation had no stabilising solution, so a finite horizon stood in."]
