"""The wheel-failure vehicle that the benchmarks share, and its dynamics for the peers."""

import casadi as ca
import numpy as np
from scipy.spatial.transform import Rotation

import ctrldesign

INERTIA = np.diag([400.0, 1200.0, 1100.0])
AXES = np.array([[1, 0, 1], [0, 1, 1], [-1, 0, 1], [0, -1, 1]]) / np.sqrt(2)
MAX_TORQUE = 0.6
PLANT = {
    "kind": "spacecraft",
    "inertia": INERTIA,
    "wheels": {"axes": AXES, "max_torque": MAX_TORQUE},
}
WEIGHTS = {"attitude": 1000, "rate": 1000, "wheel_momentum": 0, "torque": 0.1}
STATE_WEIGHTS = np.repeat([4 * WEIGHTS["attitude"], 0, WEIGHTS["rate"], 0], [3, 1, 3, 4])
START = Rotation.from_euler("ZYX", [25, -15, 20], degrees=True).as_quat()
_TURNS = Rotation.random(4, rng=np.random.default_rng(0)).apply([1, 0, 0])
STARTS = [START, *Rotation.from_rotvec(np.radians([[5], [60], [110], [170]]) * _TURNS).as_quat()]


def sampled_model(span=1.0):
    """(x, u) -> x so many seconds later, by one Runge-Kutta step, as `nmpc` predicts it."""
    x, u = ca.SX.sym("x", 11), ca.SX.sym("u", 4)
    q, w, h = x[:4], x[4:7], x[7:]
    turning = ca.vertcat(q[3] * w + ca.cross(q[:3], w), -ca.dot(q[:3], w)) / 2
    torque = AXES.T @ u - ca.cross(w, INERTIA @ w + AXES.T @ h)
    slope = ca.Function("slope", [x, u], [ca.vertcat(turning, np.linalg.inv(INERTIA) @ torque, -u)])
    return ca.Function("sampled", [x, u], [ca.simpleRK(slope, 1)(x, u, span)])


def state_cost(x):
    return ca.dot(STATE_WEIGHTS, x**2)


def stage_cost(x, u):
    return state_cost(x) + WEIGHTS["torque"] * ca.sumsqr(u)


def plain_nmpc(horizon, plant=PLANT):
    method = ctrldesign.Nmpc(sample_time=1, guidance="none", horizon=horizon, weights=WEIGHTS)
    controller = ctrldesign.Problem(plant, {"plain": method}).design("plain")

    def started(_):
        controller.reset()
        return lambda y: controller(0.0, y)

    return started
