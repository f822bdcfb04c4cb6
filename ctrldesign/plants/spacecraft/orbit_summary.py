"""A dated orbit's share of the plant's page in the report."""

from __future__ import annotations

import math

import numpy as np

from ctrldesign.environment import atmosphere, earth, surroundings
from ctrldesign.environment.ephemeris import Ephemeris
from ctrldesign.evidence import Evidence, Table

_INSTANTS = 4000  # in an orbit, which gives the eclipse to a few seconds


def summary(ephemeris: Ephemeris, activity: atmosphere.Activity) -> Evidence:
    times = ephemeris.period * (np.arange(_INSTANTS) + 0.5) / _INSTANTS
    around = surroundings.LAYOUT.columns(surroundings.at(ephemeris, times))
    field = 1e6 * np.linalg.norm(around.field, axis=1)
    shaded = 1 - surroundings.sunlit(ephemeris, around).mean()
    beta = math.asin(-around.sun[0, 1])  # the orbit's normal is the reference frame's -y
    flux, index = atmosphere.INDICES[activity]
    density = f"{ephemeris.density:.3g}" if ephemeris.density else "none at this altitude"
    rows = [
        ["Epoch, UTC", f"{ephemeris.epoch:%Y-%m-%d %H:%M:%S}"],
        ["Altitude, km", f"{(ephemeris.radius - earth.RADIUS) / 1e3:.6g}"],
        ["Inclination, deg", _degrees(ephemeris.inclination)],
        ["Right ascension of the ascending node, deg", _degrees(ephemeris.node % math.tau)],
        ["Drift of the node, deg a day", _degrees(ephemeris.node_rate * earth.DAY)],
        ["Argument of latitude, deg", _degrees(ephemeris.argument_of_latitude)],
        ["Beta angle: the Sun above the orbit's plane, deg", _degrees(beta)],
        ["Eclipse", f"{100 * shaded:.1f} % of the orbit, or {shaded * ephemeris.period:.0f} s"],
        ["Magnetic field, µT", f"{field.min():.3g} to {field.max():.3g}"],
        ["Density of the air, kg/m³", density],
        ["Solar activity", f"{activity}: F10.7 = {flux:g}, Ap = {index:g}"],
    ]
    caption = (
        "The angles are those at the epoch, in the GCRS. The eclipse and the field, by IGRF-14, are "
        "those of the first orbit. The density is a mean of NRLMSISE-00, the same by day and by night."
    )
    return Evidence(tables=[Table("The orbit and its environment", ["", "Value"], rows, caption)])


def _degrees(angle: float) -> str:
    return f"{round(math.degrees(angle), 3) + 0.0:g}"
