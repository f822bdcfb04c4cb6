from functools import cache

import casadi as ca
import numpy as np
import pytest

from ctrldesign.solvers.riccati_sweep import Stage
from ctrldesign.solvers.staged_qp import StagedQp
from ctrldesign.symbolic.program.builder import Program
from ctrldesign.symbolic.program.machine import Machine

N, STATES, INPUTS = 12, 3, 2


@cache
def solver():
    program, rows = Program(), INPUTS + 1
    shapes = [(STATES, STATES), (STATES, INPUTS), (STATES, 1), (STATES, STATES), (STATES, 1)]
    shapes += [(INPUTS, 1), (INPUTS, 1), (1, STATES), (rows, 1), (rows, 1)]
    like = Stage(*(ca.SX.sym("s", *shape) for shape in shapes))
    qp = StagedQp(program, "qp", like, np.ones(INPUTS), N, passes=3, iterations=50)
    return qp, Machine(program)


def solved(stages, start):
    """The inputs, whether it converged, and how far the first state passes its limit."""
    qp, machine = solver()
    for table, parts in zip(qp._stages, zip(*stages, strict=True), strict=True):
        if table.size:
            machine[table][:] = np.concatenate([np.ravel(each, "F") for each in parts])
    machine[qp.start][:], machine[qp.accuracy][:] = start, [1e3, 1e-11, 1e9]
    machine.run("qp")
    beyond = abs(machine[qp.states][::STATES]).max() - stages[0].upper[-1]
    return machine[qp.inputs].reshape(N, -1).T.copy(), machine[qp.solved][0], beyond > 1e-5


def random_problem(seed, state_limit):
    """The staged data, and the same problem condensed: x = offset + effect u."""
    random = np.random.default_rng(seed)
    start, weight = random.normal(size=STATES) * [0.1, 3, 3], 10.0 ** random.integers(-3, 1)
    offset, effect, stages = start, np.zeros((STATES, N * INPUTS)), []
    hessian, gradient, rows, offsets = weight * np.eye(N * INPUTS), np.zeros(N * INPUTS), [], []
    for k in range(N):
        a = np.eye(STATES) + 0.08 * random.normal(size=(STATES, STATES))
        b, root = 0.4 * random.normal(size=(STATES, INPUTS)), random.normal(size=(STATES, STATES))
        gap, q, r = (
            0.02 * random.normal(size=STATES),
            random.normal(size=STATES),
            random.normal(size=INPUTS),
        )
        most, limited = np.array([1.0, 0.5, state_limit]), np.eye(1, STATES)
        stages.append(
            Stage(a, b, gap, root @ root.T, q, [weight] * INPUTS, r, limited, -most, most)
        )
        offset, effect = a @ offset + gap, a @ effect
        effect[:, k * INPUTS : (k + 1) * INPUTS] += b
        hessian += effect.T @ root @ root.T @ effect
        gradient += effect.T @ (root @ root.T @ offset + q)
        gradient[k * INPUTS : (k + 1) * INPUTS] += r
        rows.append(effect[0].copy())
        offsets.append(offset[0])
    upper = np.tile([[1.0], [0.5], [state_limit]], N)
    ours = solved(stages, start)
    shapes = {"h": ca.Sparsity.dense(*hessian.shape), "a": ca.Sparsity.dense(N, N * INPUTS)}
    peer = ca.conic("peer", "daqp", shapes, {"error_on_fail": False})
    limits = {"lbx": -upper[:2].T.ravel(), "ubx": upper[:2].T.ravel()}
    limits |= {"lba": -state_limit - np.array(offsets), "uba": state_limit - np.array(offsets)}
    theirs = peer(h=hessian, g=gradient, a=np.array(rows), **limits)["x"].full().ravel()
    reached = abs(np.array(rows) @ ours[0].T.ravel() + offsets).max()
    held = abs(np.array(rows) @ theirs + offsets).max() < state_limit + 1e-7
    return (
        ours,
        theirs if peer.stats()["success"] and held else None,
        reached,
    )


@pytest.mark.parametrize("state_limit", [1e3, 0.6, 0.1])
def test_the_riccati_solver_agrees_with_daqp_on_feasibility_and_on_the_optimum(state_limit):
    feasible = 0
    for seed in range(80):
        (inputs, converged, violated), theirs, reached = random_problem(seed, state_limit)
        assert converged, seed
        assert bool(violated) == (reached > state_limit + 1e-5), seed
        assert theirs is None or not violated, seed
        assert (abs(inputs) <= [[1 + 1e-4], [0.5 + 1e-4]]).all()
        if theirs is not None:
            feasible += 1
            assert inputs.T.ravel() == pytest.approx(theirs, abs=1e-4), seed
    assert feasible >= 10
