"""How far a law that stops its solver early is from the optimum, and its model from the plant."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ctrldesign.analysis.analysed_design import DesignOutcome
from ctrldesign.controllers.controller import Controller
from ctrldesign.evidence import Check, Evidence
from ctrldesign.methods.base.grid import Grid
from ctrldesign.simulation.flight import Flight
from ctrldesign.synthesis import prediction

SAMPLES = 10
_CHECKED = 200  # samples of a run at which the law's prediction is checked
_ROUNDS = 20  # further solves of one sample
_STILL = 1e-4  # of an input's scale: a command that changes less has converged


def optimality_gap(controller: Controller, flight: Flight) -> float | None:
    """The most by which one of the first commands changes if its sample iterates to convergence.

    It is a share of the input's half range, and not a number if the solver failed.
    """
    step, call = controller._control_step, controller._step
    if step.law.converging is None:
        return None
    memory, own, gaps = call.inputs["memory"], step.memory.places.law, []
    commanded = step.bookkeeping.columns(
        call.outputs["next_memory"][step.memory.places.bookkeeping]
    ).command
    controller.reset()
    for given in flight.calls(SAMPLES):
        before = memory.copy()
        controller(*given)
        flown, after = commanded.copy(), memory.copy()
        for _ in range(_ROUNDS):
            found = commanded.copy()
            before[own] = call.outputs["next_memory"][own]
            before[own][step.law.converging] = 1
            memory[:] = before
            call.evaluate()
            if abs((commanded - found) / step.plant.input_scale).max() < _STILL:
                break
        gaps.append(abs((commanded - flown) / step.plant.input_scale).max())
        memory[:] = after
    return math.nan if controller.fallbacks else float(np.max(gaps))


def model_notes(controller: Controller, flight: Flight) -> list[str]:
    step, rows = controller._control_step, slice(None, None, 1 + len(flight.times) // _CHECKED)
    if "model_steps" not in step.numbers or flight.diverged:
        return []
    steps, samples = step.numbers["model_steps"], Grid.saved_in(step.numbers).samples
    span = samples * controller.sample_time
    error = prediction.error(step.plant, span, steps, flight.states[rows], flight.delivered[rows])
    each, key = ("node", "prediction_step") if samples > 1 else ("sample", "sample_time")
    note = (
        f"The law's model is too coarse here: in a {each} it errs by {error:.2g} of what the inputs can "
        f"change in three. Give integration_steps above {steps[0]:g}, or shorten {key}."
    )
    return [note] if error > 20 * prediction.ACCURATE else []


def with_gaps(outcome: DesignOutcome, gaps: Mapping[str, float | None]) -> DesignOutcome:
    """The design's evidence, with how far it is from the converged optimum as each scenario starts."""
    checks = [
        Check(f"Gap to the converged optimum in {case}", gap)
        for case, gap in gaps.items()
        if gap is not None
    ]
    if not (checks and outcome.evidence):
        return outcome
    note = (
        f"The gap is the most by which one of the first {SAMPLES} commands changes if the solver "
        "goes on to convergence, as a share of the input's half range."
    )
    return replace(outcome, evidence=outcome.evidence + Evidence([note], checks))
