"""The Earth's size, gravity and rotation."""

from __future__ import annotations

import datetime as dt
import warnings

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr

GRAVITY = 3.986004418e14  # m^3/s^2, WGS 84
RADIUS = 6378137.0  # m, at the equator, WGS 84
J2 = 1.08262668e-3
ROTATION_RATE = 7.292115146706979e-5  # rad/s, of the Earth rotation angle
DAY = 86400.0
J2000 = 2451545.0  # as a Julian date

_NOON_OF_J2000 = dt.datetime(2000, 1, 1, 12, tzinfo=dt.UTC)


def universal_days(epoch: dt.datetime) -> float:
    """Since J2000. UT1 is taken to be UTC, from which it differs by less than 0.9 s."""
    return (epoch - _NOON_OF_J2000).total_seconds() / DAY


def terrestrial_days(epoch: dt.datetime) -> float:
    """The same in Terrestrial Time."""
    import erfa

    # It warns of a year whose leap seconds it cannot know. One moves the Sun by 0.04 arcsec.
    with warnings.catch_warnings(action="ignore", category=erfa.ErfaWarning):
        whole, part = erfa.taitt(*erfa.utctai(J2000, universal_days(epoch)))
    return float(whole - J2000 + part)


def orientation(epoch: dt.datetime) -> Array:
    """The matrix from the GCRS to the Earth's own axes, without polar motion."""
    import erfa

    days = terrestrial_days(epoch), universal_days(epoch)
    return np.array(erfa.c2t06a(J2000, days[0], J2000, days[1], 0.0, 0.0))


def about_z(angle: Expr) -> Expr:
    """The matrix that turns a vector by this angle."""
    cosine, sine = ca.cos(angle), ca.sin(angle)
    return ca.blockcat([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])
