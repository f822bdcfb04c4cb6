"""What physics allows in each entry of a case, whatever the controller."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from ctrldesign import progress
from ctrldesign.arrays import Array, flat
from ctrldesign.cache.keys import digest
from ctrldesign.cache.reuse import reused
from ctrldesign.guidance.following import why_not_followed
from ctrldesign.guidance.minimum_time import performance_bound
from ctrldesign.guidance.outside_reach import outside_actuators_of
from ctrldesign.guidance.plan import Situation, as_key
from ctrldesign.guidance.planner import PerformanceBound
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.simulation.case import Case
from ctrldesign.simulation.flight import Flight
from ctrldesign.simulation.targets.checks import why_forbidden
from ctrldesign.simulation.targets.horizon import when_hidden
from ctrldesign.simulation.targets.timeline import Leg
from ctrldesign.verification.metrics.neglected import why_not_timed, with_leeway

_ALIKE = 1e-3  # of how far the run moves each quantity


class Bounds:
    """An entry's is from the state in which the run began it. Runs that begin it alike share it."""

    def __init__(self, nominal: Plant, case: Case, timed: bool) -> None:
        self._nominal, self._case, self._timed = nominal, case, timed
        self.disturbance = case.scenario.disturbance_function(nominal)
        self._found: dict[object, list[tuple[Array, PerformanceBound]]] = {}

    def of(self, flight: Flight, leg: Leg) -> PerformanceBound:
        is_another_orbit = flight.plant.environment.orbit_phase(self._nominal).any()
        if is_another_orbit and (cause := why_forbidden(flight.plant, leg)):
            return PerformanceBound(reachable=False, reason=f"In the orbit that was drawn, {cause}")
        bound = self._by_the_actuators(flight, leg)
        if hidden := when_hidden(leg):
            return replace(bound, reason=f"{hidden} {bound.reason}".strip())
        return bound

    def _by_the_actuators(self, flight: Flight, leg: Leg) -> PerformanceBound:
        rows, plant = flight.timeline.samples_of(leg), flight.plant
        if rows.start >= len(flight.times):
            return PerformanceBound(untimed="the run was stopped before this target")
        state = flight.states[rows.start].copy()
        if rows.start:  # the ringing that is left is the controller's doing
            state[len(plant.model.states) :] = plant.rest_state[len(plant.model.states) :]
        condition = flight.fault_schedule.at(rows.stop - 1 if rows.stop else math.inf)
        health = condition.strength * condition.gain
        target, rate = (each[0] for each in leg.rows(flight.times[rows][:1]))
        last = flight.commands[rows.start - 1] if rows.start else plant.actuation.initial_input
        known = Situation(
            state,
            target if leg.moves else leg.target,
            health,
            rate,
            last if plant.actuation.rate_limits else np.zeros(0),
        )
        neglected = why_not_timed(flight, self.disturbance, rows)
        # A first entry's is shared only if it is the same, so that a run depends on no other.
        exact = () if rows.start else as_key(health, plant.parameters)
        found = self._found.setdefault((leg.number, neglected, exact), [])
        alike = (each for other, each in found if not rows.start or _alike(flight, other, state))
        if (bound := next(alike, None)) is None:
            late = float(flight.times[rows.start]) - leg.start
            bound = self._at_start(plant, leg, known, late, self._timed and not neglected)
            found.append((state, bound))
        bound = replace(bound, neglected=neglected or bound.neglected)
        if plant.actuation.wheel_count and not (flight.diverged or leg.moves):
            bound = self._in_hindsight(plant, bound, replace(known, state=flight.states[rows][-1]))
        return with_leeway(bound, flight, self.disturbance, rows, condition)

    @cached_property
    def _settings(self) -> str:
        return digest(self._nominal.settings.as_table())

    def _at_start(
        self, plant: Plant, leg: Leg, known: Situation, late: float, timed: bool
    ) -> PerformanceBound:
        """The entry's first sample comes `late`."""
        if leg.moves and (cause := why_not_followed(as_spacecraft(plant), known, leg.motion())):
            return PerformanceBound(reachable=False, reason=cause[0].upper() + cause[1:])
        if leg.moves and (cause := _why_not_by_wheels(as_spacecraft(plant), known, leg)):
            return PerformanceBound(unknown=cause)
        # The least time is that to a steady turn, which says nothing of any other.
        if timed and not leg.why_unsteady:
            with progress.activity("seeking the minimum time"):
                bound = reused(
                    "minimum time",
                    lambda: (self._settings, plant.parameters, plant.gains, known),
                    lambda: performance_bound(plant, known),
                )
        else:
            bound = performance_bound(plant, known, timed=False)
        if leg.why_unsteady:
            bound = replace(bound, untimed=leg.why_unsteady)
        if late > 1e-9 * leg.end:
            times = {key: getattr(bound, key) for key in ("minimum_time", "rigid_minimum_time")}
            bound = replace(bound, **{key: each and each + late for key, each in times.items()})
        moved = self._nominal.targets.remarks(self._case.scenario.initial, leg.given)
        return replace(bound, reason=" ".join([*moved, bound.reason]).strip())

    def _in_hindsight(
        self, plant: Plant, at_start: PerformanceBound, ending: Situation
    ) -> PerformanceBound:
        """A wheel that dies in flight keeps its momentum, and an outside torque adds to the total."""
        scenario = self._case.scenario
        if not (
            scenario.faults or scenario.disturbance or as_spacecraft(plant).feels_outside_torque
        ):
            return at_start
        at_end = performance_bound(plant, ending, timed=False)
        if at_end.reachable is None:
            return (
                replace(at_start, reachable=None, closest_error=None, unknown=at_end.unknown)
                if scenario.faults
                else at_start
            )
        if at_end.reachable:
            reached = replace(at_start, reachable=True, closest_error=0.0, reason=at_end.reason)
            return replace(reached, unknown="", neglected=at_start.unknown or at_start.neglected)
        if scenario.faults:
            return replace(at_end, reason=f"After the faults: {at_end.reason}")
        return replace(at_start, reason=f"After the outside torque: {at_end.reason}")


def _why_not_by_wheels(plant: SpacecraftPlant, known: Situation, leg: Leg) -> str:
    """For a vehicle with magnetorquers or thrusters, which its design model lacks."""
    if not plant.actuation.has_outside_actuators:
        return ""
    rigid = replace(known, state=known.state[: len(plant.model.states)])
    if plant.actuator_count and not why_not_followed(plant.model, rigid, leg.motion()):
        return ""
    helpers = outside_actuators_of(plant)
    return f"the wheels alone cannot follow the target, and no bound takes in what {helpers} add"


def _alike(flight: Flight, one: Array, other: Array) -> bool:
    plant = flight.plant
    edges = np.cumsum([len(channel.labels) for channel in plant.state_channels])[:-1]
    apart = abs(flat(plant.geometry.aligned(ca.DM(one), ca.DM(other))) - other)
    pairs = zip(
        np.split(apart, edges), np.split(np.ptp(flight.state_range, axis=0), edges), strict=True
    )
    return all((each <= _ALIKE * moved.max(initial=0)).all() for each, moved in pairs)
