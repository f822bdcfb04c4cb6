"""A rigid vehicle with wheels and rods on any circular orbit. It shares no code with the product.

It moves in inertial axes, in ppigrf's field, and only its readings are relative to the orbit frame.
"""

import datetime as dt
from dataclasses import dataclass, field
from typing import NamedTuple

import erfa
import numpy as np
import ppigrf
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

EPOCH = dt.datetime(2027, 3, 20, 12)
_JULIAN_DATE = 2461485.0
_EARTH = 6378137.0


@dataclass(frozen=True)
class Orbit:
    altitude: float
    inclination: float
    node: float = 0.0
    argument: float = 0.0

    @property
    def rate(self):
        return np.sqrt(3.986004418e14 / (_EARTH + self.altitude) ** 3)

    @property
    def period(self):
        return 2 * np.pi / self.rate

    def table(self):
        angles = {"inclination": self.inclination, "ascending_node": self.node}
        angles["argument_of_latitude"] = self.argument
        typed = {key: f"{value} rad" for key, value in angles.items()}
        return typed | {"altitude": self.altitude, "epoch": EPOCH.isoformat()}

    def frames(self, times):
        """From the orbit frame to the GCRS."""
        oblateness = 1.08263e-3 * (_EARTH / (_EARTH + self.altitude)) ** 2
        node = self.node - 1.5 * self.rate * oblateness * np.cos(self.inclination) * times
        angles = [node, np.full(len(times), self.inclination), self.argument + self.rate * times]
        in_plane = Rotation.from_matrix([[0, 0, -1], [1, 0, 0], [0, -1, 0]])
        return Rotation.from_euler("ZXZ", np.column_stack(angles)) * in_plane

    def field(self, start, end):
        """In the GCRS, as a spline in time."""
        times = np.arange(start - 20, end + 40, 20.0)
        days = times / 86400
        to_earth = Rotation.from_matrix(
            erfa.c2t06a(_JULIAN_DATE, days + 69.184 / 86400, _JULIAN_DATE, days, 0, 0)
        )
        x, y, z = (to_earth * self.frames(times)).apply([0, 0, -1]).T
        colatitude, longitude = np.arccos(z), np.arctan2(y, x)
        radius = (_EARTH + self.altitude) / 1e3
        up, south, east = ppigrf.igrf_gc(radius, *np.degrees([colatitude, longitude]), EPOCH)
        local = Rotation.from_euler("ZY", np.column_stack([longitude, colatitude]))
        in_earth = local.apply(1e-9 * np.column_stack([south[0], east[0], up[0]]))
        return CubicSpline(times, to_earth.apply(in_earth, inverse=True))


class Flown(NamedTuple):
    times: np.ndarray
    errors: np.ndarray  # from the orbit frame, in degrees
    momenta: np.ndarray
    commands: np.ndarray


@dataclass(frozen=True)
class Satellite:
    inertia: np.ndarray
    wheel_axes: np.ndarray  # one row each
    orbit: Orbit
    residual_dipole: np.ndarray = field(default_factory=lambda: np.zeros(3))

    def fly(self, controller, duration, health, attitude=(0, 0, 0, 1), start=0.0):
        step, count = controller.sample_time, len(self.wheel_axes)
        instants = start + np.arange(2 * round(duration / step) + 1) * step / 2
        frames = self.orbit.frames(instants)
        fields, nadirs = self.orbit.field(start, instants[-1])(instants), frames.apply([0, 0, 1])
        frames, turn = frames.as_matrix(), Rotation.from_quat(attitude)
        rate = turn.apply([0, -self.orbit.rate, 0], inverse=True)
        state = np.concatenate([(frames[0] @ turn.as_matrix()).ravel(), rate, np.zeros(count)])
        inverse, gradient = np.linalg.inv(self.inertia), 3 * self.orbit.rate**2

        def derivative(k, x, torques, dipole):
            body, rate, momenta = x[:9].reshape(3, 3), x[9:12], x[12:]
            nadir, spin = nadirs[k] @ body, _skew(rate)
            torque = torques @ self.wheel_axes + _skew(dipole) @ (fields[k] @ body)
            torque += gradient * _skew(nadir) @ self.inertia @ nadir
            torque -= spin @ (self.inertia @ rate + momenta @ self.wheel_axes)
            return np.concatenate([(body @ spin).ravel(), inverse @ torque, -torques])

        controller.reset()
        rows = []
        for k in range(0, len(instants) - 1, 2):
            body = state[:9].reshape(3, 3)
            relative = Rotation.from_matrix(frames[k].T @ body)
            state[:9] = (frames[k] @ relative.as_matrix()).ravel()
            y = np.concatenate([relative.as_quat(), state[9:], fields[k] @ body])
            u = controller(instants[k], y, health=health)
            rows.append((instants[k] - start, np.degrees(relative.magnitude()), state[12:], u))
            acting = u[:count] * health, u[count:] + self.residual_dipole
            k1 = derivative(k, state, *acting)
            k2 = derivative(k + 1, state + step / 2 * k1, *acting)
            k3 = derivative(k + 1, state + step / 2 * k2, *acting)
            k4 = derivative(k + 2, state + step * k3, *acting)
            state = state + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return Flown(*map(np.array, zip(*rows, strict=True)))


def _skew(vector):
    x, y, z = vector
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def random_satellite(seed):
    """Its [plant] table, the true vehicle, and the order in which its wheels fail.

    The true moments are 4 % off, and the table says nothing of the residual dipole.
    """
    random = np.random.default_rng(seed)
    size, tilt = 10 ** random.uniform(-2, 1.5), Rotation.from_rotvec(0.05 * random.normal(size=3))
    moments, axes = size * random.uniform(8, 15, 3), tilt.as_matrix()
    true_moments = moments * (1 + 0.04 * random.choice([-1, 1], 3))
    elevation, azimuths = np.radians(random.uniform(25, 50)), np.radians([0, 90, 180, 270])
    wheel_axes = np.column_stack(
        [
            np.cos(elevation) * np.cos(azimuths),
            np.cos(elevation) * np.sin(azimuths),
            [np.sin(elevation)] * 4,
        ]
    )
    orbit = Orbit(
        random.uniform(400e3, 800e3),
        np.radians(random.uniform(35, 100)),
        *random.uniform(0, 6.28, 2),
    )
    dipole = size * random.uniform(8, 25)
    table = {
        "kind": "spacecraft",
        "inertia": (axes * moments @ axes.T).tolist(),
        "wheels": {
            "axes": wheel_axes.tolist(),
            "max_torque": size * random.uniform(0.01, 0.04),
            "max_momentum": size * random.uniform(0.3, 0.8),
        },
        "magnetorquers": {"max_dipole": dipole},
        "orbit": orbit.table(),
    }
    residual = 0.012 * dipole * random.normal(size=3)
    satellite = Satellite(axes * true_moments @ axes.T, wheel_axes, orbit, residual)
    return table, satellite, random.permutation(4)


def nadir_on_fewer_wheels(controller, satellite, order):
    """Two orbits on three, two and one wheel."""
    for lost in (1, 2, 3):
        health = np.where(np.isin(np.arange(4), order[:lost]), 0.0, 1.0)
        yield satellite.fly(controller, 2 * satellite.orbit.period, health)


CUBESAT = Satellite(
    np.diag([0.005256, 0.04939, 0.04939]), np.array([[0.0, 1, 0]]), Orbit(429e3, np.radians(51.5))
)


def half_turn_times(controller, count, seed):
    """About random axes, from random instants of a day: when each is within 1 deg for good."""
    random, times = np.random.default_rng(seed), []
    for _ in range(count):
        axis, start = random.normal(size=3), random.uniform(0, 86400)
        flown = CUBESAT.fly(controller, 500, np.ones(1), [*axis, 0], start)
        beyond = flown.times[flown.errors > 1][-1]
        times.append(np.inf if beyond == flown.times[-1] else beyond + controller.sample_time)
    return np.array(times)
