"""The equations of one vehicle's rigid slews, with what differs between them as symbols.

z holds the attitude from the target, the mean rate, and the working wheels' momenta. The time follows
if the target moves, and then for each cone a number that is 1 at its edge.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE
from ctrldesign.solvers.transfer import Family
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.integrators import runge_kutta

_CONE_UNIT = 0.2  # rad, so that the solver holds an edge to 0.02 deg between its nodes


class SlewNumbers(NamedTuple):
    frame: Expr  # of the quaternion
    scale: Expr
    in_failed_wheels: Expr
    target: Expr
    target_rate: Expr  # empty if it stands still
    sizes: Expr  # the slew's duration, excursion and rate
    turning: Expr  # this and the next hold the directions in which it must arrive
    resting: Expr


def rigid_family(
    model: SpacecraftPlant, kept: list[int], torques: Array, like: SlewNumbers
) -> Family:
    """`kept` holds the places in the state of z's entries, and `torques` maps the inputs to commands."""
    numbers = SlewNumbers(*(ca.SX.sym("number", *np.shape(each)) for each in like))
    duration, excursion, top_rate = ca.vertsplit(numbers.sizes)
    frame = ca.diagcat(numbers.frame, ca.SX.eye(len(kept) - ATTITUDE.stop))
    # In an empty sky the motion is the same in any frame, and the target's own costs least.
    flown_in = frame if _reads_the_attitude(model) else ca.SX.eye(len(kept))

    def state_of(z: Expr, frame: Expr = frame) -> Expr:
        state = ca.SX(len(model.states), 1)
        state[kept] = frame @ (numbers.scale * z)
        state[np.delete(range(len(model.states)), kept).tolist()] = numbers.in_failed_wheels
        return state

    z, inputs, span = ca.SX.sym("z", len(kept)), ca.SX.sym("v", torques.shape[1]), ca.SX.sym("span")
    end = runge_kutta(lambda x: model.derivative(x, torques @ inputs), state_of(z, flown_in), span)
    moved, moves = flown_in.T @ end[kept] / numbers.scale, like.target_rate.size > 0
    clock = ca.SX.sym("clock", 1 if moves else 0)
    whole = ca.vertcat(z, clock, ca.SX.sym("cones", len(model.vehicle.cones)))
    after = ca.vertcat(moved, clock + span / duration, nearness(model, state_of(moved)))
    state = state_of(z)
    turn, rate = z[:3], model.relative_rate(state)
    if moves:
        turned = rotations.turned(clock * duration * numbers.target_rate)
        target = rotations.product(numbers.target, turned)
        turn = 2 * rotations.relative(state[ATTITUDE], target)[:3] / excursion
        rate = rate_from(model, state, target, numbers.target_rate)
    miss = ca.vertcat(numbers.turning @ turn, numbers.resting @ (rate / top_rate))
    packed = ca.veccat(*numbers)
    return Family(
        ca.Function("step", [whole, inputs, span, packed], [after]),
        ca.Function("miss", [whole, packed], [miss]),
    )


def rate_from(model: SpacecraftPlant, state: Expr, target: Expr, target_rate: Expr) -> Expr:
    """The body's rate less that of a moving target, which is at this attitude."""
    to_body = rotations.matrix(rotations.relative(state[ATTITUDE], target)).T
    return model.relative_rate(state) - to_body @ (model.vehicle.across @ target_rate)


def nearness(model: SpacecraftPlant, state: Expr) -> Expr:
    """To each cone, by the cosines, which are smooth at its centre too."""
    depths = [
        each.side * (each.cosine(state[ATTITUDE]) - math.cos(each.angle)) / math.sin(each.angle)
        for each in model.vehicle.cones
    ]
    return 1 + ca.vertcat(ca.DM(0, 1), *depths) / _CONE_UNIT


def _reads_the_attitude(model: SpacecraftPlant) -> bool:
    """Whether anything but the quaternion's own kinematics does."""
    state = ca.SX.sym("x", len(model.states))
    change = model.derivative(state, ca.SX.sym("u", len(model.inputs)))[ATTITUDE.stop :]
    return bool(model.vehicle.orbit_rate or ca.depends_on(change, state[ATTITUDE]))
