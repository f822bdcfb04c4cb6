"""Where the Sun is, how hard its light presses, and the Earth's shadow."""

from __future__ import annotations

import datetime as dt
import math

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.environment import earth

PRESSURE = 4.56e-6  # N/m^2, at 1 au

_APPARENT_RADIUS = 695_700e3 / 149_597_870_700  # rad, at 1 au
_ECCENTRICITY = 0.0167  # of the Earth's orbit
_MEAN_ANOMALY = math.radians(357.529)  # at J2000
_MEAN_MOTION = math.radians(0.98560028) / earth.DAY
_OBLIQUITY = math.radians(23.43928)  # at J2000
ECLIPTIC_POLE = np.array([0, -math.sin(_OBLIQUITY), math.cos(_OBLIQUITY)])  # the north one


def positions(epoch: dt.datetime, times: Array) -> Array:
    """From the Earth, in au, in the GCRS, with a row for each time since the epoch."""
    import erfa

    days = earth.terrestrial_days(epoch) + times / earth.DAY
    of_the_earth, _, _ = erfa.ufunc.epv00(earth.J2000, days)
    return -np.array(of_the_earth["p"])


def approximate_direction(epoch: dt.datetime, time: Expr) -> Expr:
    """The epoch's, carried round the ecliptic by Kepler's equation to first order in the eccentricity.

    It is for flight code, and is good to 0.05 deg for a year.
    """
    (start,) = positions(epoch, np.zeros(1))
    start = start / np.linalg.norm(start)
    anomaly = _MEAN_ANOMALY + _MEAN_MOTION * earth.DAY * earth.terrestrial_days(epoch)
    mean_turn = _MEAN_MOTION * time
    turn = mean_turn + 2 * _ECCENTRICITY * (ca.sin(anomaly + mean_turn) - math.sin(anomaly))
    return ca.cos(turn) * ca.DM(start) + ca.sin(turn) * ca.DM(np.cross(ECLIPTIC_POLE, start))


def visible_share(from_nadir: Array, radius: float) -> Array:
    """Of the Sun's disc, at this angle from the nadir, from an orbit of this radius.

    The Earth is a sphere with no air, and its limb is straight across the disc.
    """
    above = np.clip((from_nadir - math.asin(earth.RADIUS / radius)) / _APPARENT_RADIUS, -1, 1)
    return 0.5 + (above * np.sqrt(1 - above**2) + np.arcsin(above)) / math.pi
