"""A multiplicative extended Kalman filter for the attitude and the gyro's bias.

Its error state is the small turn in body axes, the bias, and the white noise in the gyro's latest
reading. That reading serves two steps of the trapezoidal rule, so its noise must be remembered.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.estimation import kalman
from ctrldesign.estimation.filter import Estimate, Filter
from ctrldesign.evidence import Channel
from ctrldesign.plants.sensors import Sensors
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE, frame_rate
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.layout import split

_LEAST_NOISE = 1e-9  # rad: keeps the filter's gain defined when a sensor is perfect
_UNSAMPLED_VIBRATION = (
    0.05  # of a sample's change of rate, which the trapezoidal rule misses if modes ring
)
_SETTLING_SAMPLES = 4096
SIZES = {"attitude": 4, "errors": 6, "covariance": 81, "gyro": 3, "tracker": 4, "age": 1}


def build(plant: SpacecraftPlant, sensors: Sensors, sample_time: float) -> Filter:
    dt, gyro, one = sample_time, sensors.gyro, np.ones(3)
    white, tracker = gyro.noise**2 / dt, sensors.star_tracker.noises**2 + _LEAST_NOISE**2
    at_start = kalman.diagonal(tracker, gyro.initial_bias**2 * one, white * one)
    # Columns: the turn and the bias as they were, the last reading's noise, then the new noises.
    eye, zero = np.eye(3), np.zeros((3, 3))
    fresh = np.block([[-dt / 2 * eye, -dt / 2 * eye], [eye, zero], [zero, eye]])
    process = fresh @ np.diag(np.repeat([gyro.bias_drift**2 * dt, white], 3)) @ fresh.T

    def step(memory: Expr, known: Estimate) -> tuple[Expr, Estimate, Expr]:
        attitude, errors, covariance, last_gyro, last_tracker, age = split(
            memory, list(SIZES.values())
        )
        read_attitude, read_rate = known.measurement[ATTITUDE], known.measurement[RATE]
        bias, turning = errors[:3], frame_rate(attitude, plant.vehicle.orbit_rate)
        before, after = last_gyro - bias - errors[3:], read_rate - bias
        coning = dt**2 / 12 * ca.cross(before, after)
        turn = rotations.from_rotation_vector(dt * (before + after) / 2 + coning)
        frame_turn = rotations.from_rotation_vector(-dt * turning)
        attitude = rotations.product(rotations.product(attitude, frame_turn), turn)
        back = rotations.matrix(turn).T
        mean = (eye + back) / 2
        transition = ca.vertcat(
            ca.horzcat(back, -dt * mean, -dt / 2 * mean),
            ca.sparsify(ca.DM(np.eye(6, 9, 3) * np.repeat([1, 0], 3)[:, None])),
        )
        missed = ca.sumsqr(coning) / 100 + _LEAST_NOISE**2
        missed += bool(plant.vehicle.modes) * ca.sumsqr(
            _UNSAMPLED_VIBRATION * dt * (after - before)
        )
        covariance = transition @ kalman.square(covariance) @ transition.T + process
        covariance[:3, :3] += missed * eye

        # A held reading repeats itself; a perfect one may too, so the period is also counted.
        due = age + 1 >= sensors.tracker_samples(dt)
        new = (ca.sumsqr(read_attitude - last_tracker) > 0) + due * (
            not sensors.star_tracker.noises.any()
        ) > 0
        surprise = rotations.rotation_vector(rotations.relative(read_attitude, attitude))
        seen = ca.sparsify(ca.DM(np.eye(3, 9)))
        change, tighter = kalman.updated(covariance, seen, np.diag(tracker), surprise)
        change, covariance = new * change, ca.if_else(new, tighter, covariance)
        attitude = rotations.product(attitude, rotations.from_rotation_vector(change[:3]))
        running = ca.vertcat(
            attitude / ca.norm_2(attitude), bias + change[3:6], change[6:], ca.vec(covariance)
        )
        running = ca.if_else(known.first, ca.vertcat(read_attitude, np.zeros(6), at_start), running)
        memory = ca.vertcat(running, read_rate, read_attitude, (1 - new) * (age + 1))

        motion = ca.vertcat(
            rotations.canonical(running[:4]), read_rate - running[4:7] - running[7:10]
        )
        known = replace(
            known,
            measurement=ca.vertcat(motion, known.measurement[7:]),
            state=ca.vertcat(motion, known.state[7:]),
        )
        return memory, known, running[4:7]

    def settled(measurement: Array) -> Array:
        """Just before the star tracker's next reading. Each reading differs a little from the last."""
        memory, y, first = (
            ca.SX.sym("memory", size),
            ca.SX.sym("y", len(measurement)),
            ca.SX.sym("first"),
        )
        after = step(memory, Estimate(y, y, 1, 0, first))[0]
        period = sensors.tracker_samples(dt)
        count = period * max(_SETTLING_SAMPLES // period, 20)
        readings = np.tile(measurement, (count, 1))
        readings[:, 0] += 1e-15 * (1 + np.arange(count) // period % 2)
        run = ca.Function("navigate", [memory, y, first], [after]).fold(count)
        return flat(run(np.zeros(size), readings.T, np.eye(1, count)))

    size, channel = (
        sum(SIZES.values()),
        Channel("gyro_bias_estimate", "rad/s", "xyz", plotted=False),
    )
    passive = [slice(10, 91), slice(94, None)]  # the covariance, the last reading and its age
    return Filter(step, np.zeros(size), [channel], passive=passive, settled=settled)
