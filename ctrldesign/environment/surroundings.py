"""What surrounds the vehicle at each time. It is computed at a table's knots, and interpolated."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.environment import earth, sun
from ctrldesign.environment.ephemeris import Clock, Ephemeris
from ctrldesign.symbolic.calls import over_rows
from ctrldesign.symbolic.layout import Layout

_KNOTS = 128  # in an orbit, or in a day if that is shorter. The field is then within about 1 nT
_PAGE = 64  # knots that are computed together


class Surroundings(NamedTuple):
    """Vectors are in the reference frame."""

    field: Expr  # T
    sun: Expr  # a unit vector towards it
    air_velocity: Expr  # of the vehicle, relative to the air
    solar_pressure: Expr  # N/m^2, and zero in eclipse
    density: Expr


LAYOUT = Layout(Surroundings(3, 3, 3, 1, 1))


def at(ephemeris: Ephemeris, times: Array) -> Array:
    """A packed Surroundings for each time. A row does not depend on the other times."""
    rows = _interpolated(ephemeris, np.asarray(times, dtype=float))
    named = LAYOUT.columns(rows)
    named.solar_pressure[:] *= sunlit(ephemeris, named)
    return rows


def sunlit(ephemeris: Ephemeris, around: Surroundings) -> Array:
    """The share of the Sun's disc that is in view, as a column."""
    from_nadir = np.arccos(around.sun[:, 2:].clip(-1, 1))
    return sun.visible_share(from_nadir, ephemeris.radius)


def _interpolated(ephemeris: Ephemeris, times: Array) -> Array:
    """By the cubic through the four nearest knots. The shadow is too sharp for that, and comes later."""
    place, s = np.divmod(times / _spacing(ephemeris), 1)
    page, knot = np.divmod(place.astype(int), _PAGE)
    numbers, index = np.unique(page, return_inverse=True)
    pages = np.array([_page(ephemeris, int(each)) for each in numbers])
    intervals = index * _PAGE + knot
    columns = np.zeros((LAYOUT.size, len(times)))  # numpy is quicker along the longer side
    for coefficients in pages.reshape(-1, 4, LAYOUT.size).transpose(1, 2, 0)[::-1]:
        columns *= s
        columns += coefficients.take(intervals, axis=1)
    return columns.T


def _spacing(ephemeris: Ephemeris) -> float:
    return min(ephemeris.period, earth.DAY) / _KNOTS


@lru_cache(maxsize=512)
def _page(ephemeris: Ephemeris, number: int) -> Array:
    """For each of its intervals, the coefficients of the cubic, by rising powers."""
    times = _spacing(ephemeris) * (number * _PAGE + np.arange(-1, _PAGE + 2))
    unphased, angles = ephemeris.phase_apart()
    function = _in_full_sun(unphased)
    knots = over_rows(function, times[:, None], _sun_positions(ephemeris, times), angles)
    nearest = np.lib.stride_tricks.sliding_window_view(knots, 4, axis=0)
    return np.linalg.inv(np.vander(np.arange(-1.0, 3), increasing=True)) @ nearest.swapaxes(1, 2)


def _sun_positions(ephemeris: Ephemeris, times: Array) -> Array:
    """Over a page, the Sun keeps to a parabola within a thousandth of an arcsecond."""
    shares = (times - times[0]) / (times[-1] - times[0])
    known = sun.positions(ephemeris.epoch, np.linspace(times[0], times[-1], 3))
    return np.vander(shares, 3) @ np.linalg.solve(np.vander([0, 0.5, 1]), known)


@lru_cache(maxsize=8)
def _in_full_sun(ephemeris: Ephemeris) -> ca.Function:
    time, position, angles = ca.SX.sym("t"), ca.SX.sym("sun", 3), ca.SX.sym("angles", 2)
    clock, distance = Clock(time, *ca.vertsplit(angles)), ca.norm_2(position)
    found = Surroundings(
        field=ephemeris.field(clock),
        sun=ephemeris.frame(clock).T @ position / distance,
        air_velocity=ephemeris.air_velocity(clock),
        solar_pressure=sun.PRESSURE / distance**2,
        density=ephemeris.density,
    )
    return ca.Function("surroundings", [time, position, angles], [ca.densify(ca.vertcat(*found))])
