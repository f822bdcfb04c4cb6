"""The outside torque that the design model leaves out, as a steady part and a residual dipole.

A Kalman filter compares each measured rate with the one that the commands should have given. The
dipole's torque turns with the field, so a law that knows it can foresee that torque.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Designed, Expr
from ctrldesign.estimation import kalman
from ctrldesign.estimation.filter import Filter, Update
from ctrldesign.evidence import AddedStage, Channel
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import RATE
from ctrldesign.symbolic.integrators import runge_kutta
from ctrldesign.symbolic.layout import Layout

MARK = "orbit_torque_rate"

_INERTIA_ERROR = 0.05  # of each change of rate
_PERSISTENCE = 20  # samples over which such an error keeps its sign
_FIRST_TORQUE = 30  # times a sample's wander
_DIPOLE_LEARNING = 0.03  # of an orbit: the time in which the dipole's estimate gets half way
_DIPOLE_MEMORY = 2.0  # orbits

_ADDED = AddedStage(
    "torque and dipole observer",
    "A Kalman filter estimates the steady outside torque and the residual dipole from the rates, the "
    "commands and the measured field. The law that looks ahead along the orbit allows for both.",
)


class OutsideTorque(NamedTuple):
    steady: Expr  # in body axes
    dipole: Expr


class _Memory(NamedTuple):
    state: Expr  # with the estimated rate
    field: Expr
    steady: Expr
    dipole: Expr
    covariance: Expr  # of the rate, the torque and the dipole, each as a change of rate in a sample


def design(rate: float, resolution: float) -> Designed:
    """The torque's error decays at about `rate`, and a rate within `resolution` counts as noise."""
    return {MARK: np.array(rate), "orbit_torque_resolution": np.array(resolution)}


def build(plant: SpacecraftPlant, numbers: Designed, sample_time: float) -> Filter:
    model, vehicle = plant.model, plant.vehicle
    layout = Layout(_Memory(len(model.states), 3, 3, 3, 81))
    noise = float(numbers["orbit_torque_resolution"])
    to_torque = vehicle.inertia * noise / sample_time
    wander = (float(numbers[MARK]) * sample_time) ** 4  # the torque's variance in a sample
    to_dipole = first_dipole = dipole_wander = 0.0
    if vehicle.rods and vehicle.ephemeris:
        to_dipole = np.linalg.eigvalsh(to_torque)[1] / vehicle.ephemeris.weakest_field
        # The dipole shows only in how its torque changes as the field turns, twice in an orbit.
        samples_an_orbit = vehicle.ephemeris.period / sample_time
        field_turn = 4 * np.pi / samples_an_orbit
        first_dipole = wander / (_DIPOLE_LEARNING * samples_an_orbit * field_turn**2)
        dipole_wander = wander / (_DIPOLE_MEMORY * samples_an_orbit * field_turn) ** 2
    first_covariance = kalman.diagonal(np.repeat([1, _FIRST_TORQUE**2 * wander, first_dipole], 3))

    def step(
        memory: Expr,
        measurement: Expr,
        state: Expr,
        health: Expr,
        offset: Expr,
        first: Expr,
        acted: Expr,
    ) -> Update:
        last, rigid = layout.unpack(memory), state[: len(model.states)]
        field = measurement[plant.magnetic_field] if vehicle.rods else ca.SX(3, 1)
        mean_field = (field + last.field) / 2
        mean_reading = ca.SX(measurement)
        if vehicle.rods:
            mean_reading[plant.magnetic_field] = mean_field
        outside = plant.actuation.outside_torque(acted, mean_reading)
        outside += last.steady + ca.cross(last.dipole, mean_field)
        torques = health * (acted[: plant.actuator_count] + offset)
        if vehicle.actuators.has_friction:
            momenta = last.state[model.wheels]
            torques = vehicle.actuators.net_torque(torques, momenta, health, sample_time)
        expected = runge_kutta(
            lambda x: model.dynamics(0, x, torques, outside, model.parameters),
            last.state,
            sample_time,
        )[RATE]

        transition = ca.SX.eye(9)
        transition[:3, 3:6] = ca.SX.eye(3)
        transition[:3, 6:] = -np.linalg.inv(to_torque) @ ca.skew(mean_field) * to_dipole
        mistaken = _PERSISTENCE * ca.sumsqr(_INERTIA_ERROR * (expected - last.state[RATE]) / noise)
        process = ca.diag(ca.vertcat(ca.repmat(mistaken, 3), np.repeat([wander, dipole_wander], 3)))
        covariance = transition @ kalman.square(last.covariance) @ transition.T + process
        seen = ca.sparsify(ca.DM(np.eye(3, 9)))
        correction, covariance = kalman.updated(
            covariance, seen, np.eye(3), (rigid[RATE] - expected) / noise
        )
        of_rate, of_torque, of_dipole = ca.vertsplit(correction, 3)

        filtered = ca.SX(rigid)
        filtered[RATE] = expected + noise * of_rate
        later = _Memory(
            filtered,
            field,
            last.steady + to_torque @ of_torque,
            last.dipole + to_dipole * of_dipole,
            ca.vec(covariance),
        )
        at_start = _Memory(rigid, field, np.zeros(3), np.zeros(3), first_covariance)
        kept = ca.if_else(first, ca.vertcat(*at_start), ca.vertcat(*later))
        now = layout.unpack(kept)
        estimate = OutsideTorque(now.steady, now.dipole)
        return Update(kept, {"outside_torque": estimate}, ca.vertcat(*estimate))

    channels = [
        Channel("steady_torque_estimate", "N m", "xyz", plotted=False),
        Channel("residual_dipole_estimate", "A m^2", "xyz", plotted=False),
    ]
    return Filter(
        "outside torque",
        step,
        ["outside_torque"],
        np.zeros(layout.size),
        channels,
        passive=[layout.places.covariance],
        adds=[_ADDED],
    )
