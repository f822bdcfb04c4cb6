"""An estimate of the modes from commands and hub rates, so that a new plan can quiet them."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.estimation.filter import Estimate, Filter
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import RATE
from ctrldesign.symbolic.integrators import zero_order_hold
from ctrldesign.synthesis.discrete import kalman_gain

_MEMORY = 30  # samples over which the estimate trusts its model more than the measured rate


def design(plant: SpacecraftPlant, sample_time: float) -> Designed:
    """A steady Kalman filter on (w, n, n'), with its noise in the torque on the hub."""
    a, b, by_torque, _ = plant.jacobians()
    kept = np.r_[3:6, plant.modal.start - 1 : len(a)]
    inputs = np.hstack([by_torque, b[:, plant.actuator_count :]])  # the torque, then the voltages
    transition, driven = zero_order_hold(a[np.ix_(kept, kept)], inputs[kept], sample_time)
    effect = driven[:, :3]
    effect_size = np.linalg.norm(effect[:3])
    seen, noise = np.eye(3, len(kept)), _MEMORY**2 * effect[:3] @ effect[:3].T / effect_size**2
    gain = kalman_gain(transition, seen, effect @ effect.T / effect_size**2, noise)
    return {"modes_transition": transition, "modes_effect": driven, "modes_gain": gain}


def build(plant: SpacecraftPlant, numbers: Designed) -> Filter:
    transition, effect, gain = (numbers[f"modes_{key}"] for key in ("transition", "effect", "gain"))
    axes: Array = plant.vehicle.actuators.axes

    def step(memory: Expr, known: Estimate) -> tuple[Expr, Estimate, Expr]:
        estimate, gyroscopic, rate = memory[:-3], memory[-3:], known.state[RATE]
        delivered = known.health * known.last_command[: plant.actuator_count]
        voltages = known.last_command[plant.actuator_count :, 0]
        inputs = ca.vertcat(axes @ delivered + gyroscopic, voltages)
        predicted = transition @ estimate + effect @ inputs
        estimate = predicted + gain @ (rate - predicted[:3])
        estimate[:3] = ca.if_else(known.first, rate, estimate[:3])
        estimate[3:] *= 1 - known.first
        state = ca.vertcat(known.state[: plant.modal.start], estimate[3:])
        memory = ca.vertcat(estimate, ca.cross(plant.momentum(state), rate))
        return memory, replace(known, state=state), ca.SX(0, 1)

    return Filter(step, np.zeros(len(transition) + 3))
