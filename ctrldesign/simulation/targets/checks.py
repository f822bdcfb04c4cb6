"""A scenario's entries as a Timeline, and what physics forbids of one."""

from __future__ import annotations

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array, flat
from ctrldesign.errors import Complaint, SpecError, under
from ctrldesign.guidance.following import why_not_followed
from ctrldesign.guidance.free_attitudes import in_the_way
from ctrldesign.guidance.moving_target import MOST_TURN
from ctrldesign.guidance.plan import Situation
from ctrldesign.plants.conditions import Initial, Target
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.cones import clearances
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE
from ctrldesign.simulation.targets.entry import TargetEntry
from ctrldesign.simulation.targets.timeline import Leg, Timeline

_ROLLS = 180  # angles about a boresight that are tried
_INSTANTS = 2000  # at which a moving target is checked
_ON_THE_EDGE = 1e-9  # rad


def timeline_of(
    plant: Plant, entries: Sequence[TargetEntry], initial: Initial, duration: float
) -> Timeline:
    """Before a first entry that comes late, the plant is to stay where it starts."""
    starts, found, legs = _starts(entries, duration), list[Complaint](), []
    still = np.zeros(len(plant.targets.rates))
    if starts[0]:
        there = plant.targets.checked(flat(plant.target_of(ca.DM(plant.initial_state(initial)))))
        legs.append(Leg(0, 0.0, starts[0], Target(), there, still))
    for index, (entry, start, end) in enumerate(
        zip(entries, starts, [*starts[1:], duration], strict=True)
    ):
        with under(index, collect=found):
            if not plant.targets.rates:
                entry.allow("state", "at")
            _require_to_fit(plant, entry, end - start)
            target = (
                plant.targets.checked(np.array(entry.file.quaternions[0]))
                if entry.file
                else plant.targets.vector(entry.first)
            )
            rate = np.array(entry.rate) if entry.rate else still
            spline = entry.file.spline if entry.file else None
            legs.append(Leg(index + 1, start, end, entry.first, target, rate, spline))
    if found:
        raise SpecError(found)
    return Timeline(legs)


def _starts(entries: Sequence[TargetEntry], duration: float) -> list[float]:
    starts: list[float] = []
    for index, entry in enumerate(entries):
        start = entry.start or 0.0
        source = f"the table starts at {start:g} s" if entry.at is None else f"this is {start:g} s"
        if index and entry.start is None:
            raise SpecError(
                'each entry but the first needs its time. Add it, as in at = "60 s".', index, "at"
            )
        if index and start <= starts[-1]:
            cause = f"{source}, and the entry before starts at {starts[-1]:g} s. List them in order of time."
            raise SpecError(cause, index, "at")
        if not 0 <= start < duration:
            cause = f"{source}, and the run lasts from 0 to {duration:g} s. Give a time within it."
            raise SpecError(cause, index, "at")
        starts.append(start)
    return starts


def _require_to_fit(plant: Plant, entry: TargetEntry, span: float) -> None:
    if not (table := entry.file):
        return
    if (covered := table.times[-1] - table.times[0]) < span * (1 - 1e-6):
        raise SpecError(
            f"the table covers {covered:.6g} s, and the entry lasts {span:.6g} s. Add an entry where "
            "it ends, or shorten the run.",
            "file",
        )
    in_orbit = plant.targets.frame == "orbit"
    if table.frame not in (None, "orbit" if in_orbit else "inertial"):
        has, remedy = ("has an", "LVLH") if in_orbit else ("has no", "an inertial frame")
        cause = f"the table is in an {table.frame} frame, and the plant {has} orbit. Give it in {remedy}."
        raise SpecError(cause, "file")


def require_samples(timeline: Timeline, sample_time: float) -> None:
    for leg in timeline.entries:
        if leg.end - leg.start < sample_time * (1 - 1e-9):
            cause = f"this lasts less than a sample of {sample_time:g}. Remove it, or shorten sample_time."
            raise SpecError(cause, leg.number - 1)
        if (
            leg.moves
            and (turn := np.linalg.norm(leg.motion().rates, axis=1).max() * sample_time) > MOST_TURN
        ):
            cause = f"this target turns by {math.degrees(turn):.3g} deg in a sample."
            raise SpecError(f"{cause} Check its units, or shorten sample_time.", leg.number - 1)


def require_possible(
    plant: SpacecraftPlant, leg: Leg, before: Leg | None, start: Array, healths: Sequence[Array]
) -> None:
    """What holds for some of the failure sets only is left to their runs to report."""
    if plant.vehicle.cones:
        _require_clear(plant, leg)
        origins = start[None, ATTITUDE]
        if before and before.number:
            origins = _rolled(plant, before.rows(np.array([before.end])).targets[0])
        origins = origins[clearances(plant.vehicle.cones, origins).min(axis=1) > -_ON_THE_EDGE]
        goals = _rolled(plant, leg.target)
        goals = goals[clearances(plant.vehicle.cones, goals).min(axis=1) > -_ON_THE_EDGE]
        if origins.size and (cones := in_the_way(plant.vehicle.cones, origins, goals)):
            names = ", ".join(f'"{each.name}"' for each in cones)
            source = "the entry before" if before else "the start"
            raise SpecError(
                f"together, the cones {names} leave no way here from {source}. Narrow one of them, or "
                "choose a target on the same side."
            )
    if leg.moves:
        causes, motion = [], leg.motion()
        for health in healths:
            if not (cause := why_not_followed(plant, Situation(start, leg.target, health), motion)):
                return
            causes.append(cause)
        rounded = ""
        if leg.spline and "N m," in causes[0]:
            rounded = " If the table's quaternions are rounded, give more digits."
        raise SpecError(causes[0] + rounded, "file" if leg.spline else "rate")


def _rolled(plant: SpacecraftPlant, target: Array) -> Array:
    """The attitudes that mean this target."""
    if plant.vehicle.boresight is None:
        return target[None]
    rolls = np.outer(2 * np.pi * np.arange(_ROLLS) / _ROLLS, plant.vehicle.boresight)
    return (Rotation.from_quat(target) * Rotation.from_rotvec(rolls)).as_quat()


def _require_clear(plant: SpacecraftPlant, leg: Leg) -> None:
    cones, free = plant.vehicle.cones, plant.vehicle.boresight is not None
    times = np.linspace(leg.start, leg.end, _INSTANTS if leg.moves else 1)
    targets = leg.rows(times).targets
    spare = clearances(cones, targets)
    for k in np.flatnonzero(spare.min(axis=1) < -_ON_THE_EDGE) if free else []:
        rolled = clearances(cones, _rolled(plant, targets[k]))
        spare[k] = rolled[rolled.min(axis=1).argmax()]
    if not (inside := np.flatnonzero(spare.min(axis=1) < -_ON_THE_EDGE)).size:
        return
    worst = int(spare[inside[0]].argmin())
    name, depth = cones[worst].name, -math.degrees(spare[:, worst].min())
    if inside[0]:
        raise SpecError(
            f'from {times[inside[0]]:.4g} s on this target breaks the cone "{name}", by up to {depth:.3g} '
            "deg. It can be followed until then: add an entry before that."
        )
    depth = -math.degrees(spare[0, worst])
    roll = ", at its best roll" if free else ""
    raise SpecError(
        f'this target breaks the cone "{name}" by {depth:.3g} deg{roll}. The '
        f"nearest attitude that keeps it is {depth:.3g} deg away: move the target, or change the cone."
    )
