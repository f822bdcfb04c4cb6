"""`nmpc` beside do-mpc on problems of different kinds: closed-loop cost, limits and step time.

Both get the same model, cost and limits, and fly the same plant, integrated by CVODES. do-mpc has
two collocation elements a sample, and IPOPT is warm-started. Its typed constraints, and the
reactor's temperature, are soft.
"""

import sys
import time
import tomllib
import warnings
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import numpy as np

import ctrldesign
from ctrldesign.methods.nmpc.objective import Objective
from ctrldesign.symbolic.integrators import runge_kutta

ROOT = Path(__file__).parents[1]
# The spec, its controller and its scenario.
CASES = {
    "fed_batch": (ROOT / "problems/fed_batch.toml", "economic", "batch"),
    "reactor_tree": (ROOT / "problems/robust_reactor.toml", "tree", "other_kinetics"),
    "reactor_nominal": (ROOT / "problems/robust_reactor.toml", "nominal", "other_kinetics"),
} | {path.stem: (path, "nmpc", "run") for path in sorted(ROOT.glob("benchmarks/specs/*.toml"))}
SOFT = {"reactor": 100}  # the price of a degree, in do-mpc's own example


class Flown(NamedTuple):
    cost: float
    violation: float  # the worst at any sample, in the limit's own unit
    step_time: float
    states: np.ndarray


class Case:
    def __init__(self, name):
        path, controller, scenario = CASES[name]
        spec = tomllib.loads(path.read_text("utf-8"))
        problem = ctrldesign.Problem(
            spec["plant"],
            {"c": spec["controllers"][controller]},
            {"s": spec["scenarios"][scenario]},
        )
        self.problem, self.plant, self.ours = problem, problem.plant, problem.design("c")
        self.method, scenario = problem._study.controllers["c"], problem._study.scenarios["s"]
        self.true_plant = self.plant.varied(scenario.true_plant)
        self.start, self.target = (
            self.plant.initial_state(scenario.initial),
            self.plant.targets.vector(scenario.target),
        )
        self.samples, self.numbers = (
            round(scenario.duration / self.method.sample_time),
            self.ours._saved.numbers,
        )
        objective = Objective(self.plant, self.method.cost, self.method.final_cost, self.numbers)
        self.stage_cost, self.final_cost = objective.functions(not self.method.has_own_cost)

    def fly(self, law):
        plant, dt = self.true_plant, self.method.sample_time
        x, u = ca.SX.sym("x", len(plant.states)), ca.SX.sym("u", len(plant.inputs))
        dae = {"x": x, "p": u, "ode": plant.derivative(x, u)}
        tolerances = {"abstol": 1e-10, "reltol": 1e-10}
        sample = ca.integrator("sample", "cvodes", dae, 0, dt, tolerances)
        states = [self.start]
        last = plant.actuation.initial_input
        cost = 0.0
        violation = 0.0
        spent = []
        for k in range(self.samples):
            start = time.perf_counter()
            command = law(k * dt, states[-1])
            spent.append(time.perf_counter() - start)
            cost += float(self.stage_cost(states[-1], command, last, self.target, plant.parameters))
            after = (
                plant.sampled(ca.DM(states[-1]), command, dt)
                if plant.period
                else sample(x0=states[-1], p=command)["xf"]
            )
            states.append(after := after.full().ravel())
            rooms = [after - plant.state_limits[0], plant.state_limits[1] - after]
            rooms.append(
                ca.DM(plant.limits.margins(after, command, plant.parameters)).full().ravel()
            )
            if plant.actuation.rate_limits:
                rate = (command - last) / dt
                rooms += [
                    rate - plant.actuation.rate_limits[0],
                    plant.actuation.rate_limits[1] - rate,
                ]
            violation, last = max(violation, -np.concatenate(rooms).min()), command
        return Flown(cost, violation, float(np.median(spent)), np.array(states))

    def flown_by_us(self):
        """The calls are timed again on their own, since the integrator between them empties the cache."""
        flown, spent = self.fly(lambda t, x: self.ours(t, x, self.target)), []
        self.ours.reset()
        for x in flown.states[:-1]:
            start = time.perf_counter()
            self.ours(0.0, x, self.target)
            spent.append(time.perf_counter() - start)
        return flown._replace(step_time=float(np.median(spent)))


def do_mpc_law(case):
    """do-mpc limits no input's rate, so there the last input is a state of a discrete model."""
    with warnings.catch_warnings(action="ignore"):
        import do_mpc

    plant, method, dt = case.plant, case.method, case.method.sample_time
    discrete = bool(plant.period or plant.actuation.rate_limits)
    limited = bool(plant.actuation.rate_limits)
    model = do_mpc.model.Model("discrete" if discrete else "continuous")
    n, m, varied = len(plant.states), len(plant.inputs), list(method.true_plants(plant).values())
    model.set_variable("_x", "x", (n, 1))
    if limited:
        model.set_variable("_x", "last", (m, 1))
    u = model.set_variable("_u", "u", (m, 1))
    p = model.set_variable("_p", "p", (len(plant.parameters), 1)) if varied else plant.parameters

    def slope(x):
        return plant.dynamics(0, x, u, 0, p)

    x = model.x["x"]
    model.set_rhs(
        "x",
        x + dt * slope(x)
        if plant.period
        else runge_kutta(slope, x, dt, 2)
        if discrete
        else slope(x),
    )
    if limited:
        model.set_rhs("last", u)
    model.setup()
    x, u, p = model.x["x"], model.u["u"], model.p["p"] if varied else p
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step, mpc.settings.n_robust = (
        method.horizon,
        dt,
        int(bool(varied)),
    )
    mpc.settings.store_lagr_multiplier = mpc.settings.store_full_solution = False
    mpc.settings.collocation_ni = 2
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(
        lterm=case.stage_cost(x, u, u, case.target, p),
        mterm=case.final_cost(x, 0, 0, case.target, p),
    )
    mpc.set_rterm(u=case.numbers["change_weights"] * plant.input_scale**2)  # on the scaled inputs
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = plant.input_limits
    lower, upper = (each.copy() for each in plant.state_limits)
    for index, name in enumerate(plant.states):
        if name in SOFT:
            mpc.set_nl_cons(
                name, x[index], ub=upper[index], soft_constraint=True, penalty_term_cons=SOFT[name]
            )
            upper[index] = np.inf
    mpc.bounds["lower", "_x", "x"], mpc.bounds["upper", "_x", "x"] = lower, upper
    mpc.scaling["_u", "u"] = plant.input_scale
    if plant.limits.constraints:
        mpc.set_nl_cons(
            "typed",
            -plant.limits.margins(x, u, p),
            ub=0,
            soft_constraint=True,
            penalty_term_cons=1e4,
        )
    if limited:
        rate = (u - model.x["last"]) / dt
        mpc.set_nl_cons(
            "rates",
            ca.vertcat(
                rate - plant.actuation.rate_limits[1], plant.actuation.rate_limits[0] - rate
            ),
            ub=0,
        )
    if varied:
        template = mpc.get_p_template(len(varied) + 1)
        for index, each in enumerate([plant, *varied]):
            template["_p", index] = each.parameters
        mpc.set_p_fun(lambda _: template)
    mpc.setup()
    last = [plant.actuation.initial_input]
    mpc.x0, mpc.u0 = np.append(case.start, last * limited), last[0]
    mpc.set_initial_guess()

    def law(t, state):
        last[0] = mpc.make_step(np.append(state, last * limited)[:, None]).ravel()
        return last[0]

    return law


def tree_sizes():
    """The reactor's step, for each branch, with its variations repeated."""
    spec = tomllib.loads(CASES["reactor_tree"][0].read_text("utf-8"))
    tree, scenarios = spec["controllers"]["tree"], {"s": spec["scenarios"]["as_modelled"]}
    for count in (2, 8, 32):
        settings = tree | {"variations": (tree["variations"] * 4)[:count]}
        run = ctrldesign.Problem(spec["plant"], {"c": settings}, scenarios).run().runs[0]
        print(
            f"{count + 1} branches: {1e6 * run.metrics['step_time'] / (count + 1):.0f} us for each"
        )


def main():
    print(
        f"{'':18}{'cost':>12}{'do-mpc':>12}{'apart':>9}{'violation':>11}{'do-mpc':>9}{'step':>10}{'do-mpc':>10}{'ratio':>7}"
    )
    for name in sys.argv[1:] or CASES:
        case = Case(name)
        ours, theirs = case.flown_by_us(), case.fly(do_mpc_law(case))
        print(
            f"{name:18}{ours.cost:12.6g}{theirs.cost:12.6g}"
            f"{(ours.cost - theirs.cost) / abs(theirs.cost):9.2%}"
            f"{ours.violation:11.1e}{theirs.violation:9.1e}{1e6 * ours.step_time:7.0f} us"
            f"{1e3 * theirs.step_time:7.1f} ms{theirs.step_time / ours.step_time:7.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
    tree_sizes()
