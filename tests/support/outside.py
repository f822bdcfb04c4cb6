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
    path: np.ndarray  # the quaternion after each step of the integration

    def angles(self, axis, direction):
        """Between a body axis and a fixed direction, in degrees, between the samples too."""
        lines = Rotation.from_quat(self.path).apply(axis)
        sines = np.linalg.norm(np.cross(lines, direction), axis=1)
        return np.degrees(np.arctan2(sines, lines @ direction))

    def errors(self, target=(0, 0, 0, 1)):
        """In degrees. `target` may be a function of time."""
        target = [target(t) for t in self.times] if callable(target) else target
        turn = Rotation.from_quat(target).inv() * Rotation.from_quat(self.measurements[:, :4])
        return np.degrees(turn.magnitude())

    def left_from(self, time, target):
        """The largest error, in deg, and rate, in deg/s, from this time on."""
        later = self.times >= time
        rates = np.degrees(np.linalg.norm(self.measurements[later, 4:7], axis=1))
        return self.errors(target)[later].max(), rates.max()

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
    stores_momentum: bool = True  # if not, its actuators are torquers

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
        target_rate=None,
        steps=2,
    ):
        """`target`, `health` and `target_rate` may be functions of time."""
        wheels, dt = len(self.axes) * self.stores_momentum, controller.sample_time
        spins = self.axes[:wheels]
        to_rate = np.linalg.inv(self.inertia - self.coupling.T @ self.coupling)
        h, n = slice(7, 7 + wheels), slice(7 + wheels, 7 + wheels + len(self.frequencies))

        def body_rate(x):
            return to_rate @ (x[4:7] - x[h] @ spins - x[n.stop :] @ self.coupling)

        def slope(x, u):
            w = body_rate(x)
            turning = np.append(x[3] * w + cross(x[:3], w), -x[:3] @ w) / 2
            modes = [x[n.stop :] - self.coupling @ w, -(self.frequencies**2) * x[n]]
            outside = self.torque if wheels else self.torque + u @ self.axes
            return np.concatenate([turning, outside - cross(w, x[4:7]), -u[:wheels], *modes])

        momenta = np.full(wheels, momenta, dtype=float)
        total = self.inertia @ rate + momenta @ spins
        x = np.concatenate([start, total, momenta, 0 * self.frequencies, self.coupling @ rate])
        steps = max(steps, int(4 * dt * self.frequencies.max(initial=0)))
        times, step = np.arange(round(duration / dt) + 1) * dt, dt / steps
        rows, path = [], [start]
        controller.reset()
        for t in times:
            given = (target, health, target_rate)
            aim, working, turning = (each(t) if callable(each) else each for each in given)
            moving = {} if turning is None else {"target_rate": turning}
            y = np.concatenate([x[:4] / np.linalg.norm(x[:4]), body_rate(x), x[h]])
            command = controller(t, y, target=aim, health=working if announce else None, **moving)
            rows.append((y, command, x[n]))
            u = command if working is None else command * working
            for _ in range(steps):
                k1 = slope(x, u)
                k2 = slope(x + step / 2 * k1, u)
                k3 = slope(x + step / 2 * k2, u)
                x = x + step / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + step * k3, u))
                path.append(x[:4])
        return Flight(times, *map(np.array, zip(*rows, strict=True)), np.array(path))
