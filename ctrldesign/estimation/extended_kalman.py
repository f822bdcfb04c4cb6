"""The extended Kalman filter. Its update is iterated where the outputs are not linear."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.estimation import kalman
from ctrldesign.estimation.filter import Filter, Reading, Rest
from ctrldesign.estimation.joint_model import JointModel
from ctrldesign.symbolic.algebra import symmetric
from ctrldesign.symbolic.layout import Layout
from ctrldesign.symbolic.loops import all_finite, scalar

_RELINEARISATIONS = 3


class Memory(NamedTuple):
    estimate: Expr
    failed: Expr
    started: Expr
    covariance: Expr


def build(model: JointModel, numbers: Designed) -> Filter:
    first, spread = numbers["estimator_first"], np.diag(numbers["estimator_deviation"] ** 2)
    layout = Layout(Memory(model.size, 1, 1, model.size**2))

    def filtered(memory: Expr, reading: Reading) -> Expr:
        last = layout.unpack(memory)
        mean, covariance = model.predicted(
            numbers, last.estimate, kalman.square(last.covariance), reading.delivered, last.estimate
        )
        going_on = last.started * all_finite(ca.vertcat(mean, ca.diag(covariance)))
        mean = ca.if_else(going_on, mean, first)
        covariance = symmetric(ca.if_else(going_on, covariance, spread))
        better = mean
        for _ in range(1 if model.has_linear_outputs else _RELINEARISATIONS):
            better, narrower = model.corrected(
                numbers, mean, covariance, reading.measurement, better
            )
        taken = reading.usable * all_finite(ca.veccat(better, narrower))
        failed = last.started - going_on + reading.usable - taken > 0
        return ca.veccat(
            *Memory(
                ca.if_else(taken, better, mean), failed, 1, ca.if_else(taken, narrower, covariance)
            )
        )

    def resting(rest: Rest) -> Array:
        joint = model.joined(rest.state, rest.parameters)
        covariance = model.settled(numbers, rest)[1]
        return np.hstack(Memory(joint, 0, 1, covariance.ravel()))

    return Filter(
        "state estimator",
        model.step,
        model.gives,
        np.hstack(Memory(first, 0, 0, spread.ravel())),
        model.channels,
        passive=[slice(model.size, None)],
        resting=resting,
        forecaster=model.forecast,
        advance=lambda memory, reading: scalar(filtered, memory, reading),
    )
