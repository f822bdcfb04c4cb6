"""What the on-board planner knows of a vehicle. One program serves all vehicles of a Shape."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.guidance.planner import PlanSettings, VibrationTolerance
from ctrldesign.guidance.slew.free_modes import Oscillator, oscillators
from ctrldesign.guidance.slew.problem import SWITCH_STEPS
from ctrldesign.plants.spacecraft.cones import Edge
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.stepper import Stepper

MOST_MODES = 12  # beyond this, the code outgrows a flight computer
MOST_MODAL_STATES = 24  # in a plan, for the same reason
FLEXIBLE_SUBSTEPS = 2  # of a sample
_AUDIBLE = 0.2  # a mode that a slew could leave at this share of what is quiet is planned for


class Feedback(NamedTuple):
    """The LQ problem whose solution along the plan a law needs in each row."""

    needs: Literal["cost", "gain"]
    state_weights: Array
    input_weights: Array
    samples: float  # over which its cost-to-go converges


class Needs(NamedTuple):
    """What a controller needs of its reference."""

    sample_time: float
    settling_time: float
    holds: bool  # whether it works out for itself what rest needs
    feedback: Feedback | None
    # Whether it brakes first from beyond a rate limit, and allows for the rate between the knots.
    guards_rate_limits: bool  # false for a controller that was saved without that


class Shape(NamedTuple):
    actuators: int
    wheels: int
    modes: int
    patches: int
    oscillators: int  # those that are planned for
    insensitive: int  # the first so many of them are also made insensitive to their frequency
    rate_limited: bool
    momentum_limited: bool
    momentum_weighted: bool
    in_orbit: bool
    needs: str
    boresight: bool
    cones: int
    guards_rate_limits: bool


class Numbers(NamedTuple):
    """As arrays, or as the program's variables. Matrices are in column order."""

    inertia: Any
    axes: Any
    spread: Any  # the pseudo-inverse of the axes
    orbit_rate: Any
    max_torque: Any
    per_rate: Any  # one over each limit
    per_momentum: Any
    tachometer_noise: Any
    sample_time: Any
    samples_to_plan: Any
    torque_share: Any
    recovery_share: Any
    quiet_angle: Any
    quiet_rate: Any
    corridor: Any
    arrival: Any
    settling_time: Any
    holds: Any
    state_weights: Any
    input_weights: Any
    riccati_samples: Any
    rocking: Any  # from the modal coordinates to the hub's turn
    oscillators: Any  # each one's `numbers`, for an amplitude in units of what is quiet
    readings: Any
    parameters: Any  # of the whole plant, with the weights of its exponential step
    weights: Any
    boresight: Any
    cones: Any  # each one's ConeNumbers
    cone_margin: Any
    search_budget: Any = 0  # in operations


class ConeNumbers(NamedTuple):
    axis: Any
    pole: Any
    side: Any
    chord: Any
    fixed_by_the_target: Any  # 0 if a roll about the boresight moves its axis


def _cone(edge: Edge, across: Array) -> ConeNumbers:
    fixed = np.trace(across) > 2.5 or np.linalg.norm(across @ edge.axis) < 1e-6
    return ConeNumbers(edge.axis, edge.pole, edge.side, edge.angle_as_chord, fixed)


def why_not(plant: SpacecraftPlant, settings: PlanSettings) -> str:
    """Why this vehicle's slews cannot be planned on board, if they cannot."""
    if parts := plant.unplanned_parts:
        return f"the on-board planner has no model of the vehicle's {' or '.join(parts)}"
    if (count := len(plant.vehicle.modes)) > MOST_MODES:
        return f"the vehicle has {count} modes, and the on-board planner takes {MOST_MODES}"
    loud = sum(each > 1 for each in _loudness(plant, settings).values())
    if loud > (most := MOST_MODAL_STATES // (4 if settings.robust else 2)):
        return f"{loud} modes must be made robust, and the on-board planner takes {most}"
    return ""


def described(plant: SpacecraftPlant, settings: PlanSettings, rows: Needs) -> tuple[Shape, Numbers]:
    vehicle, feedback, loudness = plant.vehicle, rows.feedback, _loudness(plant, settings)
    actuators, size = vehicle.actuators, len(plant.model.deviations)
    insensitive = int(sum(each > 1 for each in loudness.values())) if settings.robust else 0
    planned = [each for each in loudness if loudness[each] > _AUDIBLE]
    planned = planned[: MOST_MODAL_STATES // 2 - insensitive]
    quiet = [
        VibrationTolerance(settings.quiet_angle, settings.quiet_rate).amplitude(each.pole)
        for each in planned
    ]
    state_weights = np.diag(feedback.state_weights).copy() if feedback else np.zeros(size)
    if vehicle.boresight is not None:  # the program takes the roll out again
        state_weights[:3] = state_weights[:3].sum() / 2
    shape = Shape(
        plant.actuator_count,
        plant.wheel_count,
        len(vehicle.modes),
        len(plant.inputs) - plant.actuator_count,
        len(planned),
        insensitive,
        bool(np.isfinite(vehicle.max_rate).any()),
        bool(np.isfinite(actuators.max_momentum).any()),
        bool(state_weights[6:].any()),
        bool(vehicle.orbit_rate),
        feedback.needs if feedback else "",
        vehicle.boresight is not None,
        len(vehicle.cones),
        rows.guards_rate_limits and bool(np.isfinite(vehicle.max_rate).any()),
    )
    scaled = [
        each.numbers / [1, *[amplitude] * 3] for each, amplitude in zip(planned, quiet, strict=True)
    ]
    readings = [each.reading / amplitude for each, amplitude in zip(planned, quiet, strict=True)]
    numbers = Numbers(
        inertia=vehicle.inertia,
        axes=actuators.axes,
        spread=np.linalg.pinv(actuators.axes, 1e-9),
        orbit_rate=vehicle.orbit_rate,
        max_torque=actuators.max_torque,
        per_rate=1 / vehicle.max_rate,
        per_momentum=1 / actuators.max_momentum,
        tachometer_noise=vehicle.noise.wheel_momentum,
        sample_time=rows.sample_time,
        samples_to_plan=settings.samples_to_plan,
        torque_share=settings.torque_share,
        recovery_share=settings.recovery_share,
        quiet_angle=settings.quiet_angle,
        quiet_rate=settings.quiet_rate,
        corridor=settings.corridor,
        arrival=settings.arrival,
        settling_time=rows.settling_time,
        holds=rows.holds,
        state_weights=state_weights,
        input_weights=feedback.input_weights if feedback else np.zeros(plant.actuator_count),
        riccati_samples=feedback.samples if feedback else 0,
        rocking=np.linalg.solve(vehicle.inertia, vehicle.modes.coupling.T),
        oscillators=np.hstack([np.zeros((2, 0)), *scaled]),
        readings=np.array([part for each in readings for part in (each.real, each.imag)]),
        parameters=plant.parameters if shape.modes else [],
        weights=Stepper(plant, rows.sample_time, FLEXIBLE_SUBSTEPS).weights(plant),
        boresight=[] if vehicle.boresight is None else vehicle.boresight,
        cones=[part for each in vehicle.cones for part in np.hstack(_cone(each, vehicle.across))],
        cone_margin=settings.cone_margin,
    )
    return shape, Numbers(*(np.ravel(np.asarray(each, dtype=float), "F") for each in numbers))


def _loudness(plant: SpacecraftPlant, settings: PlanSettings) -> dict[Oscillator, float]:
    """What a slew could leave in each mode, in units of what is quiet, loudest first."""
    vehicle, quiet = plant.vehicle, VibrationTolerance(settings.quiet_angle, settings.quiet_rate)
    full = np.linalg.solve(vehicle.inertia, vehicle.actuators.axes * vehicle.actuators.max_torque)
    found = {
        each: SWITCH_STEPS * each.kick(full) / quiet.amplitude(each.pole)
        for each in (oscillators(vehicle) if vehicle.modes else [])
    }
    return dict(sorted(found.items(), key=lambda item: -item[1]))
