"""A Kalman filter for one wheel, and the rules by which a controller acts on its estimate.

It follows h' = -(strength u + bias), in units of the wheel's torque limit and the sample time.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.estimation import kalman
from ctrldesign.symbolic.algebra import clip
from ctrldesign.symbolic.layout import Layout, with_leading

# Floors, as shares of the torque limit: no real wheel is as quiet as a spec with no sensors says.
LEAST_READING_NOISE = 0.03
_LEAST_FRICTION = 0.03
_ALARM = 6.0  # standard deviations of the innovation
_PERSISTENT = 10.0  # the same for a fading sum of innovations, which finds a slight fault
_FADING = 0.8  # the share of that sum which a sample keeps
_SURE = 4.0  # standard deviations by which an estimate must differ before it is acted on
_EXCITED = 0.1  # a smaller command says more about friction than about strength
_FIRST_STRENGTH_DEVIATION = 0.02
_STRENGTH_WANDER = 0.01  # in a sample
BIAS_WANDER = 0.003  # in a sample
DEAD = 0.2  # a weaker wheel is no longer used
_WHOLE = 0.85  # a stronger one counts as healthy
_LEAST_CHANGE = 0.1  # of the strength: each change costs a plan
_LEAST_BIAS = 0.08  # a smaller one is left to feedback


class Sample(NamedTuple):
    """What is known of a wheel over one sample."""

    momentum: Expr  # as read at its end
    command: Expr
    friction: Expr  # as the model gives it
    noise: float  # of the reading

    @property
    def telling(self) -> Expr:
        """The command, if it is large enough to show the wheel's strength."""
        return ca.if_else(ca.fabs(self.command) > _EXCITED, self.command, 0)

    @property
    def unexplained(self) -> Expr:
        """The variance of the torque that the model leaves out."""
        return _LEAST_FRICTION**2 + self.friction**2 + (self.command - self.telling) ** 2


class Estimate(NamedTuple):
    momentum: Expr
    strength: Expr
    bias: Expr
    covariance: Expr

    @property
    def strength_deviation(self) -> Expr:
        return ca.sqrt(kalman.square(self.covariance)[1, 1])

    @property
    def bias_deviation(self) -> Expr:
        return ca.sqrt(kalman.square(self.covariance)[2, 2])

    def bias_given(self, strength: Expr) -> Expr:
        """The conditional mean, which gives the same torque under the commands so far."""
        covariance = kalman.square(self.covariance)
        return self.bias + covariance[2, 1] / covariance[1, 1] * (strength - self.strength)


class Innovation(NamedTuple):
    normalised: Expr  # in standard deviations
    variance: Expr


ESTIMATE = Layout(Estimate(1, 1, 1, 9))
HEALTHY = Estimate(0, 1, 0, kalman.diagonal(1, _FIRST_STRENGTH_DEVIATION**2, _LEAST_FRICTION**2))


def started(last: Estimate, now: Sample) -> Estimate:
    """The momentum is known as well as its first reading."""
    covariance = with_leading(last.covariance, ca.DM(now.noise**2))
    return last._replace(momentum=now.momentum, covariance=covariance)


def reopened(last: Estimate, deviations: Sequence[Expr]) -> Estimate:
    """With the uncertainty of a jump of about these sizes, in the momentum, strength and bias."""
    added = ca.diag(ca.vertcat(*deviations) ** 2)
    return last._replace(covariance=last.covariance + ca.vec(added))


def updated(
    last: Estimate, now: Sample, health: Expr, bias_wander: Expr
) -> tuple[Estimate, Innovation]:
    """`health` is taken as the strength under a command that is too small to show it."""
    transition = ca.blockcat([[1, -now.telling, -1], [0, 1, 0], [0, 0, 1]])
    known_torque = health * (now.command - now.telling) + now.friction
    predicted = transition @ ca.vertcat(last.momentum, last.strength, last.bias)
    predicted -= ca.vertcat(known_torque, 0, 0)
    process = ca.vertcat(now.unexplained, (_STRENGTH_WANDER * now.telling) ** 2, bias_wander**2)
    covariance = transition @ kalman.square(last.covariance) @ transition.T + ca.diag(process)
    innovation, variance = now.momentum - predicted[0], covariance[0, 0] + now.noise**2
    change, covariance = kalman.updated(covariance, ca.DM(np.eye(1, 3)), now.noise**2, innovation)
    estimate = ESTIMATE.unpack(ca.vertcat(predicted + change, ca.vec(covariance)))
    return estimate, Innovation(innovation / ca.sqrt(variance), variance)


def watched(innovations: Expr, latest: Innovation) -> tuple[Expr, Expr]:
    """The fading sum of normalised innovations a sample later, and 1 for an alarm."""
    innovations = _FADING * innovations + latest.normalised
    alarm = ca.logic_or(ca.fabs(latest.normalised) > _ALARM, ca.fabs(innovations) > _PERSISTENT)
    return ca.if_else(alarm, 0, innovations), alarm


def health_to_act_on(last: Expr, estimate: Estimate) -> Expr:
    strength = clip(estimate.strength, 0, 1)
    least = ca.fmax(_LEAST_CHANGE, _SURE * estimate.strength_deviation)
    snapped = ca.if_else(strength > _WHOLE, 1, ca.if_else(strength > DEAD, strength, 0))
    return ca.if_else(ca.fabs(strength - last) > least, snapped, last)


def least_sure_bias(estimate: Estimate) -> Expr:
    return ca.fmax(_LEAST_BIAS, _SURE * estimate.bias_deviation)


def offset_to_act_on(last: Expr, estimate: Estimate) -> Expr:
    """With hysteresis: a bias that is acted on stays until it has halved."""
    least = ca.if_else(last != 0, _LEAST_BIAS / 2, least_sure_bias(estimate))
    return ca.if_else(ca.fabs(estimate.bias) > least, estimate.bias, 0)
