"""Each wheel's health, from what it was told and what its momentum did.

A small Kalman filter for each wheel follows h' = -(strength u + bias), in units of its torque limit
and the sample time. An innovation far beyond noise and friction makes both unknowns uncertain again.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.estimation import kalman
from ctrldesign.estimation.filter import Filter, Update
from ctrldesign.evidence import AddedStage, Channel
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.symbolic.algebra import clip
from ctrldesign.symbolic.layout import Layout, with_leading

# Floors, as shares of the torque limit: no real wheel is as quiet as a spec with no sensors says.
_LEAST_READING_NOISE = 0.03
_LEAST_FRICTION = 0.03
_ALARM = 6.0  # standard deviations of the innovation
_PERSISTENT = 10.0  # the same for a fading sum of innovations, which finds a slight fault
_FADING = 0.8  # the share of that sum which a sample keeps
_SURE = 4.0  # standard deviations by which an estimate must differ before it is acted on
_EXCITED = 0.1  # a smaller command says more about friction than about strength
_FIRST_STRENGTH_DEVIATION = 0.02
_STRENGTH_WANDER = 0.01  # in a sample
_BIAS_WANDER = 0.003  # in a sample
_REOPENED = (0.0, 1.0, 0.06)  # the deviations that an alarm adds to momentum, strength and bias
_DEAD = 0.2  # a weaker wheel is no longer used
_WHOLE = 0.85  # a stronger one counts as healthy
_LEAST_CHANGE = 0.1  # of the strength: each change costs a plan
_LEAST_BIAS = 0.08  # a smaller one is left to feedback
_ADDED = AddedStage(
    "fault detection",
    "As its key asks, a Kalman filter estimates each wheel's strength and bias. The allocation "
    "makes up for a weak or dead wheel, and a bias is subtracted from the wheel's command.",
    "fault_detection = false",
)


class _Wheel(NamedTuple):
    """One wheel's memory. The first three are the filter's state."""

    momentum: Expr
    strength: Expr
    bias: Expr
    covariance: Expr
    innovations: Expr  # their fading sum, in standard deviations
    health: Expr  # this and the next are what the controller acts on
    offset: Expr


_WHEEL = Layout(_Wheel(1, 1, 1, 9, 1, 1, 1))


def build(plant: SpacecraftPlant, sample_time: float) -> Filter:
    wheels, count = plant.vehicle.actuators, plant.wheel_count
    unit = wheels.max_torque * sample_time
    noise = np.hypot(plant.vehicle.noise.wheel_momentum / unit, _LEAST_READING_NOISE)
    covariance = kalman.diagonal(1, _FIRST_STRENGTH_DEVIATION**2, _LEAST_FRICTION**2)
    healthy = _Wheel(0, 1, 0, covariance, innovations=0, health=1, offset=0)

    def step(memory: Expr, measurement: Expr, health: Expr, acted: Expr, first: Expr) -> Update:
        momenta = measurement[plant.wheels]
        friction = ca.sign(momenta) * wheels.drag(momenta) / wheels.max_torque
        commands = acted[:count] / wheels.max_torque
        kept = []
        for i, own in enumerate(ca.vertsplit(memory, _WHEEL.size)):
            last, momentum = _WHEEL.unpack(own), momenta[i] / unit[i]
            started = _started(last, momentum, noise[i])
            updated = _updated(last, momentum, commands[i], friction[i], noise[i])
            kept.append(ca.if_else(first, ca.vertcat(*started), ca.vertcat(*updated)))
        found = _WHEEL.unpack(ca.hcat(kept))
        strength = found.health.T
        bias = ca.if_else(strength > 0, found.offset.T * wheels.max_torque, 0)
        believed = {"health": ca.fmin(health, strength), "offset": bias / ca.fmax(strength, _DEAD)}
        return Update(ca.vcat(kept), believed, ca.vertcat(strength, bias))

    numbers = [str(number + 1) for number in range(count)]
    channels = [
        Channel("health_estimate", "", numbers),
        Channel("wheel_bias_estimate", "N m", numbers, plotted=False),
    ]
    memory, gives = np.tile(np.hstack(healthy), count), ["health", "offset"]
    return Filter(
        "fault detection", step, gives, memory, channels, passive=[slice(None)], adds=[_ADDED]
    )


def _started(last: _Wheel, momentum: Expr, noise: float) -> _Wheel:
    """The momentum is known as well as its first reading."""
    return last._replace(
        momentum=momentum, covariance=with_leading(last.covariance, ca.DM(noise**2))
    )


def _updated(last: _Wheel, momentum: Expr, command: Expr, friction: Expr, noise: float) -> _Wheel:
    telling = ca.if_else(ca.fabs(command) > _EXCITED, command, 0)
    transition = ca.blockcat([[1, -telling, -1], [0, 1, 0], [0, 0, 1]])
    known_torque = last.health * (command - telling) + friction
    predicted = transition @ ca.vertcat(last.momentum, last.strength, last.bias)
    predicted -= ca.vertcat(known_torque, 0, 0)
    unexplained = _LEAST_FRICTION**2 + friction**2 + (command - telling) ** 2
    process = ca.diag(ca.vertcat(unexplained, (_STRENGTH_WANDER * telling) ** 2, _BIAS_WANDER**2))
    covariance = transition @ kalman.square(last.covariance) @ transition.T + process

    innovation = momentum - predicted[0]
    normalised = innovation / ca.sqrt(covariance[0, 0] + noise**2)
    innovations = _FADING * last.innovations + normalised
    alarm = ca.logic_or(ca.fabs(normalised) > _ALARM, ca.fabs(innovations) > _PERSISTENT)
    covariance += ca.if_else(alarm, transition @ np.diag(np.square(_REOPENED)) @ transition.T, 0)
    change, covariance = kalman.updated(covariance, ca.DM([[1, 0, 0]]), noise**2, innovation)
    momentum, strength, bias = ca.vertsplit(predicted + change)
    _, strength_deviation, bias_deviation = ca.vertsplit(ca.sqrt(ca.diag(covariance)))
    return _Wheel(
        momentum,
        strength,
        bias,
        ca.vec(covariance),
        innovations=ca.if_else(alarm, 0, innovations),
        health=_health(last.health, clip(strength, 0, 1), strength_deviation),
        offset=_offset(last.offset, bias, bias_deviation),
    )


def _health(last: Expr, strength: Expr, deviation: Expr) -> Expr:
    convinced = ca.fabs(strength - last) > ca.fmax(_LEAST_CHANGE, _SURE * deviation)
    snapped = ca.if_else(strength > _WHOLE, 1, ca.if_else(strength > _DEAD, strength, 0))
    # A wheel taken for dead is told nothing, so nothing more can be learned of it.
    return ca.if_else(ca.logic_and(convinced, last > 0), snapped, last)


def _offset(last: Expr, bias: Expr, deviation: Expr) -> Expr:
    """With hysteresis: a bias that is acted on stays until it has halved."""
    least = ca.if_else(last != 0, _LEAST_BIAS / 2, ca.fmax(_LEAST_BIAS, _SURE * deviation))
    return ca.if_else(ca.fabs(bias) > least, bias, 0)
