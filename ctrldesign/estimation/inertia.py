"""The inertia, learned in flight from the conservation of momentum.

R(q) (J w + D h) is constant, and linear in J. Two wheels need this: the plane in which they can
turn the vehicle depends on the inertia, and no feedback undoes a plan made for the wrong plane.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.estimation import kalman
from ctrldesign.estimation.filter import Filter, Update
from ctrldesign.evidence import AddedStage
from ctrldesign.plants.attitude import INERTIA_ENTRIES, inertia_regressor, inertia_sizes
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.algebra import clip
from ctrldesign.symbolic.layout import Layout, split

_PRIOR = [0.1] * 3 + [0.03] * 3  # on the moments and on the products, as shares of the moments
_RESOLUTIONS = (2e-4, 1.5e-3)
_BOUND = [0.4] * 3 + [0.15] * 3
_ADDED = AddedStage(
    "inertia estimator",
    "The total momentum is measured and conserved, so the inertia is learned in flight. "
    "Minimum-time plans use the estimate, and the feedback does not.",
)
_ADDED_FOR_A_LAW = AddedStage(
    "inertia estimator",
    "The total momentum is measured and conserved, so the inertia is learned in flight. The momentum "
    "correction uses the estimate.",
)


class Tuning(NamedTuple):
    outside: float  # the outside torque allowed for, as a share of a wheel's
    reading: float  # the least noise in a momentum, as a share of what a wheel gives in a sample
    steady: float  # an estimate this near its own recent mean has stopped moving
    floor: float  # a rate below so many times its noise says nothing, and would bias the estimate
    lag: float  # the weight of the last sample in that mean


# A plan from the ground costs a second, and one on board little, so that can afford to be eager.
CAUTIOUS = Tuning(outside=0.01, reading=0.1, steady=0.003, floor=0.0, lag=0.4)
EAGER = Tuning(outside=0.002, reading=0.01, steady=0.005, floor=5.0, lag=0.7)
_AT_ONCE = EAGER._replace(steady=np.inf)


class _Memory(NamedTuple):
    change: Expr  # of the inertia. This and the next are the filter's state
    total: Expr  # the momentum, in the reference frame
    covariance: Expr
    recent_mean: Expr  # of the change
    published: Expr


_MEMORY = Layout(_Memory(6, 3, 81, 6, 6))


def applies(plant: SpacecraftPlant) -> bool:
    """The whole momentum must be measured, and stay fixed."""
    conserved = plant.wheel_count > 0 and not plant.feels_outside_torque
    return conserved and plant.sensing.state_is_measured


def gyro_variance(plant: SpacecraftPlant, sample_time: float) -> float:
    noise = plant.vehicle.noise
    variance = noise.angle_random_walk**2 / sample_time + noise.initial_bias**2
    if noise.markov_bias:
        variance += noise.markov_bias.deviation**2
    return float(variance)


def build(
    plant: SpacecraftPlant, sample_time: float, tuning: Tuning, signal: str = "inertia_change"
) -> Filter:
    inertia, sensors = plant.vehicle.inertia, plant.vehicle.noise
    unit = float(np.mean(plant.vehicle.actuators.max_torque)) * sample_time
    from_gyro = gyro_variance(plant, sample_time)
    noise = from_gyro * inertia @ inertia + 2 * sensors.wheel_momentum**2 * np.eye(3)
    noise = noise / unit**2 + tuning.reading**2 * np.eye(3)
    process = np.diag([0] * 6 + [tuning.outside**2] * 3)

    def step(memory: Expr, state: Expr, first: Expr) -> Update:
        last, to_space = _MEMORY.unpack(memory), rotations.matrix(state[ATTITUDE])
        nominal = plant.momentum(state) / unit
        rate = ca.if_else(state[RATE] ** 2 >= tuning.floor**2 * from_gyro, state[RATE], 0)
        by_inertia = inertia_regressor(rate) @ np.diag(inertia_sizes(inertia)) / unit
        # At the start the total is as uncertain as the inertia makes it, and no more.
        spread = ca.vertcat(ca.DM.eye(6), to_space @ by_inertia) @ np.diag(_PRIOR)
        at_start = spread @ spread.T + ca.diagcat(ca.DM(6, 6), to_space @ noise @ to_space.T)

        estimate = ca.vertcat(last.change, last.total)
        jacobian = ca.horzcat(-by_inertia, to_space.T)
        innovation = nominal - jacobian @ estimate
        covariance = kalman.square(last.covariance) + process
        correction, covariance = kalman.updated(covariance, jacobian, noise, innovation)
        change, total = split(estimate + correction, [6, 3])
        change = ca.if_else(first, np.zeros(6), change)

        learned = clip(change, -np.array(_BOUND), np.array(_BOUND))
        # Each change costs a plan, so an estimate is given out only once it has stopped moving.
        is_steady = ca.norm_inf(learned - last.recent_mean) < tuning.steady
        kept = _Memory(
            change,
            total=ca.if_else(first, to_space @ nominal, total),
            covariance=ca.vec(ca.if_else(first, at_start, covariance)),
            recent_mean=last.recent_mean + tuning.lag * (learned - last.recent_mean),
            published=ca.if_else(is_steady, learned, last.published),
        )
        return Update(ca.vertcat(*kept), {signal: kept.published})

    gives, memory = [signal], np.zeros(_MEMORY.size)
    return Filter(
        "inertia estimator",
        step,
        gives,
        memory,
        inertia_terms=6,
        passive=[slice(None)],
        adds=[_ADDED],
    )


def for_a_law(plant: SpacecraftPlant, sample_time: float) -> Filter:
    built = build(plant, sample_time, _AT_ONCE, "learned_inertia")
    return replace(built, inertia_terms=0, adds=[_ADDED_FOR_A_LAW])


def as_learned(plant: Plant, change: Array | None) -> Plant:
    """The plant with the estimated inertia, or as it is if that is no inertia at all."""
    if change is None or not change.any():
        return plant
    plant = as_spacecraft(plant)
    inertia, (rows, columns) = plant.vehicle.inertia.copy(), INERTIA_ENTRIES
    inertia[rows, columns] += change * inertia_sizes(inertia)
    inertia[columns, rows] = inertia[rows, columns]
    if np.linalg.eigvalsh(inertia)[0] <= 0:
        return plant
    return plant.with_vehicle(replace(plant.vehicle, inertia=inertia))


def effect(plant: Plant, change: Expr, health: Expr) -> Expr:
    """By what share a change of the inertia changes what the working wheels do.

    On two wheels a part of the inertia has no effect, and its estimate wanders.
    """
    vehicle = as_spacecraft(plant).vehicle
    turns = np.linalg.solve(vehicle.inertia, vehicle.actuators.axes).T
    scaled = change * inertia_sizes(vehicle.inertia)
    shares = [ca.norm_2(inertia_regressor(ca.DM(each)) @ scaled) for each in turns]
    return ca.mmax(ca.if_else(health > 0, ca.vcat(shares), 0))


def resolution(plant: Plant, sample_time: float) -> float:
    """The least `effect` that is worth a new plan on two axes, and that is not just noise."""
    vehicle, noise = as_spacecraft(plant).vehicle, plant.sensing.state_noise(sample_time)
    if noise is None:
        return _RESOLUTIONS[0]
    in_momentum = max((vehicle.inertia @ noise[RATE]).max(), vehicle.noise.wheel_momentum)
    in_a_sample = np.mean(vehicle.actuators.max_torque) * sample_time
    return float(np.clip(0.1 * in_momentum / in_a_sample, *_RESOLUTIONS))
