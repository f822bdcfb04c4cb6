"""The reference frame and the Sun's frame as numbers, with one rotation for each time."""

from __future__ import annotations

from functools import lru_cache

import casadi as ca
import numpy as np
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array
from ctrldesign.environment import sun
from ctrldesign.environment.ephemeris import Clock, Ephemeris
from ctrldesign.symbolic.calls import over_rows

_SUN_KNOTS = 600.0  # s, over which the Sun keeps to a straight line within 1e-10 rad


def reference(ephemeris: Ephemeris, times: Array) -> Rotation:
    """From the reference frame to the GCRS."""
    return Rotation.from_matrix(_matrices(ephemeris, times)[0])


def reference_rate(ephemeris: Ephemeris, frame: Rotation) -> Array:
    """That of the `reference` frame, in its own axes, with the drift of the node."""
    drift = frame.apply([0, 0, ephemeris.node_rate], inverse=True)
    return drift - np.array([0, ephemeris.rate, 0])


def to_the_earth(ephemeris: Ephemeris, times: Array) -> Array:
    """The matrices from the reference frame to the Earth's own axes."""
    return _matrices(ephemeris, times)[1]


def sunward(ephemeris: Ephemeris, times: Array) -> Rotation:
    """To the GCRS, from axes with z towards the Sun and -y towards the ecliptic's north pole."""
    knots = np.unique(np.floor(times / _SUN_KNOTS))
    knots = _SUN_KNOTS * np.union1d(knots, knots + 1)
    positions = sun.positions(ephemeris.epoch, knots)
    z = np.column_stack([np.interp(times, knots, each) for each in positions.T])
    x = np.cross(z, sun.ECLIPTIC_POLE)
    axes = np.stack([x, np.cross(z, x), z], axis=-1)
    return Rotation.from_matrix(axes / np.linalg.norm(axes, axis=1, keepdims=True))


def _matrices(ephemeris: Ephemeris, times: Array) -> Array:
    unphased, angles = ephemeris.phase_apart()
    function = _both_frames(unphased)
    return over_rows(function, times[:, None], angles).reshape(-1, 2, 3, 3).swapaxes(0, 1)


@lru_cache(maxsize=8)
def _both_frames(ephemeris: Ephemeris) -> ca.Function:
    time, angles = ca.SX.sym("t"), ca.SX.sym("angles", 2)
    clock = Clock(time, *ca.vertsplit(angles))
    by_rows = ca.veccat(ephemeris.frame(clock).T, ephemeris.to_the_earth(clock).T)
    return ca.Function("frames", [time, angles], [ca.densify(by_rows)])
