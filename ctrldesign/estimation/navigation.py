"""A multiplicative extended Kalman filter for the attitude and the gyro's bias.

Its error state is the small turn in body axes, the bias, and the white noise in the gyro's latest
reading. That reading serves two steps of the trapezoidal rule, so its noise must be remembered.
With a bias instability, the bias's Gauss-Markov part follows these, since that part decays.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.estimation import kalman
from ctrldesign.estimation.filter import Filter, Update
from ctrldesign.evidence import AddedStage, Channel
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import (
    ATTITUDE,
    RATE,
    TURN,
    SensorNoise,
    Vehicle,
    frame_rate,
)
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.layout import Layout, split, with_leading

_LEAST_NOISE = 1e-9  # rad: keeps the filter's gain defined when a sensor is perfect
# The share of a sample's change of rate which the trapezoidal rule misses if modes ring.
_UNSAMPLED_VIBRATION = 0.05
_SETTLING_SAMPLES = 4096
_ERRORS = 9  # without a Gauss-Markov bias
_ADDED = AddedStage(
    "navigation filter",
    "The plant has [plant.sensors], so a multiplicative extended Kalman filter estimates the "
    "attitude and the gyro's bias. The law acts on its attitude and rate, and not on the readings.",
    "navigation_filter = false",
)


class Memory(NamedTuple):
    attitude: Expr
    bias: Expr
    gyro_noise: Expr  # in its latest reading
    covariance: Expr
    gyro_reading: Expr
    tracker_reading: Expr
    tracker_age: Expr  # in samples
    markov_bias: Expr  # its part of `bias`, or empty


def build(plant: SpacecraftPlant, sample_time: float) -> Filter:
    noise, period = plant.vehicle.noise, plant.sensing.period_samples(sample_time)
    tracker_variances = noise.attitude**2 + _LEAST_NOISE**2
    first_covariance = _first_covariance(noise, tracker_variances, sample_time)
    errors = len(first_covariance)
    layout = Layout(Memory(4, 3, 3, errors**2, 3, 4, 1, errors - _ERRORS))

    def step(memory: Expr, measurement: Expr, state: Expr, first: Expr) -> Update:
        last = layout.unpack(memory)
        read_attitude, read_rate = measurement[ATTITUDE], measurement[RATE]
        bias, markov_bias = _expected_bias(noise, last, sample_time)
        attitude, covariance = _propagated(plant.vehicle, last, read_rate - bias, sample_time)

        is_new = ca.sumsqr(read_attitude - last.tracker_reading) > 0  # a held reading repeats
        if not noise.attitude.any():  # a perfect one may too, so the period is also counted
            is_new = ca.logic_or(is_new, last.tracker_age + 1 >= period)
        innovation = rotations.rotation_vector(rotations.relative(read_attitude, attitude))
        jacobian = ca.sparsify(ca.DM(np.eye(3, errors)))
        correction, tighter = kalman.updated(
            covariance, jacobian, np.diag(tracker_variances), innovation
        )
        turn, bias_change, gyro_noise, markov_change = split(
            ca.if_else(is_new, correction, 0), [3, 3, 3, layout.sizes.markov_bias]
        )
        attitude = rotations.product(attitude, rotations.from_rotation_vector(turn))
        covariance = ca.vec(ca.if_else(is_new, tighter, covariance))

        kept = Memory(
            attitude=ca.if_else(first, read_attitude, attitude / ca.norm_2(attitude)),
            bias=ca.if_else(first, 0, bias + bias_change),
            gyro_noise=ca.if_else(first, 0, gyro_noise),
            covariance=ca.if_else(first, first_covariance.ravel(), covariance),
            gyro_reading=read_rate,
            tracker_reading=read_attitude,
            tracker_age=ca.if_else(is_new, 0, last.tracker_age + 1),
            markov_bias=ca.if_else(first, 0 * markov_bias, markov_bias + markov_change),
        )
        rate = read_rate - kept.bias - kept.gyro_noise
        motion = ca.vertcat(rotations.canonical(kept.attitude), rate)
        filtered = {
            "measurement": with_leading(measurement, motion),
            "state": with_leading(state, motion),
        }
        return Update(ca.vertcat(*kept), filtered, kept.bias)

    def settled(measurement: Array) -> Array:
        """Just before the star tracker's next reading. Each reading differs a little from the last."""
        memory, first = ca.SX.sym("memory", layout.size), ca.SX.sym("first")
        y = ca.SX.sym("y", len(measurement))
        count = period * max(_SETTLING_SAMPLES // period, 20)
        readings = np.tile(measurement, (count, 1))
        readings[:, 0] += 1e-15 * (1 + np.arange(count) // period % 2)
        run = ca.Function("navigate", [memory, y, first], [step(memory, y, y, first).memory])
        return flat(run.fold(count)(np.zeros(layout.size), readings.T, np.eye(1, count)))

    places = layout.places
    return Filter(
        "navigation",
        step,
        ["measurement", "state"],
        np.zeros(layout.size),
        [Channel("gyro_bias_estimate", "rad/s", "xyz", plotted=False)],
        passive=[places.covariance, places.tracker_reading, places.tracker_age],
        settled=settled,
        adds=[_ADDED],
    )


def _first_covariance(noise: SensorNoise, tracker_variances: Array, dt: float) -> Array:
    gyro_variances = [noise.initial_bias**2, noise.angle_random_walk**2 / dt]
    covariance = np.diag(np.append(tracker_variances, np.repeat(gyro_variances, 3)))
    if noise.markov_bias is None:
        return covariance
    spread = noise.markov_bias.deviation * np.kron([[0], [1], [0], [1]], np.eye(3))
    return np.pad(covariance, (0, 3)) + spread @ spread.T


def _expected_bias(noise: SensorNoise, last: Memory, dt: float) -> tuple[Expr, Expr]:
    """The whole bias and its Gauss-Markov part, a sample later."""
    if noise.markov_bias is None:
        return last.bias, last.markov_bias
    kept, _ = noise.markov_bias.sampled(dt)
    return last.bias + (kept - 1) * last.markov_bias, kept * last.markov_bias


def _propagated(vehicle: Vehicle, last: Memory, after: Expr, dt: float) -> tuple[Expr, Expr]:
    """The attitude and the errors' covariance a sample later. `after` is the new unbiased reading."""
    before = last.gyro_reading - last.bias - last.gyro_noise
    coning = dt**2 / 12 * ca.cross(before, after)
    turn = rotations.from_rotation_vector(dt * (before + after) / 2 + coning)
    frame_turn = rotations.from_rotation_vector(-dt * frame_rate(last.attitude, vehicle.orbit_rate))
    attitude = rotations.product(rotations.product(last.attitude, frame_turn), turn)

    eye, zero = np.eye(3), np.zeros((3, 3))
    back = rotations.matrix(turn).T
    mean = (eye + back) / 2
    transition = ca.vertcat(
        ca.horzcat(back, -dt * mean, -dt / 2 * mean),
        ca.sparsify(ca.DM(np.block([[zero, eye, zero], [zero, zero, zero]]))),
    )
    # The columns are the bias's drift and the new reading's noise.
    fresh = np.block([[-dt / 2 * eye, -dt / 2 * eye], [eye, zero], [zero, eye]])
    drift, white = vehicle.noise.rate_random_walk**2 * dt, vehicle.noise.angle_random_walk**2 / dt
    process = fresh @ np.diag(np.repeat([drift, white], 3)) @ fresh.T
    if vehicle.noise.markov_bias:
        kept, step = vehicle.noise.markov_bias.sampled(dt)
        # A change of that part acts as the drift does.
        change = np.vstack([fresh[:, :3], eye])
        decay = (kept - 1) * change + np.eye(len(change), 3, k=-_ERRORS)
        others = ca.vertcat(transition, ca.DM(3, _ERRORS))
        transition = ca.horzcat(others, ca.sparsify(ca.DM(decay)))
        process = np.pad(process, (0, 3)) + step**2 * change @ change.T
    covariance = transition @ kalman.square(last.covariance) @ transition.T + process

    missed = ca.sumsqr(coning) / 100 + _LEAST_NOISE**2
    if vehicle.modes:
        missed += ca.sumsqr(_UNSAMPLED_VIBRATION * dt * (after - before))
    covariance[TURN, TURN] += missed * eye
    return attitude, covariance
