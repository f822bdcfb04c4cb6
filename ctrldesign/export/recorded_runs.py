"""A controller flown through a spec's cases, to collect its plans and some of its commands."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, flat
from ctrldesign.controllers.control_step import ControlStep
from ctrldesign.controllers.controller import Controller
from ctrldesign.controllers.reference_generator import ReferenceGenerator
from ctrldesign.guidance.plan import Plan, Situation, as_key
from ctrldesign.simulation.case import Case
from ctrldesign.simulation.flight import Call, Simulator

_RECORDED_SAMPLES = 4000  # over all cases


@dataclass(frozen=True)
class Planned:
    situation: Situation
    plan: Plan
    rows: Array


@dataclass
class RecordedRuns:
    """A recording has one row a sample from a reset on: t, y, target, health, perhaps a rate, u."""

    plans: list[Planned] = field(default_factory=list)
    recordings: list[list[Array]] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)  # of the cases that have no first plan
    shortfalls: list[str] = field(default_factory=list)  # of those with one that is not robust


class _RecordingGenerator(ReferenceGenerator):
    def __init__(self, control_step: ControlStep) -> None:
        super().__init__(control_step)
        self.made: dict[object, Planned] = {}

    def planned(
        self, situation: Situation, inertia_change: Array | None = None
    ) -> tuple[Plan, Array]:
        learned = np.zeros(0) if inertia_change is None else inertia_change
        key = situation.key, as_key(learned)
        if key not in self.made:
            self.made[key] = Planned(situation, *super().planned(situation, inertia_change))
        return self.made[key].plan, self.made[key].rows


def record_runs(
    controller: Controller, cases: Sequence[Case], progress: Callable[[str, int, int], None]
) -> RecordedRuns:
    """Dispersed runs are left out. It takes over the controller's references, so give it a copy."""
    plant, found = controller._control_step.plant, RecordedRuns()
    recorder = _RecordingGenerator(controller._control_step)
    if not controller._control_step.plans_on_board:
        controller._references = recorder
    references = controller._references
    simulator, followed = Simulator(controller), set[int]()
    cases = [case for case in cases if case.number is None]
    length = max(_RECORDED_SAMPLES // max(len(cases), 1), 2)

    def record(calls: Iterable[Call]) -> None:
        found.recordings.append(_recording(controller, calls))
        followed.update(map(id, references.plans))

    for done, case in enumerate(cases):
        progress("Flying", done, len(cases))
        flight = simulator.fly(case, case.drawn(plant))
        followed.update(map(id, flight.plans))
        if flight.plans and flight.plans[0].failure:
            found.failures.append(f"{case.name}: {flight.plans[0].failure}")
        found.shortfalls += [f"{case.name}: {p.shortfall}" for p in flight.plans if p.shortfall][:1]
        # The true start, free of sensor noise, with the health before and after the faults.
        first = next(flight.calls(1))._replace(y=flat(plant.measure(ca.DM(flight.states[0]))))
        for health in np.unique(flight.fault_schedule.at([0, np.inf]).strength, axis=0):
            record([first._replace(health=health)])
        record(flight.calls(length))
    progress("Flying", len(cases), len(cases))
    rest = ca.DM(plant.rest_state)
    at_rest, there = flat(plant.measure(rest)), flat(plant.target_of(rest))
    readings, all_well = [at_rest, at_rest * np.nan, at_rest], np.ones(plant.actuator_count)
    record(Call(k * controller.sample_time, y, there, all_well) for k, y in enumerate(readings))
    found.plans = [each for each in recorder.made.values() if id(each.plan) in followed]
    return found


def _recording(controller: Controller, calls: Iterable[Call]) -> list[Array]:
    controller.reset()
    return [
        np.hstack([*(each for each in call if each is not None), controller(*call)])
        for call in calls
    ]
