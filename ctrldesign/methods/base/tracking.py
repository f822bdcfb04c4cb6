"""What `nmpc` and `time_optimal` share: the sampled model, and LQ feedback along a plan."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Literal

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.evidence import AddedStage
from ctrldesign.guidance.on_board.feedback import HOLD
from ctrldesign.guidance.on_board.numbers import Feedback
from ctrldesign.guidance.plan import LoopGains, Plan
from ctrldesign.methods.base.law import LawInput, Reference
from ctrldesign.methods.base.method import Design, Method
from ctrldesign.methods.base.weights import Weights, as_matrix, lq_problem, quadratic_cost
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE, RIGID
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.algebra import least_squares, riccati_step
from ctrldesign.symbolic.calls import over_rows
from ctrldesign.synthesis.discrete import cost_to_go, samples_to_converge

SETTLING = 8  # time constants of the loop
_RESET = 6  # the integral action's time constant, in those of the loop
LOAD_CANCELLING = AddedStage(
    "integral action",
    "The steady load, where an observer estimates one, is cancelled, so that it leaves no error.",
)
_DRIFTING_BIAS = AddedStage(
    "integral action",
    "Once a plan has ended, a bias on the commands drifts towards what the feedback sends, so that "
    "a steady load leaves no error.",
)
MOMENTUM_CORRECTION = AddedStage(
    "momentum correction",
    "Along a plan on fewer than three axes, the law takes the total momentum to be the plan's. An "
    "error in the inertia would otherwise look like a drift.",
)


def tracking_cost(plant: Plant, method: Method, weights: Weights | None) -> Design:
    """`quadratic_cost`, with the horizon over which its Riccati equation converges."""
    cost = quadratic_cost(plant, method, weights)
    a, b, q, r = lq_problem(plant, method.sample_time, cost.numbers)
    kept = slice(RIGID if plant.actuation.wheel_count else None)  # the total momentum never settles
    samples = samples_to_converge(a[kept, kept], b[kept], q[kept, kept], r)
    numbers = {**cost.numbers, "riccati_samples": np.array(samples)}
    if plant.defaults.observes_load_along_plans or not method.guidance.plans:
        numbers["load_told"] = np.array(1.0)
    return Design(numbers, cost.evidence)


def jacobians_of_step(
    model: Plant, state: ca.SX, command: ca.SX, following: Expr, near: Expr
) -> tuple[Expr, Expr]:
    """A and B in the model's deviations: from `state` before the step, and from `near` after it."""
    nudge, end = ca.SX.sym("nudge", len(model.deviations)), ca.SX.sym("end", state.size1())
    entering = ca.substitute(ca.jacobian(model.displaced(state, nudge), nudge), nudge, 0)
    leaving = ca.substitute(ca.jacobian(model.difference(end, near), end), end, near)
    a, b = (leaving @ ca.jacobian(following, each) for each in (state, command))
    return a @ entering, b


class Tracker:
    def __init__(self, plant: Plant, sample_time: float, numbers: Designed) -> None:
        self.model, self.sample_time = plant.model, sample_time
        self.state_weights, self.input_weights = (
            plant.targets.without_free_turn(as_matrix(numbers["state_weights"])),
            numbers["input_weights"],
        )
        self.is_told_the_load = "load_told" in numbers
        self._on_board = "on_board" in numbers
        self.holds = "holding" in numbers
        self.regulates_momentum = bool(
            plant.actuation.wheel_count and self.state_weights[RIGID:].any()
        )
        self._bandwidth = float(numbers["bandwidth"])
        self._reset = min(self._bandwidth * sample_time / _RESET, 0.1)
        self.settling_time = SETTLING / self._bandwidth
        self.riccati_samples = max(
            self.settling_time / sample_time, float(numbers.get("riccati_samples", 0))
        )
        model = self.model
        state, after = (ca.SX.sym(name, len(model.states)) for name in ("x", "next"))
        command, health = ca.SX.sym("u", len(model.inputs)), ca.SX.sym("health", len(model.inputs))
        following = model.sampled(state, health * command, sample_time)
        self.predict = ca.Function("predict", [state, command, health], [following])
        jacobians = jacobians_of_step(model, state, command, following, after)
        arguments = [state, command, after, health]
        self.linearised = ca.Function("linearised", arguments, list(jacobians), {"cse": True})

    @property
    def adds(self) -> list[AddedStage]:
        """What `next_bias` and `state_to_track` add to a law that follows a plan."""
        integral = LOAD_CANCELLING if self.is_told_the_load else _DRIFTING_BIAS
        return [MOMENTUM_CORRECTION, integral] if self.model.actuation.wheel_count else [integral]

    def feedback(self, needs: Literal["cost", "gain"]) -> Feedback:
        return Feedback(needs, self.state_weights, self.input_weights, self.riccati_samples)

    def along(self, plan: Plan, health: Array) -> Iterator[tuple[Array, Array]]:
        """The cost-to-go and the gain for each row of a plan, from the last row to the first."""
        count, size = len(plan.states), len(self.state_weights)
        following = np.vstack([plan.states[1:], plan.states[-1]])
        a, b = (
            each.full().reshape(size, count, -1).swapaxes(0, 1)
            for each in self.linearised.map(count)(
                plan.states.T, plan.commands.T, following.T, health
            )
        )
        q, r = self.state_weights, as_matrix(self.input_weights)
        samples = self.riccati_samples
        yield riccati_step(a[-1], b[-1], q, r, cost_to_go(a[-1], b[-1], q, r, samples))
        cost = cost_to_go(a[-1], b[-1], q, r, HOLD * samples)
        for k in reversed(range(count - 1)):
            cost, gain = riccati_step(a[k], b[k], q, r, cost)
            yield cost, gain

    def loop_gains(self, plan: Plan, health: Array) -> LoopGains:
        """The gains of `along`, on the state as it is before `state_to_track`."""
        gains = np.array([gain for _, gain in self.along(plan, health)])[::-1]
        count, _, size = gains.shape
        moving = np.arange(count)[:, None] < count - 1
        seen = over_rows(self._tracked_jacobian, plan.states, moving, health)
        return LoopGains(gains @ seen.reshape(count, size, size), self._reset, self.settling_time)

    @cached_property
    def _tracked_jacobian(self) -> ca.Function:
        model, symbol = self.model, ca.SX.sym
        planned, nudge = symbol("planned", len(model.states)), symbol("e", len(model.deviations))
        moving, health = symbol("moving"), symbol("health", len(model.inputs))
        state, reference = model.displaced(planned, nudge), Reference(planned, 0, moving, 0)
        now = LawInput(state, state, 0, health, 0, 0, reference)
        jacobian = ca.jacobian(model.difference(self.state_to_track(now), planned), nudge)
        jacobian = ca.substitute(jacobian, nudge, ca.DM.zeros(nudge.shape))
        return ca.Function("tracked", [planned, moving, health], [ca.densify(jacobian.T)])

    def state_to_track(self, now: LawInput) -> Expr:
        """The state, with the plan's total momentum if fewer than three axes are actuated.

        An error in the inertia looks like momentum that is not there. Taken as real, it would
        seem to drive a drift for ever, and the law would leave the plan to meet it.
        """
        model, reference = self.model, now.reference.states[:, 0]
        state = model.geometry.aligned(now.state, reference)
        if not model.actuation.wheel_count:
            return state
        model = as_spacecraft(model)
        axes = model.vehicle.actuators.axes @ ca.diag(now.health > 0)
        turn = rotations.matrix(rotations.relative(state[ATTITUDE], reference[ATTITUDE]))
        parking = now.reference.moving[0] * model.actuation.underactuated(now.health)
        if self._on_board:  # noise on their readings would also seem to drive a drift
            idle = ca.logic_and(parking, now.health == 0)
            state[model.wheels] = ca.if_else(idle, reference[model.wheels], state[model.wheels])
        excess = parking * (model.momentum(state) - turn.T @ model.momentum(reference))
        in_wheels = least_squares(axes, excess)
        in_body = np.linalg.inv(model.vehicle.inertia) @ (excess - axes @ in_wheels)
        return ca.vertcat(state[ATTITUDE], state[RATE] - in_body, state[model.wheels] - in_wheels)

    def next_bias(self, bias: Expr, now: LawInput) -> Expr:
        """Integral action at rest: the bias drifts towards what was sent, so it cannot wind up."""
        if self.is_told_the_load:
            return now.load
        sent = now.last_command[: bias.size1()] - now.last_planned
        paused = ca.logic_or(now.reference.moving[0], now.restarted)
        integrated = ca.if_else(paused, bias, bias + self._reset * (sent - bias))
        return ca.if_else(now.health > 0, integrated, 0)

    def observed_bias(self, bias: Expr, previous: Expr, now: LawInput) -> Expr:
        """The offset that explains the last prediction's error, for a law that is told no load."""
        model, root = self.model, np.sqrt(np.diag(self.state_weights))
        effect = self.linearised(model.rest_state, model.rest_input, model.rest_state, 1)[1].full()
        explain = np.linalg.pinv(root[:, None] * effect, 1e-6) * root
        innovation = now.state - self.predict(previous, now.last_command - bias, now.health)
        share = min(self._bandwidth * self.sample_time, 0.2)
        return ca.if_else(now.restarted, bias, bias - share * explain @ innovation)
