"""An estimate of the modes from commands and hub rates, so that a new plan can quiet them."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Designed, Expr
from ctrldesign.estimation.filter import Filter, Update
from ctrldesign.evidence import AddedStage
from ctrldesign.plants.spacecraft.allocation import delivered
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import RATE, in_deviations
from ctrldesign.symbolic.integrators import zero_order_hold
from ctrldesign.symbolic.layout import Layout, split
from ctrldesign.synthesis.discrete import kalman_gain

_MEMORY = 30  # samples over which the estimate trusts its model more than the measured rate
_ADDED = AddedStage(
    "mode observer",
    "The modes are not measured, so a Kalman filter estimates them from the commands and the hub's "
    "rate. A new plan, or a law that cancels their torque, starts from that estimate.",
)


def design(plant: SpacecraftPlant, sample_time: float) -> Designed:
    """A steady Kalman filter on (w, n, n'), with its noise in the torque on the hub."""
    a, b, by_torque, _ = plant.jacobians()
    kept = np.r_[in_deviations(RATE), in_deviations(plant.flexible)]
    inputs = np.hstack([by_torque, b[:, plant.voltages]])
    transition, driven = zero_order_hold(a[np.ix_(kept, kept)], inputs[kept], sample_time)
    effect, _of_voltages = np.hsplit(driven, [by_torque.shape[1]])
    seen = np.eye(3, len(kept))  # the rate
    on_rate = seen @ effect
    effect_size = np.linalg.norm(on_rate)
    noise = _MEMORY**2 * on_rate @ on_rate.T / effect_size**2
    gain = kalman_gain(transition, seen, effect @ effect.T / effect_size**2, noise)
    return {"modes_transition": transition, "modes_effect": driven, "modes_gain": gain}


class _Memory(NamedTuple):
    rate: Expr
    modes: Expr  # their coordinates, and then their rates
    gyroscopic: Expr  # that torque, which acts until the next sample


def build(plant: SpacecraftPlant, numbers: Designed) -> Filter:
    transition, effect, gain = (numbers[f"modes_{key}"] for key in ("transition", "effect", "gain"))
    layout = Layout(_Memory(3, 2 * len(plant.vehicle.modes), 3))
    motion_sizes = [layout.sizes.rate, layout.sizes.modes]

    def step(memory: Expr, state: Expr, health: Expr, acted: Expr, first: Expr) -> Update:
        last, measured = layout.unpack(memory), state[RATE]
        torque = delivered(plant.vehicle, acted, health) + last.gyroscopic
        inputs = ca.vertcat(torque, acted[plant.voltages, 0])
        predicted = transition @ ca.vertcat(last.rate, last.modes) + effect @ inputs
        predicted_rate, _ = split(predicted, motion_sizes)
        rate, modes = split(predicted + gain @ (measured - predicted_rate), motion_sizes)
        rate, modes = ca.if_else(first, measured, rate), ca.if_else(first, 0, modes)
        state = ca.vertcat(state[: plant.flexible.start], modes)
        kept = _Memory(rate, modes, ca.cross(plant.momentum(state), measured))
        return Update(ca.vertcat(*kept), {"state": state})

    return Filter("mode observer", step, ["state"], np.zeros(layout.size), adds=[_ADDED])
