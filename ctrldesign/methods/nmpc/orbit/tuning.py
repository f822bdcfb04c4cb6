"""The nodes and the weights of one sample. They follow from the working wheels and the present error.

Weights that hold an attitude to a hundredth of a degree would make a slew a problem of pure
switching, which few iterations do not solve. So the error that is worth a full input, the band,
grows with the error that there is.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.plants.spacecraft.vehicle import Vehicle

SLEW_GROWTH = 1.1  # of the state's weights, from a node to the next

_BAND = 0.1  # of the error
_SLEWING = 0.1  # rad: the error at which the nodes are half way to those of a slew
_WHEELS = 3.0  # times the torque that the bandwidth asks at the band: they also cancel the rods'


class Regime(NamedTuple):
    """What the design has chosen for three axes, or for fewer."""

    acceleration: Expr  # at hand about the weakest axis
    bandwidth: Expr
    holding_span: Expr  # of a node

    def slew_time(self) -> Expr:
        """That of half a turn."""
        return 2 * ca.sqrt(math.pi / self.acceleration)


class Tuning(NamedTuple):
    """The weights are on the squares, for each second."""

    first_span: Expr
    longest_span: Expr
    growth: Expr
    attitude: Expr
    rate: Expr
    wheel_momentum: Expr  # for each wheel
    inputs: Expr  # for each, as a share of its limit


class Errors(NamedTuple):
    attitude: Expr
    rate: Expr


def present(
    vehicle: Vehicle,
    numbers: Designed,
    sample_time: float,
    health: Expr,
    uses_rods: Expr,
    errors: Errors,
) -> Tuning:
    regime = Regime(*ca.vertsplit(ca.if_else(uses_rods, numbers["on_rods"], numbers["on_wheels"])))
    stopping = ca.sumsqr(errors.rate) / (2 * regime.acceleration)
    error = ca.sqrt(ca.sumsqr(errors.attitude) + stopping**2)
    band = ca.hypot(regime.acceleration / regime.bandwidth**2, _BAND * error)
    slewing = error / ca.hypot(error, _SLEWING)
    slewing_span = regime.slew_time() / float(numbers["orbit_horizon"])
    wheels = vehicle.actuators
    moments: Array = np.sum(wheels.axes * (vehicle.inertia @ wheels.axes), axis=0)
    torques = ca.fmin(wheels.max_torque, _WHEELS * moments * band * regime.bandwidth**2)
    others = np.ones(len(numbers["orbit_input_limits"]) - len(moments))
    works = health[: len(wheels.max_momentum), 0] > 0
    tuning = Tuning(
        first_span=sample_time,
        longest_span=ca.fmax(
            1 / (slewing / slewing_span + (1 - slewing) / regime.holding_span), sample_time
        ),
        growth=1 + (SLEW_GROWTH - 1) * slewing,
        attitude=1 / band**2,
        rate=1 / (band * regime.acceleration),
        wheel_momentum=ca.if_else(ca.logic_and(uses_rods, works), numbers["momentum_weights"], 0),
        inputs=ca.vertcat((wheels.max_torque / torques) ** 2, others),
    )
    return _as_typed(tuning, numbers, works)


def _as_typed(tuning: Tuning, numbers: Designed, works: Expr) -> Tuning:
    if "typed_span" in numbers:
        span = float(numbers["typed_span"])
        tuning = tuning._replace(first_span=span, longest_span=span)
    if "typed_growth" in numbers:
        tuning = tuning._replace(growth=float(numbers["typed_growth"]))
    if "typed_state_weights" in numbers:
        attitude, rate, wheel_momentum = numbers["typed_state_weights"].tolist()
        tuning = tuning._replace(
            attitude=attitude, rate=rate, inputs=numbers["typed_input_weights"]
        )
        if wheel_momentum:
            tuning = tuning._replace(wheel_momentum=ca.if_else(works, wheel_momentum, 0))
    return tuning
