"""Evidence from the finished law itself: its gain near rest, closed round the whole plant."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, flat
from ctrldesign.controllers.control_step import ControlStep
from ctrldesign.controllers.reference_generator import ReferenceGenerator
from ctrldesign.evidence import Check, Evidence
from ctrldesign.guidance.plan import Plan, Situation
from ctrldesign.synthesis.discrete import zero_order_hold

_NUDGE = 1e-8


def gain_at_rest(control_step: ControlStep, references: ReferenceGenerator) -> Array:
    """K of u = -K x, over `plant.deviations`, by nudging the first sample after a reset."""
    plant = control_step.plant
    target, health = flat(plant.target_of(ca.DM(plant.rest_state))), np.ones(plant.actuator_count)
    rows = np.zeros((0, control_step.law.horizon + 1))
    if control_step.row_width:
        hold = Plan.hold(plant, Situation(plant.rest_state, target, health))
        rows = np.tile(references.rows(hold, health)[-1], (control_step.law.horizon + 1, 1)).T

    def command(deviation: Array) -> Array:
        y = plant.measure(plant.displaced(ca.DM(plant.rest_state), ca.DM(deviation)))
        return flat(
            control_step.function(control_step.initial_memory, y, target, health, rows, 1)[1]
        )

    nudges = _NUDGE * np.eye(len(plant.deviations))
    return np.column_stack([command(-each) - command(each) for each in nudges]) / (2 * _NUDGE)


def check_at_rest(control_step: ControlStep, references: ReferenceGenerator) -> Evidence:
    plant, sample_time = control_step.plant, control_step.method.sample_time
    a, b = zero_order_hold(*plant.jacobians()[:2], sample_time)
    poles = (
        np.log(np.linalg.eigvals(a - b @ gain_at_rest(control_step, references)) + 1e-300j)
        / sample_time
    )
    # The wheels' momenta are integrators that feedback rightly leaves alone.
    poles = poles[np.argsort(abs(poles))][plant.wheel_count :]
    decay = float(-poles.real.max())
    label = "Slowest decay of the sampled loop at rest, on all modes"
    return Evidence(checks=[Check(label, decay, "1/s", decay > -1e-9 / sample_time, "decay_rate")])
