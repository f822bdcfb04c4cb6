"""Flying one case with one controller, to a measured accuracy."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ctrldesign import spool
from ctrldesign.arrays import Array
from ctrldesign.controllers.controller import Controller
from ctrldesign.controllers.step_parts import Status
from ctrldesign.errors import SpecError
from ctrldesign.guidance.plan import Plan
from ctrldesign.plants.dead_times import SAME_INSTANT
from ctrldesign.plants.faults import Fault
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.stepper import Clocked
from ctrldesign.simulation.case import Case
from ctrldesign.simulation.closed_loop import ClosedLoop
from ctrldesign.simulation.course import Course, Passage
from ctrldesign.simulation.dispersion import Drawn
from ctrldesign.simulation.faults import FaultSchedule
from ctrldesign.simulation.fine_steps import (
    MOST_STEPS,
    FineSteps,
    Piece,
    steps_for_disturbance,
    steps_for_modes,
)
from ctrldesign.simulation.sample import Record
from ctrldesign.simulation.split_stepper import SplitStepper, steps_in
from ctrldesign.simulation.targets.timeline import Leg, Timeline
from ctrldesign.symbolic.calls import over_rows
from ctrldesign.symbolic.sampling import whole_samples

_MOST_SUBSTEPS = 256
_TIMED_SAMPLES = 100
_CHECKED_SAMPLES = 4
_SAME_COMMAND = 1e-6  # of the largest
_LEAST_RANGE = 1e-4  # of a signal's size: against less, the integration error would be rounding
ACCURACY = 1e-8  # the integration error allowed in a sample, as a share of each signal's peak


class Call(NamedTuple):
    t: float
    y: Array
    target: Array
    health: Array
    target_rate: Array | None = None


@dataclass(frozen=True)
class Flight:
    """One row a sample. `plant` is the true one. A flight that diverged ends where it did so.

    So does one whose law is a Python function that failed, and it too counts as `diverged`.
    """

    plant: Plant
    timeline: Timeline
    times: Array
    states: Array
    measurements: Array
    commands: Array
    delivered: Array  # what the plant got of them at that instant, after dead times and faults
    refused: Array  # 1 where a full wheel refused a command
    statuses: Array
    signals: Array
    plans: Sequence[Plan]
    diverged: bool
    integration_error: float
    fault_schedule: FaultSchedule
    late_faults: Sequence[Fault]  # whose first sample comes when the run is over
    announced: bool
    undefined: bool  # whether it ended in a state that is not finite, and not merely a huge one
    between_samples: Callable[[], Iterator[Piece]]
    resolved: bool  # whether those steps can follow the disturbance
    plan_requests: Sequence[int]  # the samples in which a plan was asked for
    last_sample: int  # the last row in which the controller ran
    # The state and the plant's input, so long after the last row but one.
    into_last_sample: Callable[[float], tuple[Array, Array]]
    flown_on: Callable[[Leg], Passage]
    law_failure: str = ""

    @cached_property
    def state_range(self) -> Array:
        """Two rows: the least and the greatest of each state."""
        return np.array(spool.column_range(self.states))

    def told(self, samples: ArrayLike) -> Array:
        """The health that the controller was given, one row for each of these samples."""
        return np.where(self.announced, self.fault_schedule.at(samples).strength, 1.0)

    def calls(self, count: int) -> Iterator[Call]:
        """What the controller was given in the first so many samples."""
        times = self.times[:count]
        targets, rates = self.timeline.rows(times)
        told = self.told(range(len(times)))
        for t, y, target, health, rate in zip(
            times, self.measurements, targets, told, rates, strict=False
        ):
            yield Call(t, y, target, health, rate if rate.any() else None)

    def count(self, status: Status) -> int:
        return int(np.count_nonzero(self.statuses.astype(int) & status))


class _Integrators(NamedTuple):
    """The last two are built when they are first needed."""

    loop: ClosedLoop
    fine_steps: Callable[[], FineSteps]
    short_steps: Callable[[float], SplitStepper]  # over this part of a sample


class Simulator:
    """Flies one controller, and keeps the compiled loops for the next case."""

    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        self._loops: dict[tuple[str, int], ClosedLoop] = {}
        self._fine: dict[tuple[str, int], FineSteps] = {}
        self._short: dict[tuple[str, int, float], SplitStepper] = {}
        self._needed: dict[tuple[str, float], int] = {}
        self._for_modes = steps_for_modes(controller._control_step.plant, controller.sample_time)

    def fly(self, case: Case, drawn: Drawn) -> Flight:
        """Takes finer and finer steps until a still finer one would change nothing."""
        plant, dt = self.controller._control_step.plant, self.controller.sample_time
        scenario, name = case.scenario, repr(case.scenario.disturbance)
        disturbance = cache(lambda: scenario.disturbance_function(plant))
        if (name, scenario.duration) not in self._needed:
            self._needed[name, scenario.duration] = (
                steps_for_disturbance(disturbance(), plant.rest_state, scenario.duration, dt)
                if scenario.disturbance and not plant.period
                else 1
            )
        needed = self._needed[name, scenario.duration]
        least = self._for_modes if plant.period else plant.stepping.least_substeps
        substeps = min(max(least, needed), MOST_STEPS)

        def fine_steps() -> FineSteps:
            if (key := (name, max(substeps, self._for_modes))) not in self._fine:
                self._fine[key] = FineSteps(plant, dt, key[1], disturbance())
            return self._fine[key]

        def short_steps(span: float) -> SplitStepper:
            if (key := (name, substeps, span)) not in self._short:
                _, *arrivals = dt * np.array(plant.actuation.sampled_dead_times(dt).starts)
                earlier = [each for each in arrivals if each < span - SAME_INSTANT * dt]
                spans = np.diff([0, *earlier, span]).tolist()
                steps = steps_in([each / span for each in spans], substeps)
                self._short[key] = SplitStepper(plant, spans, steps, disturbance())
            return self._short[key]

        drawn = replace(drawn, plant=drawn.plant.as_flown(dt))
        timeline = scenario.timeline(drawn.plant).sampled(dt)
        while True:
            if (name, substeps) not in self._loops:
                self._loops[name, substeps] = ClosedLoop(
                    plant, self.controller, disturbance(), substeps
                )
            integrators = _Integrators(self._loops[name, substeps], fine_steps, short_steps)
            flight = self._flown(integrators, case, drawn, timeline)
            is_accurate = flight.integration_error <= ACCURACY or bool(plant.period)
            never_started = flight.law_failure and len(flight.times) == 1
            if is_accurate or never_started or substeps >= _MOST_SUBSTEPS:
                return replace(flight, resolved=needed <= MOST_STEPS)
            halvings = math.log2(min(flight.integration_error, 1.0) / ACCURACY) / 4
            substeps = min(substeps * 2 ** math.ceil(halvings), _MOST_SUBSTEPS)

    def step_time(self, flight: Flight) -> float:
        """The median time of a call from Python, on the flight's first measurements."""
        controller, spent = self.controller, []
        controller.reset()
        for call in flight.calls(_TIMED_SAMPLES):
            start = time.perf_counter()
            controller(*call)
            spent.append(time.perf_counter() - start)
        return float(np.median(spent))

    def is_repeatable(self, flight: Flight) -> bool:
        """Whether a law that is a Python function answers the first calls again as it did in flight."""
        if not self.controller._control_step.law.python or flight.law_failure:
            return True
        self.controller.reset()
        try:
            again = [self.controller(*call) for call in flight.calls(_TIMED_SAMPLES)]
        except SpecError:
            return False
        flown = flight.commands[: len(again)]
        return bool((abs(again - flown) <= _SAME_COMMAND * abs(flown).max()).all())

    def _flown(
        self, integrators: _Integrators, case: Case, drawn: Drawn, timeline: Timeline
    ) -> Flight:
        loop, plant, controller = integrators.loop, drawn.plant, self.controller
        course = Course(loop, controller, case, drawn, timeline)
        passage = course.whole()
        flown, times = loop.record.columns(passage.records), passage.times
        starts = _starts(plant, times, flown, controller.sample_time)
        statuses = flown.status[:, 0]
        held = flown.held.reshape(len(times), len(loop.stepper.parts), len(plant.inputs))
        count = whole_samples(timeline.legs[-1].end, controller.sample_time) + 1

        def refusals(rows: slice) -> Array:
            is_cut = statuses[rows].astype(int) & Status.WHEEL_FULL > 0
            return np.maximum(flown.refused[rows, 0], is_cut)

        def into_last_sample(span: float) -> tuple[Array, Array]:
            stepper = integrators.short_steps(span)
            inputs = held[-2, : len(stepper.parts)]
            given = starts[-2:-1], inputs.ravel(), plant.parameters, stepper.weights(plant)
            return stepper.layout.columns(over_rows(stepper.sample, *given)).state[0], inputs[-1]

        return Flight(
            plant=plant,
            timeline=timeline,
            times=times,
            states=flown.state,
            measurements=flown.y,
            commands=flown.command,
            delivered=held[:, 0],
            refused=spool.computed(refusals, statuses),
            statuses=statuses,
            signals=flown.signals,
            plans=controller._references.plans,
            diverged=len(times) < count or bool(passage.law_failure),
            integration_error=0.0
            if plant.period
            else _integration_error(loop, plant, starts, flown),
            fault_schedule=passage.fault_schedule,
            late_faults=passage.late_faults,
            announced=course.announced,
            undefined=passage.undefined,
            between_samples=lambda: integrators.fine_steps().pieces(plant, starts, held),
            resolved=True,
            plan_requests=passage.plan_requests,
            last_sample=len(times) - 1,
            into_last_sample=into_last_sample,
            flown_on=passage.flown_on,
            law_failure=passage.law_failure,
        )


def _starts(plant: Plant, times: Array, flown: Record, sample_time: float) -> Array:
    """A packed Clocked for each sample."""

    def of_rows(rows: slice) -> Array:
        burns = sample_time * flown.held[rows][:, plant.actuation.pulsed]
        environment = plant.environment.expansions(times[rows], sample_time)
        moving = times[rows, None], flown.state[rows], flown.transient[rows]
        return np.hstack(Clocked(*moving, burns, environment))

    return spool.computed(of_rows, flown.state)


def _size(channel: Array) -> float:
    """A vector's peak. A single signal is judged by its range, whatever the zero of its unit."""
    peak = float(abs(channel).max(initial=0))
    if channel.shape[1] != 1:
        return peak
    return float(np.clip(np.ptp(channel), _LEAST_RANGE * peak, peak))


def _integration_error(loop: ClosedLoop, plant: Plant, starts: Array, flown: Record) -> float:
    """By finer steps, on the samples in which the state or the input changed most."""
    states, applied = flown.state, flown.held
    if len(states) < 2:
        return math.inf
    edges = np.cumsum([0, *(len(channel.labels) for channel in plant.state_channels)])
    ranges = np.array(spool.column_range(states))
    peaks = [_size(ranges[:, a:b]) for a, b in pairwise(edges)]
    scale = np.maximum(np.repeat(peaks, np.diff(edges)), 1e-6)

    def of_state(rows: slice) -> Array:
        return (abs(states[1:][rows] - states[:-1][rows]) / scale).max(axis=1)

    def of_input(rows: slice) -> Array:
        before = applied[[rows.start - 1]] if rows.start else 0
        return abs(np.diff(applied[rows], axis=0, prepend=before)).max(axis=1)

    changes = (spool.computed(each, states[1:]) for each in (of_state, of_input))
    hardest = [np.argsort(each)[-_CHECKED_SAMPLES:] for each in changes]
    picked = np.unique(np.concatenate([*hardest, [len(states) - 2]]))
    finer = loop.finer_step(plant, starts[picked], applied[picked])
    judged = slice(len(plant.model.states))  # the modes count through what they do to the hub
    error = (abs(finer - states[picked + 1]) / scale)[:, judged].max()
    return float(error) if np.isfinite(error) else math.inf
