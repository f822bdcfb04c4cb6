"""Late measurements and lagging actuators: which command a measurement reflects."""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.estimation.filter import Estimate, Filter
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant


def history(plant: SpacecraftPlant, samples: int) -> Filter:
    """Runs first, so that the other filters pair each measurement with the command behind it."""
    size = len(plant.inputs)

    def step(memory: Expr, known: Estimate) -> tuple[Expr, Estimate, Expr]:
        acted, *since = ca.vertsplit(ca.vertcat(memory, known.last_command), size)
        return ca.vcat(since), replace(known, last_command=acted, since=since), ca.SX(0, 1)

    return Filter(step, np.zeros(size * samples))


def lag(plant: SpacecraftPlant, sample_time: float) -> Filter:
    """Runs next, so that they take the mean of what the lagging actuators gave for the command."""
    left, count = math.exp(-sample_time / plant.lag), plant.actuator_count
    mean = (1 - left) * plant.lag / sample_time

    def step(output: Expr, known: Estimate) -> tuple[Expr, Estimate, Expr]:
        command, others = known.last_command[:count], known.last_command[count:, 0]
        acted = ca.vertcat(command + mean * (output - command), others)
        output = command + left * (output - command)
        return output, replace(known, last_command=acted, actuator_output=output), ca.SX(0, 1)

    return Filter(step, np.zeros(count))


def prediction(plant: SpacecraftPlant, sample_time: float) -> Filter:
    """The rigid model carries the state forward, for a controller saved without a predictor."""
    model = plant.model
    size = len(model.states)

    def step(memory: Expr, known: Estimate) -> tuple[Expr, Estimate, Expr]:
        state = known.state[:size]
        for command in known.since:
            delivered = known.health * (command[: plant.actuator_count] + known.offset)
            state = model.sampled(state, delivered, sample_time)
        state = model.cleaned(state)[0]
        measurement = ca.vertcat(state, known.measurement[size:, 0])
        now = ca.vertcat(state, known.state[size:, 0])
        return memory, replace(known, measurement=measurement, state=now), ca.SX(0, 1)

    return Filter(step, np.zeros(0))
