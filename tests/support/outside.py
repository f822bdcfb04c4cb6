"""A spacecraft simulator that shares no code with the product, for flying its callables."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

PYRAMID = np.array([[1, 0, 1], [0, 1, 1], [-1, 0, 1], [0, -1, 1]]) / np.sqrt(2)


def attitude(roll=0.0, pitch=0.0, yaw=0.0):
    return Rotation.from_euler("ZYX", [yaw, pitch, roll], degrees=True).as_quat()


def cross(a, b):
    return np.array(
        [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
    )


@dataclass
class Flight:
    times: np.ndarray
    measurements: np.ndarray
    commands: np.ndarray
    modes: np.ndarray

    def errors(self, target=(0, 0, 0, 1)):
        """In degrees."""
        turn = Rotation.from_quat(target).inv() * Rotation.from_quat(self.measurements[:, :4])
        return np.degrees(turn.magnitude())

    def settling_time(self, target=(0, 0, 0, 1), within=0.1):
        outside = np.flatnonzero(self.errors(target) > within)
        if not outside.size:
            return 0.0
        return np.append(self.times, np.inf)[outside[-1] + 1]


@dataclass
class Vehicle:
    """Its state is (q, total momentum in body axes, h, n, n' + B w), unlike the product's."""

    inertia: np.ndarray
    axes: np.ndarray = field(default_factory=lambda: PYRAMID)
    frequencies: np.ndarray = field(default_factory=lambda: np.zeros(0))
    coupling: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    torque: tuple = (0.0, 0.0, 0.0)

    def fly(
        self,
        controller,
        start,
        duration,
        target=None,
        health=None,
        rate=(0, 0, 0),
        momenta=0.0,
        announce=True,
    ):
        """`target` and `health` may be functions of time."""
        wheels, dt = len(self.axes), controller.sample_time
        to_rate = np.linalg.inv(self.inertia - self.coupling.T @ self.coupling)
        h, n = slice(7, 7 + wheels), slice(7 + wheels, 7 + wheels + len(self.frequencies))

        def body_rate(x):
            return to_rate @ (x[4:7] - x[h] @ self.axes - x[n.stop :] @ self.coupling)

        def slope(x, u):
            w = body_rate(x)
            turning = np.append(x[3] * w + cross(x[:3], w), -x[:3] @ w) / 2
            modes = [x[n.stop :] - self.coupling @ w, -(self.frequencies**2) * x[n]]
            return np.concatenate([turning, self.torque - cross(w, x[4:7]), -u, *modes])

        momenta = np.full(wheels, momenta, dtype=float)
        total = self.inertia @ rate + momenta @ self.axes
        x = np.concatenate([start, total, momenta, 0 * self.frequencies, self.coupling @ rate])
        steps = max(2, int(4 * dt * self.frequencies.max(initial=0)))
        times, step = np.arange(round(duration / dt) + 1) * dt, dt / steps
        rows = []
        controller.reset()
        for t in times:
            aim, working = (each(t) if callable(each) else each for each in (target, health))
            y = np.concatenate([x[:4] / np.linalg.norm(x[:4]), body_rate(x), x[h]])
            command = controller(t, y, target=aim, health=working if announce else None)
            rows.append((y, command, x[n]))
            u = command if working is None else command * working
            for _ in range(steps):
                k1 = slope(x, u)
                k2 = slope(x + step / 2 * k1, u)
                k3 = slope(x + step / 2 * k2, u)
                x = x + step / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + step * k3, u))
        return Flight(times, *map(np.array, zip(*rows, strict=True)))
