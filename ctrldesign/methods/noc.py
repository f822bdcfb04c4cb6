"""Nonlinear optimal control, taken as the discrete state-dependent Riccati equation."""

from __future__ import annotations

from typing import Annotated, Literal

import casadi as ca
import numpy as np
from pydantic import Field

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.errors import SpecError
from ctrldesign.estimation import stray_momentum
from ctrldesign.evidence import Channel, Evidence
from ctrldesign.methods.base.grid import check_growth, steps_of_a_node, whole_samples
from ctrldesign.methods.base.law import Law, LawInput, LawOutput
from ctrldesign.methods.base.method import Design, Method
from ctrldesign.methods.base.tracking import MOMENTUM_CORRECTION, SETTLING, Tracker
from ctrldesign.methods.base.weights import Weights, quadratic_cost
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.allocation import missing_torques
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE_ERROR, RIGID, TURN
from ctrldesign.spec import limits
from ctrldesign.spec.quantities import Count, Duration, Positive
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.algebra import clip, riccati_doubling, solve_definite, symmetric
from ctrldesign.symbolic.integrators import runge_kutta
from ctrldesign.symbolic.layout import split
from ctrldesign.symbolic.loops import repeated, scalar
from ctrldesign.synthesis.discrete import doublings_for

_CONVERGED = 1e-4
_LEAST_SCALAR_PART = 0.1  # at half a turn the true factorisation loses control of the error's axis


class Noc(Method):
    """It solves the Riccati equation of x' = A(x) x + B u in each sample."""

    method: Literal["noc"] = "noc"
    weights: Weights | None = None
    """By default, those of `nmpc` with the same guidance."""
    horizon: Annotated[Count, Field(le=limits.HORIZON)] | None = None
    """Nodes of the Riccati recursion, from the stage cost on the last. By default, infinite."""
    prediction_step: Duration | None = None
    """Between nodes, in whole samples. By default, one."""
    weight_growth: Positive | None = None
    """As in `nmpc`. By default, 1."""

    def check(self, plant: Plant) -> None:
        super().check(plant)
        for key in ("prediction_step", "weight_growth"):
            if getattr(self, key) and not self.horizon:
                raise SpecError(
                    "this needs a finite horizon. Also give one, such as horizon = 30.", key
                )
        whole_samples(self._step, self.sample_time, plant.time_unit)
        check_growth(self.weight_growth or 1.0, self.horizon or 1)

    @property
    def _step(self) -> float:
        return self.prediction_step or self.sample_time

    def design(self, plant: Plant) -> Design:
        cost = quadratic_cost(plant, self, self.weights)
        if self.horizon:
            note = (
                f"Each sample the model is frozen at the present state, and Riccati's recursion runs over "
                f"{self.horizon} nodes of {self._step:g} s. The state's weights grow by "
                f"{self.weight_growth or 1:g} from each to the next, and the torque is clipped."
            )
            marks = {} if self.guidance.plans else stray_momentum.design(plant, self.sample_time)
            return Design({**cost.numbers, **marks}, Evidence([note]) + cost.evidence)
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
        # Rods and thrusters give the torque about an axis that has no wheel at all.
        missing, count = missing_torques(model.vehicle), plant.actuator_count
        _, of_commands, of_torque, _ = model.jacobians()
        effect = np.hstack([of_commands, of_torque @ missing])[:size]
        full_cost = np.mean(input_weights * model.input_scale**2)
        input_weights = np.append(input_weights, np.full(missing.shape[1], full_cost))
        steps = steps_of_a_node(model, self._step, self.sample_time)

        tracker = None
        if self.horizon and self.guidance.plans and plant.actuation.wheel_count:
            tracker = Tracker(plant, self.sample_time, numbers)

        def believed(now: LawInput) -> list[Expr]:
            """Over a long horizon, an error in the inertia would look like a drift."""
            return [tracker.state_to_track(now) if tracker else now.state]

        def cheapened(state: Expr, now: LawInput) -> list[Expr]:
            """A factor on each input. The weights suit a slew, and a weak stand-in would then leave a
            large steady error. So its weight falls with the error, at most to that of a sound wheel."""
            reference = now.reference.states
            error = model.difference(model.geometry.aligned(state, reference), reference)[:RIGID]
            error_cost = ca.bilin(
                plant.targets.without_free_turn(np.diag(state_weights[:RIGID])), error
            )
            in_full = ca.sqrt(full_cost / (error_cost + 1e-30))
            most = ca.if_else(now.health > now.wheel_health, 1 / now.health, 1)
            most = ca.vertcat(most, model.input_scale.min() / np.linalg.norm(missing, axis=0))
            return [clip(in_full, 1, ca.fmax(most, 1))]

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
            both = runge_kutta(lambda x: a @ x + forced, start, self._step, steps)
            a, b = both[:, :size], both[:, size:]
            gramian = b @ np.diag(1 / input_weights) @ b.T
            problem = ca.horzcat(
                a, gramian, plant.targets.without_free_turn(np.diag(state_weights[:size]))
            )
            return [problem, b, a @ model.difference(state, reference)[:size]]

        def feedback(cost: Expr, b: Expr, drifted: Expr) -> list[Expr]:
            return [solve_definite(np.diag(input_weights) + b.T @ cost @ b, b.T @ cost @ drifted)]

        def step(_: Expr, now: LawInput) -> LawOutput:
            (state,) = scalar(believed, now)
            health, factors = ca.vertcat(now.health, np.ones(missing.shape[1])), 1
            if self.takes_stand_ins(plant):
                (factors,) = scalar(cheapened, state, now)
            problem, b, drifted = scalar(factorised, state, now.reference.states, factors * health)
            if self.horizon:
                cost, change = (
                    _after_first_node(problem, self.horizon, self.weight_growth or 1.0),
                    0,
                )
            else:
                cost, change = riccati_doubling(size, self._doublings(numbers))(problem)
            inputs = factors * scalar(feedback, cost, b, drifted)[0]
            effort = -missing @ inputs[count:] if missing.size else ca.DM(0, 1)
            command = now.reference.commands - inputs[:count]
            return LawOutput(command, signals=change > _CONVERGED, effort=effort)

        return Law(
            step,
            channels=[Channel("finite_horizon", "", [""], plotted=False)],
            settling_time=SETTLING / float(numbers["bandwidth"]),
            remarks=_remarks,
            regulates_momentum=size > RIGID,
            symbol=ca.MX,
            allocates=True,
            adds=[MOMENTUM_CORRECTION] if tracker else [],
        )


def _after_first_node(problem: Expr, horizon: int, growth: float) -> Expr:
    """The cost-to-go there, from [A, G, Q] with G = B inv(R) B'. Node k has the weights growth^k Q.

    Each step back is P <- Q_k + A' P inv(I + G P) A.
    """
    size = problem.size1()
    carried, given = ca.SX.sym("carried", size, 2 * size), ca.SX.sym("given", size, 2 * size)
    (cost, weights), (a, gramian) = ca.horzsplit(carried, size), ca.horzsplit(given, size)
    cost, weights = symmetric(cost), symmetric(weights) / growth
    earlier = weights + a.T @ cost @ ca.solve(np.eye(size) + symmetric(gramian) @ cost, a)
    back = ca.Function("node_back", [carried, given], [ca.horzcat(symmetric(earlier), weights)])
    last = growth**horizon * problem[:, 2 * size :]
    if horizon == 1:
        return last
    return repeated(back, horizon - 1)(ca.horzcat(last, last), problem[:, : 2 * size])[:, :size]


def _remarks(_: Array, signals: Array) -> list[str]:
    if not signals.any():
        return []
    return ["The Riccati equation had no stabilising solution, so a finite horizon stood in."]
