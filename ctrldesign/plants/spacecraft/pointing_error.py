"""The error from a target attitude. With a boresight, the roll about it is no error."""

from __future__ import annotations

from functools import lru_cache
from typing import TypeAlias

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE, frame_rate
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.calls import Hot

Boresight: TypeAlias = tuple[float, ...] | None


def nearest(attitude: Expr, target: Expr, boresight: Boresight) -> Expr:
    """The target, rolled about the boresight to be as near the attitude as it can."""
    if boresight is None:
        return target
    roll = rotations.twist(rotations.relative(attitude, target), ca.DM(boresight))
    return rotations.product(target, roll)


def turn(attitude: Expr, target: Expr, boresight: Boresight) -> Expr:
    return rotations.relative(attitude, nearest(attitude, target, boresight))


@lru_cache(maxsize=8)
def angle(boresight: Boresight) -> Hot:
    """(attitude, target) -> the error."""
    attitude, target = pair = [ca.SX.sym(name, 4) for name in ("attitude", "target")]
    return Hot(ca.Function("angle", pair, [rotations.angle(turn(attitude, target, boresight))]))


@lru_cache(maxsize=8)
def by_axis(boresight: Boresight) -> Hot:
    """(q and w, target, its rate, orbit rate) -> the angles, the error's rotation vector, its rate."""
    state, target, target_rate, orbit_rate = given = [ca.SX.sym("x", n) for n in (7, 4, 3, 1)]
    q = state[ATTITUDE] / ca.norm_2(state[ATTITUDE])
    wanted = rotations.matrix(rotations.relative(q, target)).T @ target_rate
    rate = state[RATE] - frame_rate(q, orbit_rate) - wanted
    if boresight is not None:
        rate -= ca.DM(boresight) * ca.dot(ca.DM(boresight), rate)
    error = rotations.rotation_vector(turn(q, target, boresight))
    results = ca.vertcat(rotations.roll_pitch_yaw(q), error, rate)
    return Hot(ca.Function("pointing", given, [results]))
