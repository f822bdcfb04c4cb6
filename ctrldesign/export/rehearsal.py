"""A controller flown through a spec's cases, to collect its plans and some of its commands."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, flat
from ctrldesign.controllers.controller import Controller
from ctrldesign.controllers.guide import Guide
from ctrldesign.controllers.step import Assembly
from ctrldesign.guidance.plan import Plan, Situation, as_key
from ctrldesign.simulation.flight import Simulator
from ctrldesign.simulation.scenario import Case

_RECORDED_SAMPLES = 4000  # over all cases


@dataclass(frozen=True)
class Planned:
    situation: Situation
    plan: Plan
    rows: Array


@dataclass
class Rehearsal:
    """A recording has one row a sample from a reset on: t, y, target, health, u."""

    plans: list[Planned] = field(default_factory=list)
    recordings: list[Array] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)  # of the cases that have no first plan


class _NotingGuide(Guide):
    def __init__(self, assembly: Assembly) -> None:
        super().__init__(assembly)
        self.made: dict[object, Planned] = {}

    def planned(self, situation: Situation) -> tuple[Plan, Array]:
        key = as_key(situation.state, situation.target, situation.health)
        if key not in self.made:
            self.made[key] = Planned(situation, *super().planned(situation))
        return self.made[key].plan, self.made[key].rows


def rehearse(
    controller: Controller, cases: Sequence[Case], progress: Callable[[str, int, int], None]
) -> Rehearsal:
    """It takes over the controller's guide, so give it a copy."""
    nominal, found = controller._assembly.plant, Rehearsal()
    guide = controller._guide = _NotingGuide(controller._assembly)
    simulator, followed = Simulator(controller), set[int]()
    length = max(_RECORDED_SAMPLES // max(len(cases), 1), 2)

    def record(measurements: Array, target: Array, health: Array) -> None:
        found.recordings.append(_recording(controller, measurements, target, health))
        followed.update(map(id, guide.plans))

    for done, case in enumerate(cases):
        progress("Flying", done, len(cases))
        plant = nominal.varied(case.scenario.true_plant)
        flight = simulator.fly(plant, case)
        followed.update(map(id, flight.plans))
        if flight.plans and flight.plans[0].failure:
            found.failures.append(f"{case.name}: {flight.plans[0].failure}")
        target, health = plant.target_vector(case.scenario.target), case.health(plant)
        # The true start has its own plan, even if the case's sensors are noisy.
        record(flat(plant.measure(ca.DM(flight.states[0])))[None], target, health)
        record(flight.measurements[:length], target, health)
    progress("Flying", len(cases), len(cases))
    at_rest = flat(nominal.measure(ca.DM(nominal.rest_state)))
    there = flat(nominal.target_of(ca.DM(nominal.rest_state)))
    record(np.array([at_rest, at_rest * np.nan, at_rest]), there, np.ones(nominal.actuator_count))
    found.plans = [each for each in guide.made.values() if id(each.plan) in followed]
    return found


def _recording(controller: Controller, measurements: Array, target: Array, health: Array) -> Array:
    controller.reset()
    rows = []
    for index, y in enumerate(measurements):
        t = index * controller.sample_time
        rows.append(np.concatenate([[t], y, target, health, controller(t, y, target, health)]))
    return np.array(rows)
