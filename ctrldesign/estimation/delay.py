"""Late measurements and lagging actuators: which command a measurement reflects."""

from __future__ import annotations

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.estimation.filter import Filter, Update
from ctrldesign.evidence import AddedStage
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.symbolic.layout import with_leading


def history(plant: SpacecraftPlant, samples: int) -> Filter:
    """Runs first, so that the other filters pair each measurement with the command behind it."""

    def step(memory: Expr, acted: Expr) -> Update:
        shown, *in_transit = ca.vertsplit(ca.vertcat(memory, acted), len(plant.inputs))
        return Update(ca.vcat(in_transit), {"acted": shown, "in_transit": in_transit})

    at_rest = np.tile(plant.rest_input, samples)
    return Filter("command history", step, ["acted", "in_transit"], at_rest)


def lag(plant: SpacecraftPlant, sample_time: float) -> Filter:
    """Runs next, so that they take the mean of what the lagging actuators gave for the command."""
    left = math.exp(-sample_time / plant.actuation.lag)
    mean_share = (1 - left) * plant.actuation.lag / sample_time

    def step(output: Expr, acted: Expr) -> Update:
        command = acted[: plant.actuator_count]
        mean = command + mean_share * (output - command)
        output = command + left * (output - command)
        return Update(output, {"acted": with_leading(acted, mean), "actuator_output": output})

    gives = ["acted", "actuator_output"]
    return Filter("actuator lag", step, gives, np.zeros(plant.actuator_count))


def prediction(plant: SpacecraftPlant, sample_time: float) -> Filter:
    """The rigid model carries the state forward, for a controller saved without a predictor."""
    model = plant.model

    def step(
        memory: Expr,
        measurement: Expr,
        state: Expr,
        health: Expr,
        offset: Expr,
        in_transit: Sequence[Expr],
    ) -> Update:
        rigid = state[: len(model.states)]
        for command in in_transit:
            delivered = health * (command[: plant.actuator_count] + offset)
            rigid = model.sampled(rigid, delivered, sample_time)
        rigid, _ = model.sensing.cleaned(rigid)
        ahead = {
            "measurement": with_leading(measurement, rigid),
            "state": with_leading(state, rigid),
        }
        return Update(memory, ahead)

    added = described_predictor(plant.sensing.delay_samples(sample_time) * sample_time, lag=0.0)
    return Filter("prediction", step, ["measurement", "state"], np.zeros(0), adds=[added])


def described_predictor(delay: float, lag: float) -> AddedStage:
    causes = [f"the sensors are {delay:g} s late"] if delay else []
    lead = ""
    if lag:
        causes.append(f"the actuators lag by {lag:g} s")
        lead = " It aims ahead of a moving target by the lag."
    return AddedStage(
        "predictor",
        f"Since {' and '.join(causes)}, the law acts on the state as the model predicts it from the "
        f"commands that were sent, and not as it is measured.{lead}",
        "predictor = false",
    )
