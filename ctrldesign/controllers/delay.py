"""Late measurements: which command they reflect, and where the vehicle has got to since."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.controllers.filters import Belief, Filter
from ctrldesign.plants.spacecraft import SpacecraftPlant


def history(plant: SpacecraftPlant, samples: int) -> Filter:
    """Runs first, so that the other filters pair each measurement with the command behind it."""
    size = len(plant.inputs)

    def step(memory: Expr, belief: Belief) -> tuple[Expr, Belief, Expr]:
        acted, *since = ca.vertsplit(ca.vertcat(memory, belief.last_command), size)
        return ca.vcat(since), replace(belief, last_command=acted, since=since), ca.SX(0, 1)

    return Filter(step, np.zeros(size * samples))


def prediction(plant: SpacecraftPlant, sample_time: float) -> Filter:
    """Runs last: the rigid model carries the state forward through the commands since."""
    model = plant.model
    size = len(model.states)

    def step(memory: Expr, belief: Belief) -> tuple[Expr, Belief, Expr]:
        state = belief.state[:size]
        for command in belief.since:
            delivered = belief.health * (command[: plant.actuator_count] + belief.offset)
            state = model.sampled(state, delivered, sample_time)
        state = model.cleaned(state)[0]
        measurement = ca.vertcat(state, belief.measurement[size:, 0])
        now = ca.vertcat(state, belief.state[size:, 0])
        return memory, replace(belief, measurement=measurement, state=now), ca.SX(0, 1)

    return Filter(step, np.zeros(0))
