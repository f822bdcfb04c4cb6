"""The momentum that the working wheels cannot take up, for a law that looks far ahead without a plan.

Over a long horizon the model turns any such momentum into a large drift, and the law makes detours to
meet it. A wrong inertia, and the gyro's errors, show momentum that is not there. So the rate is
corrected for both. So it is for the momentum that flexible modes take and give back.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ctrldesign.arrays import Designed, Expr
from ctrldesign.estimation import inertia
from ctrldesign.estimation.filter import Filter, Update
from ctrldesign.evidence import AddedStage
from ctrldesign.plants.attitude import inertia_regressor, inertia_sizes
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.algebra import least_squares

MARK = "corrects_momentum"
MEAN_SHARE = "momentum_mean_share"
_PERIODS = 10  # of the slowest mode, in the time constant of a flexible vehicle's mean
_MOST_SHARE = 0.02
_DEVIATIONS = 4  # of the gyro's error: a smaller mean is taken for no momentum
_SHARE = 0.2  # of the last sample in that mean
_ADDED = AddedStage(
    "momentum correction",
    "On fewer than three axes the law takes the total momentum that the learned inertia gives, and "
    "ignores a part that the gyro's errors can explain. Either would look like a drift, which grows "
    "over a long horizon.",
)
_STEADIED = AddedStage(
    "momentum correction",
    "On fewer than three axes the law takes a slow mean of the total momentum. What the modes hold "
    "for a moment would otherwise look like a drift, and the law would excite them.",
)


def design(plant: Plant, sample_time: float) -> Designed:
    if not plant.actuation.wheel_count or (spacecraft := as_spacecraft(plant)).feels_outside_torque:
        return {}
    if inertia.applies(spacecraft):
        return {MARK: np.array(1.0)}
    period = 2 * np.pi / spacecraft.vehicle.modes.frequencies.min()
    return {MEAN_SHARE: np.array(min(sample_time / (_PERIODS * period), _MOST_SHARE))}


def steadied(plant: SpacecraftPlant, share: float) -> Filter:
    """For a flexible vehicle. `share` is that of the last sample in the mean."""
    inverse = np.linalg.inv(plant.vehicle.inertia)

    def step(memory: Expr, state: Expr, health: Expr, first: Expr) -> Update:
        """The memory is the mean of the total momentum, in inertial axes."""
        to_inertial = rotations.matrix(state[ATTITUDE])
        measured = to_inertial @ plant.momentum(state)
        is_kept = ca.logic_and(plant.actuation.underactuated(health), ca.logic_not(first))
        mean = ca.if_else(is_kept, memory + share * (measured - memory), measured)
        rate = state[RATE] + inverse @ to_inertial.T @ (mean - measured)
        return Update(mean, {"state": _with_rate(state, rate)})

    return Filter("momentum correction", step, ["state"], np.zeros(3), adds=[_STEADIED])


def _with_rate(state: Expr, rate: Expr) -> Expr:
    return ca.vertcat(state[ATTITUDE], rate, state[RATE.stop :])


def build(plant: SpacecraftPlant, sample_time: float) -> Filter:
    nominal, axes = plant.vehicle.inertia, plant.vehicle.actuators.axes
    inverse = np.linalg.inv(nominal)
    explained = _DEVIATIONS**2 * inertia.gyro_variance(plant, sample_time)

    def step(
        memory: Expr, state: Expr, learned_inertia: Expr, health: Expr, target: Expr, first: Expr
    ) -> Update:
        """The memory is the mean of the rate at which the stray momentum would turn the vehicle."""
        missing = inertia_regressor(state[RATE]) @ (learned_inertia * inertia_sizes(nominal))
        rate = state[RATE] + inverse @ missing
        total, working = plant.momentum(_with_rate(state, rate)), axes @ ca.diag(health > 0)
        aim, _ = plant.targets.standard(target)
        to_target = rotations.matrix(rotations.relative(state[ATTITUDE], aim))
        # It is taken at the target, where it is constant, and zero if the vehicle can rest there.
        to_take_up = to_target @ total - (total - nominal @ rate)
        stray = to_take_up - working @ least_squares(working, to_take_up)
        drift = inverse @ to_target.T @ stray
        mean = ca.if_else(first, drift, memory)
        rate -= ca.if_else(ca.sumsqr(mean) < explained, drift, 0)
        corrected = ca.if_else(
            plant.actuation.underactuated(health), _with_rate(state, rate), state
        )
        return Update(mean + _SHARE * (drift - mean), {"state": corrected})

    return Filter(
        "momentum correction", step, ["state"], np.zeros(3), passive=[slice(None)], adds=[_ADDED]
    )
