"""A multiple-hypothesis detector: has the wheel's strength changed, or its bias, or both?

Under a constant command a bias and a loss of strength give the same torque, and one filter for both
settles on a mixture that is neither. So each has its own filter, and the controller acts on the most
likely. Acting changes the command, which refutes a wrong one. At each new fault they all start
again from the most likely.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.estimation.wheel_faults import wheel_filter
from ctrldesign.estimation.wheel_faults.wheel_filter import (
    BIAS_WANDER,
    DEAD,
    ESTIMATE,
    Estimate,
    Innovation,
    Sample,
)
from ctrldesign.symbolic.algebra import clip
from ctrldesign.symbolic.layout import Layout

_STRONGEST = 1.25  # a healthy motor's torque constant may be this far above its data sheet's
_BIAS_RESOLUTION = 0.017  # the most deviation at which the least bias is still found for sure
_SETTLING = 20  # samples after a fault, in which a change in the bias is part of that fault
_SURELY_DEAD = 1.5  # standard deviations
_PATIENCE = 10  # samples after a fault
# Under a small command a bias is supposed first. Cancelling it changes the command, which tests
# the guess, whereas a wheel that is taken for weak may be asked for still less.
_SMALL_COMMAND = 0.25
_BIAS_FIRST = -3.5  # added to the log-prior of a change in strength


class _Fault(NamedTuple):
    """The typical jumps of one kind of fault, and the logarithm of how likely that kind is."""

    strength: float
    bias: float
    log_prior: float


_FAULTS = [
    _Fault(strength=1.0, bias=0.0, log_prior=0.0),
    _Fault(strength=0.0, bias=0.5, log_prior=-1.5),
    _Fault(strength=1.0, bias=0.5, log_prior=-5.0),  # as when a wheel seizes
]


class _Hypothesis(NamedTuple):
    estimate: Expr
    log_likelihood: Expr
    settled_bias: Expr  # as it was estimated once the last fault had settled
    innovations: Expr  # their fading sum, in standard deviations
    alarm: Expr


class Memory(NamedTuple):
    hypotheses: Expr
    age: Expr  # samples since the last fault, up to _SETTLING
    health: Expr  # this and the next are what the controller acts on
    offset: Expr


_HYPOTHESIS = Layout(_Hypothesis(ESTIMATE.size, 1, 1, 1, 1))
MEMORY = Layout(Memory(len(_FAULTS) * _HYPOTHESIS.size, 1, 1, 1))
_NO_FAULT = _Hypothesis(np.hstack(wheel_filter.HEALTHY), 0, 0, 0, 0)
HEALTHY = Memory(np.tile(np.hstack(_NO_FAULT), len(_FAULTS)), _SETTLING, health=1, offset=0)


def started(last: Memory, now: Sample) -> Memory:
    hypotheses = [
        each._replace(estimate=ca.vertcat(*wheel_filter.started(_estimate(each), now)))
        for each in _unpacked(last.hypotheses)
    ]
    return last._replace(hypotheses=_packed(hypotheses))


def updated(last: Memory, now: Sample) -> Memory:
    now = now._replace(friction=ca.if_else(last.health > 0, now.friction, 0))  # a dead wheel coasts
    before = _unpacked(last.hypotheses)
    continued = [_advanced(each, now, last) for each in before]
    scores = [_score(each) for each in continued]
    best = _most_likely(continued, scores)
    # A slight fault raises no alarm, and shows only as a drift of the bias.
    drift = ca.fabs(_estimate(best).bias - best.settled_bias)
    new_fault = ca.logic_or(best.alarm, drift > wheel_filter.least_sure_bias(_estimate(best)))

    origin, afresh = _most_likely(before, scores), last._replace(age=0)
    restarted = [_advanced(_supposing(each, origin, now), now, afresh) for each in _FAULTS]
    after = _unpacked(ca.if_else(new_fault, _packed(restarted), _packed(continued)))
    best = _most_likely(after, [_score(each) for each in after])
    relative = [
        each._replace(log_likelihood=each.log_likelihood - best.log_likelihood) for each in after
    ]
    estimate = _estimate(best)
    age = ca.if_else(new_fault, 0, ca.fmin(last.age + 1, _SETTLING))
    health = _health(last.health, estimate, age)
    offset = wheel_filter.offset_to_act_on(last.offset, estimate)
    return Memory(
        _packed(relative),
        age,
        health,
        offset=ca.if_else(offset != 0, estimate.bias_given(health), 0),
    )


def _health(last: Expr, estimate: Estimate, age: Expr) -> Expr:
    """A wheel taken for dead is told nothing, and shows nothing more. So that verdict must be sure.

    Until it is, the wheel is first used as before, which tests it best, and then as a weak one.
    """
    deviation = estimate.strength_deviation
    likely = wheel_filter.health_to_act_on(last, estimate)
    in_doubt = ca.logic_and(likely == 0, last > 0)
    meanwhile = ca.if_else(age < _PATIENCE, last, DEAD + deviation)
    surely_dead = estimate.strength + _SURELY_DEAD * deviation < DEAD
    return ca.if_else(surely_dead, 0, ca.if_else(in_doubt, meanwhile, likely))


def _supposing(fault: _Fault, origin: _Hypothesis, now: Sample) -> _Hypothesis:
    """A fault of this kind has begun. What the bias has taken up of it so far is given back."""
    estimate = _estimate(origin)._replace(bias=origin.settled_bias)
    unnoticed = origin.innovations * now.noise / 2  # in the momentum, if the alarm is late
    estimate = wheel_filter.reopened(estimate, [unnoticed, fault.strength, fault.bias])
    log_prior = fault.log_prior
    if fault.strength:
        log_prior += ca.if_else(ca.fabs(now.command) < _SMALL_COMMAND, _BIAS_FIRST, 0)
    return _Hypothesis(ca.vertcat(*estimate), log_prior, origin.settled_bias, 0, 0)


def _advanced(hypothesis: _Hypothesis, now: Sample, last: Memory) -> _Hypothesis:
    estimate, innovation = wheel_filter.updated(
        _estimate(hypothesis), now, last.health, _bias_wander(now)
    )
    return _Hypothesis(
        ca.vertcat(*estimate),
        hypothesis.log_likelihood + _log_density(innovation),
        ca.if_else(last.age < _SETTLING, estimate.bias, hypothesis.settled_bias),
        *wheel_filter.watched(hypothesis.innovations, innovation),
    )


def _bias_wander(now: Sample) -> Expr:
    """Less on a noisy wheel, so that the least bias still stands out.

    With a wander q, a torque's noise p and a reading's noise r, the bias's steady variance is about
    q sqrt(p^2 + 2 q r). Each of the two terms is allowed half.
    """
    variance = _BIAS_RESOLUTION**2
    by_reading = (variance**2 / (4 * now.noise)) ** (1 / 3)
    return ca.fmin(min(BIAS_WANDER, by_reading), variance / ca.sqrt(2 * now.unexplained))


def _log_density(innovation: Innovation) -> Expr:
    return -(innovation.normalised**2 + ca.log(innovation.variance)) / 2


def _score(hypothesis: _Hypothesis) -> Expr:
    """Its log-likelihood, if its strength must be one that a wheel can have."""
    estimate = _estimate(hypothesis)
    impossible = estimate.strength - clip(estimate.strength, 0, _STRONGEST)
    return hypothesis.log_likelihood - (impossible / estimate.strength_deviation) ** 2 / 2


def _most_likely(hypotheses: Sequence[_Hypothesis], scores: Sequence[Expr]) -> _Hypothesis:
    best, highest = ca.vertcat(*hypotheses[0]), scores[0]
    for each, score in zip(hypotheses[1:], scores[1:], strict=True):
        best = ca.if_else(score > highest, ca.vertcat(*each), best)
        highest = ca.fmax(score, highest)
    return _HYPOTHESIS.unpack(best)


def _estimate(hypothesis: _Hypothesis) -> Estimate:
    return ESTIMATE.unpack(hypothesis.estimate)


def _unpacked(packed: Expr) -> list[_Hypothesis]:
    return [_HYPOTHESIS.unpack(each) for each in ca.vertsplit(packed, _HYPOTHESIS.size)]


def _packed(hypotheses: Sequence[_Hypothesis]) -> Expr:
    return ca.vcat([ca.vertcat(*each) for each in hypotheses])
