"""The surroundings of the imager's orbit, straight from ppigrf and ERFA, and the torques that they give."""

from typing import NamedTuple

import erfa
import numpy as np
import ppigrf
from scipy.spatial.transform import Rotation

from tests.support.low_orbit import EPOCH

EARTH = 6378137.0
RADIUS = EARTH + 550e3
RATE = np.sqrt(3.986004418e14 / RADIUS**3)
INCLINATION, NODE = np.radians([97.6, 337.5])
DRIFT = -1.5 * RATE * 1.08263e-3 * (EARTH / RADIUS) ** 2 * np.cos(INCLINATION)
AU = 149_597_870_700.0
DENSITY = 3.56e-13  # the table's row for 550 km
_JULIAN_DATE = 2461485.0  # of the epoch
_TERRESTRIAL_AHEAD = 69.184  # s


class Sky(NamedTuple):
    """A row for each time. Vectors are in the reference frame."""

    frame: Rotation  # to the GCRS
    field: np.ndarray
    sun: np.ndarray
    sun_distance: np.ndarray
    air_velocity: np.ndarray

    @property
    def is_lit(self):
        """Outside a cylindrical shadow."""
        return (self.sun[:, 2] < 0) | (RADIUS * np.hypot(*self.sun[:, :2].T) > EARTH)


def igrf(positions, epoch):
    """In tesla. Both are in the Earth's axes."""
    x, y, z = positions.T
    colatitude, longitude = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    place = np.linalg.norm(positions, axis=1) / 1e3, *np.degrees([colatitude, longitude])
    up, south, east = (each[0] for each in ppigrf.igrf_gc(*place, epoch.replace(tzinfo=None)))
    local = Rotation.from_euler("ZY", np.column_stack([longitude, colatitude]))
    return 1e-9 * local.apply(np.column_stack([south, east, up]))


def sky_at(times):
    times = np.asarray(times, dtype=float)
    angles = [NODE + DRIFT * times, np.full_like(times, INCLINATION), RATE * times]
    plane = Rotation.from_euler("ZXZ", np.column_stack(angles))
    frame = plane * Rotation.from_matrix([[0, 0, -1], [1, 0, 0], [0, -1, 0]])
    position, velocity = plane.apply([RADIUS, 0, 0]), plane.apply([0, RATE * RADIUS, 0])
    terrestrial = _JULIAN_DATE, (times + _TERRESTRIAL_AHEAD) / 86400
    to_earth = Rotation.from_matrix(erfa.c2t00b(*terrestrial, _JULIAN_DATE, times / 86400, 0, 0))
    field = to_earth.apply(igrf(to_earth.apply(position), EPOCH), inverse=True)
    wind = np.cross(to_earth.apply([0, 0, 7.292115e-5], inverse=True), position)
    sun = -erfa.epv00(*terrestrial)[0]["p"]
    distance = np.linalg.norm(sun, axis=1)
    vectors = field, sun / distance[:, None], velocity - wind
    field, sun, air_velocity = (frame.apply(each, inverse=True) for each in vectors)
    return Sky(frame, field, sun, distance, air_velocity)


def faces(surfaces):
    """Each exposed side, with every key."""
    for each in surfaces:
        for sign in (1, -1) if each.get("both_sides") else (1,):
            normal = sign * np.array(each["normal"]) / np.linalg.norm(each["normal"])
            yield {"specular": 0.0, "diffuse": 0.0} | each | {"normal": normal}


def drag(surfaces, velocity):
    """The torque, with a row for each velocity in body axes."""
    torque = 0
    for face in faces(surfaces):
        seen_area_times_speed = face["area"] * np.maximum(velocity @ face["normal"], 0)
        force = -DENSITY / 2 * 2.2 * seen_area_times_speed[:, None] * velocity
        torque += np.cross(face["centre"], force)
    return torque


def solar_pressure(surfaces, sun, pressure):
    """From the momentum of the light that arrives, is mirrored and is scattered."""
    torque = 0
    for face in faces(surfaces):
        cosine = (sun @ face["normal"])[:, None]
        mirrored = 2 * cosine * face["normal"] - sun
        leaving = face["specular"] * mirrored + face["diffuse"] * 2 / 3 * face["normal"]
        force = -pressure[:, None] * face["area"] * np.maximum(cosine, 0) * (sun + leaving)
        torque += np.cross(face["centre"], force)
    return torque
