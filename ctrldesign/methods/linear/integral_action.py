"""Integral action for any linear law, by an observer of the steady load."""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from ctrldesign.arrays import Expr
from ctrldesign.methods.base.law import LawOutput
from ctrldesign.methods.linear.design_model import DesignModel
from ctrldesign.methods.linear.law import INTEGRAL_ACTION, Compensator, Errors, Feedback
from ctrldesign.symbolic.layout import split
from ctrldesign.synthesis.linearised import filter_gain, sensor_noise
from ctrldesign.synthesis.offset_free import steady_gain, steady_state
from ctrldesign.synthesis.realisation import System

_FASTER = 4  # the observer's filter, than the loop


def disturbance_observer(
    model: DesignModel, controller: System, bandwidth: float, rate: float
) -> Compensator:
    """From the law's errors, and the whole effort, to the effort that answers the load.

    On the design model it leaves the controller's poles alone, and adds one at -`rate` for each
    output and those of its filter. So any rate gives a stable loop.
    """
    plant, sample_time, sizes = model.plant, model.method.sample_time, model.plant.effort.sizes
    linear, tracked, from_output, from_error = model.load_model()
    a, b, _, c = sampled = linear.sampled(plant, sample_time)
    noise = sensor_noise(linear, linear.b * sizes, min(_FASTER * bandwidth, 1 / sample_time))
    correction = np.linalg.pinv(c)
    if not model.is_measured:
        pushes = model.reduce(model.with_process_noise(sizes)).e[-len(a) :]
        correction = filter_gain(linear._replace(e=pushes).sampled(plant, sample_time), noise)
    rest = steady_state(sampled, correction, tracked, sizes, noise)
    to_effort = rest.input - steady_gain(controller) @ from_output.T @ rest.output
    share, n, p = -math.expm1(-rate * sample_time), len(a), len(c)
    steady = np.hstack([-share * c, (1 - share) * np.eye(p)])  # the innovation, through its lag
    return Compensator(
        np.vstack([np.hstack([a - a @ correction @ c, np.zeros((n, p))]), steady]),
        np.vstack([a @ correction, share * np.eye(p)]) @ from_output,
        to_effort @ steady,
        share * to_effort @ from_output,
        np.vstack([b, np.zeros((p, b.shape[1]))]),
        np.vstack([from_error, np.zeros((p, from_error.shape[1]))]),
    )


def with_observer(controller: System, observer: Compensator) -> System:
    """From the errors to the effort of both."""
    a, b, c, d = controller
    c, d = np.hstack([c, observer.c]), d + observer.d
    driven = np.vstack([np.zeros((len(a), len(d))), observer.by_effort])
    return System(
        block_diag(a, observer.a) + driven @ c, np.vstack([b, observer.b]) + driven @ d, c, d
    )


def rejecting(feedback: Feedback, observer: Compensator) -> Feedback:
    """`with_observer` in flight. The law is told only of its own part of the effort that was sent."""
    sizes = [feedback.memory_size, len(observer.a), len(observer.d)]

    def step(memory: Expr, now: Errors) -> LawOutput:
        own, observed, last = split(memory, sizes)
        answer = feedback.step(own, replace(now, sent=now.sent - last))
        effort, observed = observer.step(observed, now)
        return replace(
            answer,
            command=answer.command + effort,
            memory=ca.vertcat(answer.memory, observed, effort),
        )

    return replace(
        feedback, step=step, memory_size=sum(sizes), adds=[*feedback.adds, INTEGRAL_ACTION]
    )
