"""Other solvers of the `nmpc_plain` problem. Each gives a function from a start to a law x -> u."""

import warnings

import casadi as ca
import numpy as np

from benchmarks.wheels import (
    MAX_TORQUE,
    STATE_WEIGHTS,
    WEIGHTS,
    sampled_model,
    stage_cost,
    state_cost,
)
from ctrldesign.symbolic.calls import BoundFunction
from ctrldesign.symbolic.native import compiled

STATES, INPUTS = 11, 4
WIDTH = STATES + INPUTS


def do_mpc(horizon):
    with warnings.catch_warnings(action="ignore"):
        import do_mpc

    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x", (STATES, 1)), model.set_variable("_u", "u", (INPUTS, 1))
    model.set_rhs("x", sampled_model()(x, u))
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = horizon, 1.0
    mpc.settings.store_lagr_multiplier = mpc.settings.store_full_solution = False
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=stage_cost(model.x["x"], model.u["u"]), mterm=state_cost(model.x["x"]))
    mpc.set_rterm(u=0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -MAX_TORQUE, MAX_TORQUE
    mpc.setup()

    def started(start):
        mpc.reset_history()
        mpc.x0, mpc.u0 = start, np.zeros(INPUTS)
        mpc.set_initial_guess()
        return lambda state: mpc.make_step(state[:, None]).ravel()

    return started


def fatrop(horizon):
    """Converged to 1e-4 from the shifted last solution, with compiled derivatives."""
    z, nodes, gaps = _shooting(horizon)
    cost = sum(stage_cost(node[:STATES], node[STATES:]) for node in nodes) + state_cost(z[-STATES:])
    options = {
        "structure_detection": "auto",
        "equality": [True] * gaps.size1(),
        "print_time": False,
        "fatrop": {"print_level": 0, "tol": 1e-4, "mu_init": 1e-3, "max_iter": 100},
    }
    problem = {"x": z, "f": cost, "g": gaps}
    plain = ca.nlpsol("fatrop", "fatrop", problem, options | {"expand": True})
    derivatives = {name: compiled(plain.get_function(name)) for name in plain.get_function()}
    solver = ca.nlpsol("fatrop", "fatrop", problem, options | {"cache": derivatives})
    guess, state = ca.MX.sym("guess", z.size1()), ca.MX.sym("state", STATES)
    lower, upper = _limits(state, horizon)
    return _shifting(
        guess, state, solver(x0=guess, lbx=lower, ubx=upper, lbg=0, ubg=0)["x"], horizon
    )


def hpipm(horizon):
    """A real-time iteration: one compiled linearisation, and one structured QP."""
    z, _, gaps = _shooting(horizon)
    linearise = compiled(ca.Function("linearise", [z], [gaps, ca.jacobian(gaps, z)]))
    weights = 2 * np.tile(
        np.append(STATE_WEIGHTS + 1e-9, [WEIGHTS["torque"]] * INPUTS), horizon + 1
    )
    hessian = ca.diag(ca.DM(weights[:-INPUTS]))
    options = {"N": horizon, "nx": [STATES] * (horizon + 1), "nu": [INPUTS] * horizon + [0]}
    options |= {
        "ng": [0] * (horizon + 1),
        "error_on_fail": False,
        "hpipm": {"mode": "speed", "iter_max": 50},
    }
    solver = ca.conic(
        "qp", "hpipm", {"h": hessian.sparsity(), "a": linearise.sparsity_out(1)}, options
    )
    state, (residual, slopes) = ca.MX.sym("state", STATES), linearise(z)
    lower, upper = (limit - z for limit in _limits(state, horizon))
    step = solver(
        x0=0,
        lam_x0=0,
        lam_a0=0,
        h=hessian,
        g=hessian @ z,
        a=-slopes,
        lba=residual,
        uba=residual,
        lbx=lower,
        ubx=upper,
    )
    return _shifting(
        z, state, z + step["x"], horizon, ca.vertcat(step["cost"], step["lam_a"], step["lam_x"])
    )


def _shooting(horizon):
    z, model = ca.MX.sym("z", horizon * WIDTH + STATES), sampled_model()
    nodes = ca.vertsplit(z[:-STATES], WIDTH)
    following = [node[:STATES] for node in nodes[1:]] + [z[-STATES:]]
    gaps = [
        x - model(node[:STATES], node[STATES:]) for x, node in zip(following, nodes, strict=True)
    ]
    return z, nodes, ca.vcat(gaps)


def _limits(state, horizon):
    most = np.tile(np.repeat([MAX_TORQUE, np.inf], [INPUTS, STATES]), horizon)
    return ca.vertcat(state, -most), ca.vertcat(state, most)


def _shifting(guess, state, solution, horizon, unused=0):
    """CasADi's HPIPM crashes if an output is left out, so the `unused` ones are computed too."""
    shifted = ca.vertcat(solution[WIDTH:], solution[-WIDTH:])
    step = ca.Function(
        "step",
        [guess, state],
        [shifted, solution[STATES:WIDTH], unused],
        ["z", "x"],
        ["next", "u", "unused"],
    )
    bound = BoundFunction(step)

    def started(start):
        bound.outputs["next"][:] = np.tile(np.append(start, np.zeros(INPUTS)), horizon + 1)[
            :-INPUTS
        ]

        def law(x):
            bound.inputs["z"][:], bound.inputs["x"][:] = bound.outputs["next"], x
            bound.evaluate()
            return bound.outputs["u"].copy()

        return law

    return started
