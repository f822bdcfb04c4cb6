"""Small typed plants, and an optimal control problem solved by IPOPT with none of the product's code."""

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

import ctrldesign

CART = {
    "kind": "equations",
    "states": ["position", "speed"],
    "inputs": ["force"],
    "limits": {"force": [-1, 1]},
    "derivatives": {"position": "speed", "speed": "force"},
}
VTOL = {
    "kind": "equations",
    "states": ["x", "y", "a", "vx", "vy", "va"],
    "inputs": ["u1", "u2"],
    "parameters": {"m": 5},
    "outputs": {"x": "x", "y": "y", "a": "a"},
    "noise": {"x": 0.01, "y": 0.01, "a": 0.01},
    "derivatives": {
        "x": "vx",
        "y": "vy",
        "a": "va",
        "vx": "(u1 * cos(a) - u2 * sin(a) - 0.05 * vx) / m",
        "vy": "(u1 * sin(a) + u2 * cos(a) - 0.05 * vy) / m - 9.8",
        "va": "0.25 * u1 / 0.0475",
    },
}


def problem(plant, controller, scenario=None, requirements=()):
    """`nmpc` every 0.1, unless the controller says otherwise. Start and target are plain tables."""
    scenario = {"duration": 1} | (scenario or {})
    for key in ("initial", "target"):
        if key in scenario:
            scenario[key] = {"state": scenario[key]}
    settings = {"method": "nmpc", "sample_time": 0.1} | controller
    return ctrldesign.Problem(plant, {"c": settings}, {"s": scenario}, requirements)


def run(*arguments):
    return problem(*arguments).run().runs[0]


def rk4(slope, x, span, steps=8):
    h = span / steps
    for _ in range(steps):
        a = slope(x)
        b = slope(x + h / 2 * a)
        c = slope(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c))
    return x


def solved(opti, cost):
    opti.minimize(cost)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    return opti.solve()


def first_input(slopes, start, dt, horizon, cost, final, rooms, inputs=1, last=0.0):
    """Of a tree with one branch for each slope. `cost` and `rooms` take (x, u, last u, next x)."""
    opti, total = ca.Opti(), 0
    shared = opti.variable(inputs)
    for slope in slopes:
        x, before = ca.DM(start), last
        for k in range(horizon):
            u, after = opti.variable(inputs) if k else shared, opti.variable(len(start))
            opti.set_initial(after, start)
            opti.subject_to(after == rk4(lambda x, u=u, f=slope: ca.vertcat(*f(x, u)), x, dt, 4))
            opti.subject_to(ca.vertcat(*rooms(x, u, before, after)) >= 0)
            total += cost(x, u, before, after)
            x, before = after, u
        total += final(x)
    return solved(opti, total).value(shared)


def flown(controller, slope, start, samples, target=None, measure=lambda x: x, late=0):
    """The states and the commands, in SciPy's integrator. A command arrives `late` samples on."""
    states, commands, dt = [np.array(start, dtype=float)], [], controller.sample_time
    for k in range(samples):
        commands.append(controller(k * dt, measure(states[-1]), target=target))
        u = commands[k - late] if k >= late else 0 * commands[0]
        step = solve_ivp(lambda _, x, u=u: slope(x, u), (0, dt), states[-1], rtol=1e-9, atol=1e-11)
        states.append(step.y[:, -1])
    return np.array(states), np.array(commands)
