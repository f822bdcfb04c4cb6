"""A scenario's entries as a Timeline, and what physics forbids of one."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, flat
from ctrldesign.errors import Complaint, SpecError, under
from ctrldesign.guidance.following import why_not_followed
from ctrldesign.guidance.moving_target import MOST_TURN
from ctrldesign.guidance.plan import Situation
from ctrldesign.plants.conditions import Initial, Target
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.simulation.targets import cone_checks, horizon
from ctrldesign.simulation.targets.entry import TargetEntry
from ctrldesign.simulation.targets.placing import placed_in_orbit
from ctrldesign.simulation.targets.table_segment import SAME_TIME
from ctrldesign.simulation.targets.timeline import Leg, Timeline
from ctrldesign.spec import limits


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
            for leg in _legs_of(plant, entry, start, end):
                number = legs[-1].number + 1 if legs else 1
                legs.append(placed_in_orbit(plant, entry, replace(leg, number=number, entry=index)))
    if found:
        raise SpecError(found)
    return Timeline(legs)


def _legs_of(plant: Plant, entry: TargetEntry, start: float, end: float) -> Iterator[Leg]:
    """A table has a further one wherever it jumps from a segment to the next."""
    still = np.zeros(len(plant.targets.rates))
    if not (table := entry.file):
        rate = np.array(entry.rate) if entry.rate else still
        yield Leg(0, start, end, entry.first, plant.targets.vector(entry.first), rate)
        return
    motions = table.motions
    later = [start + each.start - table.start for each in motions[1:]]
    edges = [start, *(each for each in later if each < end - SAME_TIME), end]
    if len(edges) - 1 > limits.TABLES:
        cause = f"the table jumps {len(edges) - 2} times, and a run has at most {limits.TABLES} targets."
        raise SpecError(f"{cause} Shorten the run.", "file")
    for motion, (first, last) in zip(motions, pairwise(edges), strict=False):
        target = plant.targets.checked(motion.at(np.zeros(1)).attitudes.as_quat()[0])
        yield Leg(0, first, last, entry.first, target, still, motion)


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
    if (covered := table.stop - table.start) < span * (1 - 1e-6):
        remarks = "".join(f" Note {each}" for each in table.warnings[:3])
        raise SpecError(
            f"the table covers {covered:.6g} s, and the entry lasts {span:.6g} s. Add an entry where "
            f"it ends, or shorten the run.{remarks}",
            "file",
        )


def require_samples(timeline: Timeline, sample_time: float) -> None:
    for leg in timeline.entries:
        if leg.end - leg.start < sample_time * (1 - 1e-9):
            cause = f"this lasts less than a sample of {sample_time:g}. Remove it, or shorten sample_time."
            if leg.table:
                cause = (
                    f"{leg.table.name} of the table is followed for only {leg.end - leg.start:.6g} s, "
                    f"and a sample is {sample_time:g} s. Change when the entry ends, or shorten sample_time."
                )
            raise SpecError(cause, leg.entry)
        if (
            leg.moves
            and (turn := np.linalg.norm(leg.motion().rates, axis=1).max() * sample_time) > MOST_TURN
        ):
            cause = f"this target turns by {math.degrees(turn):.3g} deg in a sample."
            raise SpecError(f"{cause} Check its units, or shorten sample_time.", leg.entry)


def require_possible(
    plant: SpacecraftPlant, leg: Leg, before: Leg | None, start: Array, healths: Sequence[Array]
) -> None:
    """What holds for some of the failure sets only is left to their runs to report."""
    if cause := why_forbidden(plant, leg):
        raise SpecError(cause)
    cone_checks.require_a_way(plant, leg, before, start)
    if leg.moves:
        causes, motion = [], leg.motion()
        for health in healths:
            if not (cause := why_not_followed(plant, Situation(start, leg.target, health), motion)):
                return
            causes.append(cause)
        rounded = ""
        if leg.table and "N m," in causes[0]:
            rounded = " If the table's quaternions are rounded, give more digits."
        where = f"in {leg.table.name}, " if leg.table and leg.table.first else ""
        raise SpecError(where + causes[0] + rounded, *_key_of_the_motion(leg))


def why_forbidden(plant: Plant, leg: Leg) -> str:
    """Why the horizon or a cone rules the target out. In a campaign, each drawn orbit has its own."""
    cause = horizon.why_never_in_view(leg)
    if plant.limits.cones and not cause:
        return cone_checks.why_not_clear(as_spacecraft(plant), leg)
    return cause


def _key_of_the_motion(leg: Leg) -> list[str]:
    if leg.table:
        return ["file"]
    return [] if leg.orbit_target else ["rate"]
