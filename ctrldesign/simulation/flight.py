"""Flying one case with one controller, to a measured accuracy."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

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
from ctrldesign.simulation.closed_loop import STRETCH, ClosedLoop
from ctrldesign.simulation.dispersion import Drawn
from ctrldesign.simulation.faults import FaultSchedule
from ctrldesign.simulation.fine_steps import (
    MOST_STEPS,
    FineSteps,
    Piece,
    steps_for_disturbance,
    steps_for_modes,
)
from ctrldesign.simulation.sample import Carried, Record
from ctrldesign.simulation.split_stepper import SplitStepper, steps_in
from ctrldesign.simulation.targets.timeline import Aims, Leg, Timeline
from ctrldesign.symbolic.calls import over_rows
from ctrldesign.symbolic.sampling import whole_samples

_MOST_SUBSTEPS = 256
_DIVERGED = 1e9  # times the size of the start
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
    flown_on: Callable[
        [Leg], Flight
    ]  # the flight if this entry lasted twice as long, and were the last
    law_failure: str = ""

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
        loop, plant, start = integrators.loop, drawn.plant, drawn.start
        controller, scenario, inputs = self.controller, case.scenario, loop.call.inputs
        count = whole_samples(timeline.legs[-1].end, controller.sample_time) + 1
        random = case.noise()
        late_faults = [
            each
            for each in drawn.faults
            if whole_samples(each.at, controller.sample_time) >= count - 1
        ]
        acting = [each for each in drawn.faults if each not in late_faults]
        fault_schedule = FaultSchedule(plant, case.health(plant), acting, controller.sample_time)
        controller.reset()
        if python := controller._control_step.law.python:
            python.samples_left = count
        memory = controller._control_step.memory_believing(
            plant.sensing.initial_estimate(scenario.initial)
        )
        idle = np.zeros(loop.carried.sizes.actuator_output)

        def draw(shape: int | tuple[int, int]) -> Array:
            return scenario.noise_scale * random.standard_normal(shape)

        sensed = loop.sensor_model.initial_memory(start, draw)
        earlier = np.resize(plant.actuation.initial_input, loop.carried.sizes.in_transit)
        inputs["carried"][:] = np.concatenate(
            Carried(np.zeros(1), start, idle, earlier, sensed, memory)
        )
        noise = draw((count + STRETCH, loop.sensor_model.noise_size))
        announced = scenario.tells(controller._control_step.method.fault_detection)
        inputs["announced"][:] = announced
        aims = timeline.rows(np.arange(count + STRETCH) * controller.sample_time)
        inputs["parameters"][:] = plant.parameters
        inputs["weights"][:] = loop.stepper.weights(plant)
        bound = _DIVERGED * (
            1 + abs(start).max() + max(abs(leg.target).max() for leg in timeline.legs)
        )
        records, requests, undefined = self._records(loop, fault_schedule, aims, noise, bound)
        failure = python.failure if python else None
        if failure and failure.sample >= len(records):  # the run had diverged by then
            failure = None
        flown = loop.record.columns(records)
        times = np.arange(len(records)) * controller.sample_time
        starts = np.column_stack(Clocked(times, flown.state, flown.transient))
        statuses = flown.status.ravel()
        held = flown.held.reshape(len(records), len(loop.stepper.parts), len(plant.inputs))

        def into_last_sample(span: float) -> tuple[Array, Array]:
            stepper = integrators.short_steps(span)
            inputs = held[-2, : len(stepper.parts)]
            given = starts[-2:-1], inputs.ravel(), plant.parameters, stepper.weights(plant)
            return stepper.layout.columns(over_rows(stepper.sample, *given)).state[0], inputs[-1]

        def flown_on(leg: Leg) -> Flight:
            so_far = replace(drawn, faults=[each for each in drawn.faults if each.at < leg.end])
            return self._flown(integrators, case, so_far, timeline.prolonged(leg))

        return Flight(
            plant=plant,
            timeline=timeline,
            times=times,
            states=flown.state,
            measurements=flown.y,
            commands=flown.command,
            delivered=held[:, 0],
            refused=np.maximum(flown.refused.ravel(), statuses.astype(int) & Status.WHEEL_FULL > 0),
            statuses=statuses,
            signals=flown.signals,
            plans=controller._references.plans,
            diverged=len(records) < count or bool(failure),
            integration_error=0.0
            if plant.period
            else _integration_error(loop, plant, starts, flown),
            fault_schedule=fault_schedule,
            late_faults=late_faults,
            announced=announced,
            undefined=undefined,
            between_samples=lambda: integrators.fine_steps().pieces(plant, starts, held),
            resolved=True,
            plan_requests=requests,
            last_sample=len(records) - 1,
            into_last_sample=into_last_sample,
            flown_on=flown_on,
            law_failure=failure.message if failure else "",
        )

    def _records(
        self,
        loop: ClosedLoop,
        fault_schedule: FaultSchedule,
        aims: Aims,
        noise: Array,
        bound: float,
    ) -> tuple[Array, list[int], bool]:
        """Runs stretch after stretch, stopping to plan where the controller asks.

        Returns the records, the samples in which it asked, and whether the state stopped being finite.
        """
        references, python = self.controller._references, self.controller._control_step.law.python
        inputs = loop.call.inputs
        outputs = loop.call.outputs
        rows = inputs["reference"].reshape(STRETCH + self.controller._control_step.law.horizon, -1)
        stretch, carried = (
            outputs[name].reshape(STRETCH, -1) for name in ("records", "carried_after")
        )
        count = len(noise) - STRETCH
        latest = loop.record.columns(stretch)
        records, done = np.empty((count, stretch.shape[1])), 0
        requests: list[int] = []
        inputs["fresh"][:] = 0
        while done < count:
            references.fill(rows)
            inputs["conditions"][:] = fault_schedule.packed(np.arange(done, done + STRETCH)).ravel()
            inputs["noise"][:] = noise[done : done + STRETCH].ravel()
            inputs["target"][:], inputs["target_rate"][:] = (
                each[done : done + STRETCH].ravel() for each in aims
            )
            loop.call.evaluate()
            lost = ~(abs(latest.state).max(axis=1) < bound)
            valid = int(min(STRETCH, references.due - references.position))  # then the rows change
            stops = np.flatnonzero((lost | (latest.status[:, 0] % 2 == Status.NEEDS_PLAN))[:valid])
            good = min(stops[0] if stops.size else valid, count - done)
            records[done : done + good] = stretch[:good]
            done += good
            references.advance(good)
            if python:
                python.reraise_interrupt()
                if python.failure and python.failure.sample < done:
                    return records[: python.failure.sample + 1], requests, False
            if good:
                inputs["carried"][:], inputs["fresh"][:] = carried[good - 1], 0
            if stops.size and done < count:
                if lost[good]:
                    return records[:done], requests, not np.isfinite(latest.state[good]).all()
                optional = bool(int(latest.status[good, 0]) & Status.IMPROVABLE)
                requests.append(done)
                references.replan(latest.situation[good], optional)
                inputs["fresh"][0] = 1
        return records, requests, False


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
    peaks = [_size(states[:, a:b]) for a, b in pairwise(edges)]
    scale = np.maximum(np.repeat(peaks, np.diff(edges)), 1e-6)
    changes = [abs(np.diff(states, axis=0)) / scale, abs(np.diff(applied, axis=0, prepend=0))[:-1]]
    hardest = [np.argsort(each.max(axis=1))[-_CHECKED_SAMPLES:] for each in changes]
    picked = np.unique(np.concatenate([*hardest, [len(states) - 2]]))
    finer = loop.finer_step(plant, starts[picked], applied[picked])
    judged = slice(len(plant.model.states))  # the modes count through what they do to the hub
    error = (abs(finer - states[picked + 1]) / scale)[:, judged].max()
    return float(error) if np.isfinite(error) else math.inf
