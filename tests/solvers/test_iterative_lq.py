"""The solver for nodes of unequal length, against SciPy's on the same problem."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize

from ctrldesign.solvers.costs import Cost
from ctrldesign.solvers.iterative_lq import IterativeLq
from ctrldesign.solvers.shooting import Path
from ctrldesign.symbolic.coordinates import Coordinates
from ctrldesign.symbolic.program.builder import Program
from ctrldesign.symbolic.program.machine import Machine

NODES, START, FASTEST = 8, np.array([2.0, 0.0]), 0.8


def span(k):
    return 0.2 + 0.1 * k


def euler(angle, rate, torque, length):
    return angle + length * rate, rate + length * (torque - ca.sin(angle))


class Pendulum:
    coordinates, inputs = Coordinates(2), 1

    def span(self, k):
        return span(k.value)

    def substeps(self, k, state):
        return 2

    def step(self, k, state, inputs, length):
        return ca.vertcat(*euler(state[0], state[1], inputs, length))

    def input_weights(self, k):
        return 0.1 * self.span(k)

    def cost(self, k, end):
        return Cost(end, self.span(k) * ca.DM.eye(2))

    def path(self, k, end):
        return Path(end[1], -FASTEST, FASTEST)

    def scale(self):
        return 10


def flown(torques):
    state, states = START, []
    for k, torque in enumerate(torques):
        for _ in range(2):
            state = euler(*state, torque, span(k) / 2)
        states.append(state)
    return np.array(states)


def cost(torques):
    return span(np.arange(NODES)) @ ((flown(torques) ** 2).sum(axis=1) + 0.1 * torques**2)


def test_it_finds_the_optimum_with_an_input_and_a_state_on_their_limits():
    limit = {"type": "ineq", "fun": lambda torques: FASTEST - abs(flown(torques)[:, 1])}
    best = minimize(cost, np.zeros(NODES), bounds=[(-1, 1)] * NODES, constraints=limit, tol=1e-12)
    assert best.x.min() == pytest.approx(-1)
    assert flown(best.x)[:, 1].min() == pytest.approx(-FASTEST)

    program = Program()
    solver = IterativeLq(program, "pendulum", Pendulum(), NODES, iterations=20)
    machine = Machine(program)
    machine.space[solver.start.place], machine.space[solver.most.place] = START, 20
    for afresh in (1, 0, 0):  # it stops at a small gain, and goes on at the next sample
        machine.space[solver.afresh.place] = afresh
        machine.run("pendulum_solve")
    torques = machine.space[solver.trajectory.inputs.place]
    assert torques == pytest.approx(best.x, abs=2e-3)
    assert machine.space[solver.cost.place] == pytest.approx(best.fun, rel=1e-4)
    assert not machine.space[solver.failed.place]
