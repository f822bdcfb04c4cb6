"""The plant and a controller, linearised about the operating point, as files for MATLAB."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy.io import savemat

from ctrldesign.arrays import Array, flat
from ctrldesign.controllers.controller import Controller
from ctrldesign.controllers.loop_analysis import LoopAnalyser
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE


class NotLinear(Exception):
    """Its text says why a controller has no one set of matrices."""


def plant_file(plant: Plant) -> bytes:
    """`plant.linearize()`, with its dead times and the point that it holds about."""
    model = plant.linearize()
    delays = np.round(plant.dead_times / plant.period) if plant.period else plant.dead_times
    return _saved(
        [model.A, model.B, model.C, model.D],
        Ts=float(model.dt),
        InputDelay=delays,
        StateName=_cells(model.state_labels),
        InputName=_cells(model.input_labels),
        OutputName=_cells(model.output_labels),
        u0=plant.rest_input,
        y0=_padded(flat(plant.linear_output(ca.DM(plant.rest_state))), model.noutputs),
    )


def controller_file(controller: Controller) -> bytes:
    """The whole step that flies, with its filters and predictors, as u = K y.

    Its inputs are the outputs of `plant_file`. The sensors' delay is its `InputDelay`.
    """
    step, plant = controller._control_step, controller._control_step.plant
    analyser, state = LoopAnalyser(step, controller._function, None), _point(plant)
    target, health = flat(plant.target_of(ca.DM(state))), np.ones(plant.actuator_count)
    with np.errstate(all="ignore"):
        phases, reason = analyser.linearised_at(plant, state, target, health)
    if reason or len(phases) > 1:
        raise NotLinear(reason or "its star tracker is read less often than its other sensors")
    (a, b, c, d), model = phases[0], plant.linearize()
    gains = np.vstack([b, d])
    if plant.error_is_a_turn:  # a small angle is twice its part of the quaternion
        gains = np.hstack([gains[:, :3] / 2, gains[:, ATTITUDE.stop :]])
    b, d = np.vsplit(_padded(gains, model.noutputs), [len(a)])
    late = plant.sensors.delay_samples(controller.sample_time) if plant.sensors else 0
    return _saved(
        [a, b, c, d],
        Ts=controller.sample_time,
        InputDelay=np.full(model.noutputs, float(late)),
        InputName=_cells(model.output_labels),
        OutputName=_cells(model.input_labels),
    )


def _point(plant: Plant) -> Array:
    """Where the report's margins are taken, if the plant's linearisation holds there too."""
    there = plant.jacobians_at(plant.typical_goal, plant.rest_input)
    same = all(map(np.array_equal, there, plant.jacobians()))
    return plant.typical_goal if same else plant.rest_state


def _padded(values: Array, outputs: int) -> Array:
    """With zeros for the plant's last outputs, which no sensor measures."""
    return values @ np.eye(values.shape[-1], outputs)


def _cells(names: Sequence[str]) -> Any:
    return np.array(names, dtype=object)


def _saved(matrices: Sequence[Array], **others: Any) -> bytes:
    buffer = io.BytesIO()
    savemat(buffer, dict(zip("ABCD", matrices, strict=True)) | others, oned_as="column")
    return buffer.getvalue()
