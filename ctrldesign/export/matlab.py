"""The plant and a controller, linearised about the operating point, as files for MATLAB."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.io import savemat

from ctrldesign.analysis.fixed_point import why_not_linear
from ctrldesign.analysis.holding import Holding
from ctrldesign.analysis.rest_search import RestSearch, too_much_in_transit
from ctrldesign.arrays import Array, flat
from ctrldesign.controllers.control_step import ControlStep
from ctrldesign.controllers.controller import Controller
from ctrldesign.errors import SpecError
from ctrldesign.plants.plant import Plant
from ctrldesign.synthesis.realisation import System

_WHOLE = "The whole controller as it flies, linearised. u = K y."
_LAW_ALONE = "The control law alone, without its filters and predictors. u = K y."
_FROZEN = (
    "The field, the Sun and the air are frozen as they are at the epoch. The true loop changes along "
    "the orbit, so these matrices do not show whether it is stable."
)
_PULSED = "A thruster's input stands for its mean torque, with no least on-time and of either sign."


class ControllerFile(NamedTuple):
    content: bytes | None
    caution: str  # why it is not the whole controller


def plant_file(plant: Plant) -> bytes:
    """`plant.linearize()`, with its dead times and the point that it holds about."""
    model = plant.linearize()
    delays = (
        np.round(plant.actuation.dead_times / plant.period)
        if plant.period
        else plant.actuation.dead_times
    )
    return _saved(
        [model.A, model.B, model.C, model.D],
        Ts=float(model.dt),
        InputDelay=delays,
        StateName=_cells(model.state_labels),
        InputName=_cells(model.input_labels),
        OutputName=_cells(model.output_labels),
        u0=plant.rest_input,
        y0=_padded(flat(plant.sensing.linear_output(ca.DM(plant.rest_state))), model.noutputs),
        **({"Notes": " ".join(notes)} if (notes := simplifications(plant)) else {}),
    )


def simplifications(plant: Plant) -> list[str]:
    """What constant matrices cannot hold of this plant."""
    applies = {_FROZEN: plant.environment.size, _PULSED: plant.actuation.pulsed}
    return [note for note, does in applies.items() if does]


def controller_file(controller: Controller) -> ControllerFile:
    """The whole step that flies if that is time-invariant, and otherwise a linear law alone.

    Its inputs are the outputs of `plant_file`.
    """
    plant = controller._control_step.plant
    phases, reason = _linearised(controller)
    if len(phases) == 1:
        a, b, c, d = phases[0]
        per_output = plant.sensing.measurement_per_output()
        b, d = b @ per_output, d @ per_output
        late = plant.sensing.delay_samples(controller.sample_time)
        return ControllerFile(_feedback(controller, System(a, b, c, d), late, _WHOLE), "")
    reason = reason or "its star tracker is read less often than its other sensors"
    lead = f"The whole controller has no state-space form, since {reason}."
    try:
        law = controller.state_space()
    except SpecError:
        return ControllerFile(None, f"{lead} Of the matrices, only the plant's are written.")
    return ControllerFile(
        _feedback(controller, System(law.A, law.B, law.C, law.D), 0, _LAW_ALONE),
        f"{lead} The matrices are those of its control law alone, without the navigation filter "
        "and the predictor, so their margins are not the report's.",
    )


def _linearised(controller: Controller) -> tuple[list[System], str]:
    """From y to u in each sample of the sensors' period, or why there is no such system."""
    step, function = controller._control_step, controller._function
    if step.law.not_smooth:
        return [], step.law.not_smooth
    if too_long := too_much_in_transit(step):
        return [], too_long.reason
    if "friction" in step.numbers:  # the plant's matrices have none for its feedforward to cancel
        numbers = {key: each for key, each in step.numbers.items() if key != "friction"}
        step = ControlStep(step.plant, step.method, numbers)
        function = step.function
    state = _point(step.plant)
    holding = Holding.healthy(step.plant, state, flat(step.plant.target_of(ca.DM(state))))
    with np.errstate(all="ignore"):
        point = RestSearch(step, function).first_guess(step.plant, holding)
        if no_loop := why_not_linear(point):
            return [], no_loop.reason
        return point.controller.systems, ""


def _feedback(controller: Controller, system: System, late: int, description: str) -> bytes:
    """`late` is the sensors' delay in samples."""
    (a, b, c, d), model = system, controller._control_step.plant.linearize()
    b, d = (_padded(each, model.noutputs) for each in (b, d))
    c, d = (_padded(each.T, model.ninputs).T for each in (c, d))
    return _saved(
        [a, b, c, d],
        Ts=controller.sample_time,
        InputDelay=np.full(model.noutputs, float(late)),
        InputName=_cells(model.output_labels),
        OutputName=_cells(model.input_labels),
        Notes=" ".join([description, *simplifications(controller._control_step.plant)]),
    )


def _point(plant: Plant) -> Array:
    """Where the report's margins are taken, if the plant's linearisation holds there too."""
    there = plant.jacobians_at(plant.equilibria.typical_goal, plant.rest_input)
    same = all(map(np.array_equal, there, plant.jacobians()))
    return plant.equilibria.typical_goal if same else plant.rest_state


def _padded(values: Array, columns: int) -> Array:
    """With zeros for the plant's last signals, which no sensor measures or the law does not drive."""
    return values @ np.eye(values.shape[-1], columns)


def _cells(names: Sequence[str]) -> Any:
    return np.array(names, dtype=object)


def _saved(matrices: Sequence[Array], **others: Any) -> bytes:
    buffer = io.BytesIO()
    savemat(buffer, dict(zip("ABCD", matrices, strict=True)) | others, oned_as="column")
    return buffer.getvalue()
