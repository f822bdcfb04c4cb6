"""Each wheel's health, from what it was told and what its momentum did.

A small Kalman filter for each wheel follows h' = -(strength u + bias), in units of its torque limit
and the sample time. A surprise far beyond noise and friction reopens its mind on both unknowns.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.estimation import kalman
from ctrldesign.estimation.filter import Estimate, Filter
from ctrldesign.evidence import Channel
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.symbolic.algebra import clip
from ctrldesign.symbolic.layout import split

# Floors, as shares of the torque limit: no real wheel is as quiet as a spec with no sensors says.
_READING, _FRICTION = 0.03, 0.03
_ALARM = 6.0  # standard deviations of surprise
_PERSISTENT, _FADING = (
    10.0,
    0.8,
)  # the same for a fading sum of surprises, which finds a slight fault
_SURE = 4.0  # standard deviations by which an estimate must differ before it is acted on
_EXCITED = 0.1  # a smaller command says more about friction than about strength
_WANDER = (0.01, 0.003)  # of strength and bias, in a sample
_REOPENED = (1.0, 0.06)
_DEAD, _WHOLE, _STEP, _BIASED = 0.2, 0.85, 0.1, 0.08
# (momentum, strength, bias), their covariance, the run of surprises, the health and bias acted on
_SIZES = [3, 9, 1, 1, 1]


def build(plant: SpacecraftPlant, tachometer_noise: float, sample_time: float) -> Filter:
    wheels, count = plant.vehicle.actuators, plant.wheel_count
    unit = wheels.max_torque * sample_time
    reading = np.hypot(tachometer_noise / unit, _READING)
    start = np.concatenate([[0, 1, 0], kalman.diagonal(1, 0.02**2, _FRICTION**2), [0, 1, 0]])

    def step(memory: Expr, known: Estimate) -> tuple[Expr, Estimate, Expr]:
        momenta = known.measurement[plant.wheels]
        friction = ca.sign(momenta) * wheels.drag(momenta) / wheels.max_torque
        commands = known.last_command[:count] / wheels.max_torque
        kept = [
            _wheel(own, momenta[i] / unit[i], commands[i], friction[i], reading[i], known.first)
            for i, own in enumerate(ca.vertsplit(memory, len(start)))
        ]
        health, bias = (ca.vcat([each[index] for each in kept]) for index in (-2, -1))
        bias *= wheels.max_torque * (health > 0)
        offset = bias / ca.fmax(health, _DEAD)
        believed = replace(known, health=ca.fmin(known.health, health), offset=offset)
        return ca.vcat(kept), believed, ca.vertcat(health, bias)

    numbers = [str(number + 1) for number in range(count)]
    channels = [
        Channel("health_estimate", "", numbers),
        Channel("wheel_bias_estimate", "N m", numbers, plotted=False),
    ]
    return Filter(step, np.tile(start, count), channels, passive=[slice(None)])


def _wheel(
    memory: Expr, momentum: Expr, command: Expr, friction: Expr, reading: float, first: Expr
) -> Expr:
    estimate, covariance, run, health, bias = split(memory, _SIZES)
    telling = command * (ca.fabs(command) > _EXCITED)
    transition = ca.blockcat([[1, -telling, -1], [0, 1, 0], [0, 0, 1]])
    predicted = transition @ estimate - ca.vertcat(health * (command - telling) + friction, 0, 0)
    unexplained = _FRICTION**2 + friction**2 + (command - telling) ** 2
    process = ca.diag(ca.vertcat(unexplained, (_WANDER[0] * telling) ** 2, _WANDER[1] ** 2))
    spread = transition @ kalman.square(covariance) @ transition.T + process
    surprise = momentum - predicted[0]
    deviations = surprise / ca.sqrt(spread[0, 0] + reading**2)
    run = _FADING * run + deviations
    alarm = ca.logic_or(ca.fabs(deviations) > _ALARM, ca.fabs(run) > _PERSISTENT)
    spread += alarm * transition @ np.diag([0, *np.square(_REOPENED)]) @ transition.T
    change, spread = kalman.updated(spread, ca.DM([[1, 0, 0]]), reading**2, surprise)
    _, strength, pushing = ca.vertsplit(estimate := predicted + change)

    found = clip(strength, 0, 1)
    convinced = ca.fabs(found - health) > ca.fmax(_STEP, _SURE * ca.sqrt(spread[1, 1]))
    snapped = ca.if_else(found > _WHOLE, 1, found * (found > _DEAD))
    # A wheel taken for dead is told nothing, so nothing more can be learned of it.
    health = ca.if_else(convinced * (health > 0), snapped, health)
    biased = ca.fabs(pushing) > ca.if_else(
        bias != 0, _BIASED / 2, ca.fmax(_BIASED, _SURE * ca.sqrt(spread[2, 2]))
    )
    after = ca.vertcat(estimate, ca.vec(spread), run * (1 - alarm), health, biased * pushing)
    return ca.if_else(first, ca.vertcat(momentum, memory[1:3], reading**2, memory[4:]), after)
