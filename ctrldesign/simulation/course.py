"""The closed loop stepped along a timeline, from its start or from where one of its entries ended."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctrldesign import progress, spool
from ctrldesign.arrays import Array
from ctrldesign.controllers.controller import Controller
from ctrldesign.controllers.step_parts import Status
from ctrldesign.plants.faults import Fault
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.case import Case
from ctrldesign.simulation.closed_loop import STRETCH, ClosedLoop
from ctrldesign.simulation.dispersion import Drawn
from ctrldesign.simulation.faults import FaultSchedule
from ctrldesign.simulation.sample import Carried
from ctrldesign.simulation.targets.timeline import Leg, Timeline
from ctrldesign.symbolic.sampling import whole_samples

_DIVERGED = 1e9  # times the size of the start
_BLOCK = 256 * STRETCH  # samples whose targets and noise are at hand at once


class Noise:
    """A run's draws, one row a sample. Only the rows from the last that was asked for are held."""

    def __init__(self, random: np.random.Generator, scale: float, width: int) -> None:
        self._random, self._scale = random, scale
        self._first, self._held = 0, np.zeros((0, width))

    def rows(self, first: int, stop: int) -> Array:
        held = self._held[first - self._first :]
        more = self._random.standard_normal((max(stop - first - len(held), 0), held.shape[1]))
        self._first, self._held = first, np.vstack([held, self._scale * more])
        return self._held[: stop - first]

    def branched(self) -> Noise:
        """One that gives the same rows from here on."""
        other = copy.copy(self)
        other._random = copy.deepcopy(self._random)
        return other


class Restart(NamedTuple):
    """All that a run needs to go on from a sample."""

    sample: int
    leg: int  # the number of the entry that led up to it
    carried: Array
    noise: Noise
    restore: Callable[[], None]  # the controller's plans


@dataclass(frozen=True)
class Passage:
    """The samples from `first` on. It ends early where the run diverged, or its law failed."""

    course: Course
    timeline: Timeline
    first: int
    records: Array
    plan_requests: Sequence[int]
    undefined: bool  # whether it ended in a state that is not finite, and not merely a huge one
    law_failure: str
    faults: Sequence[Fault]  # the late ones too
    late_faults: Sequence[Fault]  # whose first sample comes when the run is over
    fault_schedule: FaultSchedule
    restarts: dict[int, Restart]  # by the entry that is then to be flown on

    @property
    def times(self) -> Array:
        return (self.first + np.arange(len(self.records))) * self.timeline.sample_time

    @property
    def states(self) -> Array:
        return self.course.loop.record.columns(self.records).state

    def flown_on(self, leg: Leg) -> Passage:
        """As if this entry lasted twice as long, and were the last."""
        start = self.restarts[leg.number]
        faults = [each for each in self.faults if each.at < leg.end]
        return self.course.passage(self.timeline.prolonged(leg, start.leg), faults, start)


class Course:
    """One controller in one case."""

    def __init__(
        self, loop: ClosedLoop, controller: Controller, case: Case, drawn: Drawn, timeline: Timeline
    ) -> None:
        self.loop, self._controller, self._case = loop, controller, case
        self._drawn, self._timeline = drawn, timeline
        self.announced = case.scenario.tells(controller._control_step.method.fault_detection)
        furthest = max(abs(leg.target).max() for leg in timeline.legs)
        self._bound = _DIVERGED * (1 + abs(drawn.start).max() + furthest)

    def whole(self) -> Passage:
        return self.passage(self._timeline, self._drawn.faults, self._start())

    def passage(self, timeline: Timeline, faults: Sequence[Fault], start: Restart) -> Passage:
        plant, sample_time = self._drawn.plant, timeline.sample_time
        count = whole_samples(timeline.legs[-1].end, sample_time) + 1
        late = [each for each in faults if whole_samples(each.at, sample_time) >= count - 1]
        acting = [each for each in faults if each not in late]
        schedule = FaultSchedule(plant, self._case.health(plant), acting, sample_time)
        self._prepare(plant, start, count)
        stepping = _Stepping(self.loop, self._controller, plant, schedule, timeline, start, count)
        restarts, latest = {}, start
        with progress.activity("sample", count) as activity:
            for leg in timeline.legs:
                end = whole_samples(leg.end, sample_time)
                # A Python law has a state of its own, so it can only start afresh.
                if not self._controller._python and end > start.sample:
                    stepping.run_until(end, self._bound, activity)
                    latest = stepping.restart(leg) or latest
                restarts[leg.number] = latest
            stepping.run_until(count, self._bound, activity)
        records, python = stepping.records[: stepping.done - start.sample], self._controller._python
        failure = python.failure if python else None
        has_failed = failure and failure.sample < len(records)  # or else it had diverged by then
        return Passage(
            course=self,
            timeline=timeline,
            first=start.sample,
            records=records,
            plan_requests=stepping.requests,
            undefined=stepping.undefined,
            law_failure=failure.message if failure and has_failed else "",
            faults=faults,
            late_faults=late,
            fault_schedule=schedule,
            restarts=restarts,
        )

    def _start(self) -> Restart:
        loop, scenario, plant = self.loop, self._case.scenario, self._drawn.plant
        random, state, sizes = self._case.noise(), self._drawn.start, self.loop.carried.sizes
        estimate = plant.sensing.initial_estimate(scenario.initial)
        sensors = loop.sensor_model.initial_memory(
            state,
            lambda shape: scenario.noise_scale * random.standard_normal(shape),
            plant.parameters,
        )
        carried = Carried(
            time=np.zeros(1),
            state=state,
            actuator_output=np.zeros(sizes.actuator_output),
            in_transit=np.resize(plant.actuation.initial_input, sizes.in_transit),
            sensors=sensors,
            controller=self._controller._control_step.memory_believing(estimate),
        )
        noise = Noise(random, scenario.noise_scale, loop.sensor_model.noise_size)
        return Restart(0, 0, np.concatenate(carried), noise, self._controller.reset)

    def _prepare(self, plant: Plant, start: Restart, count: int) -> None:
        start.restore()
        if python := self._controller._python:
            python.samples_left = count
        inputs = self.loop.call.inputs
        inputs["carried"][:], inputs["fresh"][:] = start.carried, 0
        inputs["announced"][:] = self.announced
        inputs["parameters"][:] = plant.parameters
        inputs["weights"][:] = self.loop.stepper.weights(plant)
        inputs["orbit_phase"][:] = plant.environment.orbit_phase(
            self._controller._control_step.plant
        )


class _Stepping:
    """Runs stretch after stretch, stopping to plan where the controller asks."""

    def __init__(
        self,
        loop: ClosedLoop,
        controller: Controller,
        plant: Plant,
        schedule: FaultSchedule,
        timeline: Timeline,
        start: Restart,
        count: int,
    ) -> None:
        self._loop, self._controller, self._schedule = loop, controller, schedule
        self._environment = plant.environment
        self._timeline, self._count, self._noise = timeline, count, start.noise.branched()
        self._first = self.done = start.sample
        self.records = spool.zeros(count - start.sample, loop.record.size)
        self.requests: list[int] = []
        self.undefined = self._has_ended = False
        self._fetch()

    def restart(self, leg: Leg) -> Restart | None:
        """None in the midst of work on a plan."""
        if self._has_ended or not (restore := self._controller._references.snapshot()):
            return None
        carried = self._loop.call.inputs["carried"].copy()
        return Restart(self.done, leg.number, carried, self._noise.branched(), restore)

    def run_until(self, end: int, bound: float, activity: progress.Activity) -> None:
        """The run ends where a state passes the `bound`."""
        references, python = self._controller._references, self._controller._python
        inputs, outputs = self._loop.call.inputs, self._loop.call.outputs
        horizon = self._controller._control_step.law.horizon
        rows = inputs["reference"].reshape(STRETCH + horizon, -1)
        stretch, carried = (
            outputs[key].reshape(STRETCH, -1) for key in ("records", "carried_after")
        )
        latest = self._loop.record.columns(stretch)
        while self.done < end and not self._has_ended:
            references.fill(rows)
            self._fill(inputs)
            self._loop.call.evaluate()
            lost = ~(abs(latest.state).max(axis=1) < bound)
            valid = int(min(STRETCH, references.due - references.position))  # then the rows change
            stops = np.flatnonzero((lost | (latest.status[:, 0] % 2 == Status.NEEDS_PLAN))[:valid])
            good = int(min(stops[0] if stops.size else valid, end - self.done))
            self.records[self.done - self._first :][:good] = stretch[:good]
            activity.done = self.done = self.done + good
            references.advance(good)
            if python:
                python.reraise_interrupt()
                if python.failure and python.failure.sample < self.done:
                    self.done, self._has_ended = python.failure.sample + 1, True
                    return
            if good:
                inputs["carried"][:], inputs["fresh"][:] = carried[good - 1], 0
            if stops.size and self.done < end:
                if lost[good]:
                    self.undefined = not np.isfinite(latest.state[good]).all()
                    self._has_ended = True
                    return
                optional = bool(int(latest.status[good, 0]) & Status.IMPROVABLE)
                self.requests.append(self.done)
                references.replan(latest.situation[good], optional)
                inputs["fresh"][0] = 1

    def _fill(self, inputs: dict[str, Array]) -> None:
        if self.done >= self._fetched + _BLOCK:
            self._fetch()
        rows = slice(self.done - self._fetched, self.done - self._fetched + STRETCH)
        for name, values in self._given.items():
            inputs[name][:] = values[rows].ravel()

    def _fetch(self) -> None:
        """What the next block of samples takes from outside."""
        self._fetched, stop = self.done, min(self.done + _BLOCK, self._count) + STRETCH
        samples = np.arange(self.done, stop)
        times = samples * self._timeline.sample_time
        aims = self._timeline.rows(times)
        self._given = {
            "target": aims.targets,
            "target_rate": aims.rates,
            "conditions": self._schedule.packed(samples),
            "noise": self._noise.rows(self.done, stop),
            "environment": self._environment.expansions(times, self._timeline.sample_time),
        }
        spool.release()
