"""One controller on one case: flown, measured, and reduced to a Run."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError
from ctrldesign.evidence import Chart, Evidence, Trace
from ctrldesign.guidance.minimum_time import performance_bound
from ctrldesign.guidance.plan import Plan, Situation
from ctrldesign.guidance.planner import PerformanceBound
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.simulation.case import Case
from ctrldesign.simulation.dispersion import Drawn
from ctrldesign.simulation.faults import FaultSchedule
from ctrldesign.simulation.fine_steps import MOST_STEPS
from ctrldesign.simulation.flight import ACCURACY, Flight, Simulator
from ctrldesign.spec.settings import unknown
from ctrldesign.verification.detection import detection
from ctrldesign.verification.extremes import extremes
from ctrldesign.verification.full_wheels import FullWheel, full_wheel
from ctrldesign.verification.metrics import Observed, measured, metrics_for
from ctrldesign.verification.pointing import Index, Summary
from ctrldesign.verification.traces import traces

ENVELOPE_POINTS = 200
_EITHER_WAY = math.radians(175)


@dataclass(frozen=True)
class RunRequest(Case):
    """A case, with what is wanted of its runs."""

    pointing: Sequence[Index] = ()
    keep_history: bool = True


@dataclass(frozen=True)
class Run:
    """`metrics` are SI, with None for what does not exist. `run["rate"]` has one row a sample."""

    controller: str
    scenario: str
    failed_wheels: list[int]
    reachable: bool | None
    metrics: dict[str, float | None]
    diverged: bool = False
    number: int | None = None  # within a campaign
    seed: int | None = field(default=None, repr=False)
    draws: Mapping[str, float] = field(default_factory=dict, repr=False)
    faults: Sequence[Mapping[str, Any]] = field(default=(), repr=False)
    notes: Sequence[str] = field(default=(), repr=False)
    limitation: str = field(default="", repr=False)  # what physics forbids in this case
    no_plan: str | None = field(default=None, repr=False)  # why a method's design failed here
    settle_within: float = field(default=0.0, repr=False)
    time_unit: str = field(default="s", repr=False)
    plan: Evidence = field(default_factory=Evidence, repr=False)
    from_the_ground: str = field(default="", repr=False)  # why its plans are not made on board
    times: Array = field(default_factory=lambda: np.zeros(0), repr=False)
    traces: Mapping[str, Trace] = field(default_factory=dict, repr=False)
    snapshots: Sequence[Chart] = field(default=(), repr=False)
    pointing: Mapping[str, Summary | None] = field(default_factory=dict, repr=False)
    envelope: Mapping[str, Array] = field(default_factory=dict, repr=False)
    full_wheel: FullWheel | None = field(default=None, repr=False)
    first_error: float = field(default=0.0, repr=False)
    least_error: float = field(default=0.0, repr=False)
    end: float = field(default=0.0, repr=False)  # the time of the last sample
    long_way: float | None = field(default=None, repr=False)  # the angle turned, if it went round

    def __getitem__(self, channel: str) -> Array:
        self.require_history()
        if channel not in self.traces:
            raise SpecError(unknown("signal", str(channel), self.traces))
        values = self.traces[channel].values
        return values[:, 0] if list(self.traces[channel].channel.labels) == [""] else values

    @property
    def case(self) -> str:
        """The scenario and the failed wheels, in words."""
        failed = ", ".join(map(str, self.failed_wheels))
        wheels = "wheel" if len(self.failed_wheels) == 1 else "wheels"
        parts = [
            self.scenario,
            failed and f"{wheels} {failed} failed",
            self.number and f"run {self.number}",
        ]
        return ", ".join(filter(None, parts))  # type: ignore[arg-type]

    @property
    def group(self) -> tuple[str, str, tuple[int, ...]]:
        """What the runs of one campaign have in common."""
        return self.controller, self.scenario, tuple(self.failed_wheels)

    def require_history(self) -> None:
        if not self.traces:
            raise SpecError("this run's history was not kept. Replay it, or set keep_histories.")

    def without_history(self) -> Run:
        return replace(self, times=np.zeros(0), traces={}, snapshots=(), plan=Evidence())


def run_case(
    nominal: Plant, case: RunRequest, simulators: Mapping[str, Simulator], timed: bool = True
) -> list[Run]:
    """Every controller on one case. They go together because they share its minimum-time plan.

    A dispersed run has no minimum time or step time: they would cost more than the run.
    """
    drawn, timed = case.drawn(nominal), timed and case.number is None
    plant = drawn.plant
    health = FaultSchedule(plant, case.health(plant), drawn.faults, 1.0).at(math.inf)[0]
    known = Situation(drawn.start, plant.target_vector(case.scenario.target), health)
    at_start, runs = performance_bound(plant, known, timed), []
    if moved := nominal.target_remarks(case.scenario.initial, case.scenario.target):
        at_start = replace(at_start, reason=" ".join([*moved, at_start.reason]).strip())
    for name, simulator in simulators.items():
        flight = simulator.fly(case, drawn)
        step_time = simulator.step_time(flight) if timed else None
        possible = _in_hindsight(at_start, known, case, flight)
        runs.append(_run(name, simulator, case, drawn, flight, possible, step_time))
    return runs


def _in_hindsight(
    at_start: PerformanceBound, known: Situation, case: Case, flight: Flight
) -> PerformanceBound:
    """A wheel that dies in flight keeps its momentum, and an outside torque adds to the total."""
    scenario, plant = case.scenario, flight.plant
    if flight.diverged or not plant.wheel_count:
        return at_start
    if not (scenario.faults or scenario.disturbance or as_spacecraft(plant).vehicle.orbit_rate):
        return at_start
    at_end = performance_bound(plant, replace(known, state=flight.states[-1]), timed=False)
    if at_end.reachable is None:
        return (
            replace(at_start, reachable=None, closest_error=None) if scenario.faults else at_start
        )
    if at_end.reachable:
        return replace(at_start, reachable=True, closest_error=0.0, reason=at_end.reason)
    if scenario.faults:
        return replace(at_end, reason=f"After the faults: {at_end.reason}")
    return replace(at_start, reason=f"After the outside torque: {at_end.reason}")


def _run(
    name: str,
    simulator: Simulator,
    case: RunRequest,
    drawn: Drawn,
    flight: Flight,
    possible: PerformanceBound,
    step_time: float | None,
) -> Run:
    control_step, times = simulator.controller._control_step, flight.times
    plant, first_plan = control_step.plant, next(iter(flight.plans), None)
    histories, full = traces(flight, control_step.channels), full_wheel(flight)
    between = extremes(flight, histories, case.scenario, case.pointing)
    trim = flight.plant.trim_at(flight.target)
    found = detection(flight, histories)
    observed = Observed(case.scenario, flight, histories, possible, step_time, found, between, trim)
    return Run(
        controller=name,
        scenario=case.name,
        failed_wheels=list(case.failed_wheels),
        reachable=possible.reachable,
        metrics=measured(metrics_for(plant), observed),
        diverged=flight.diverged,
        number=case.number,
        seed=case.seed if case.number or plant.sensors or plant.output_noise.size else None,
        draws=drawn.values,
        faults=[fault.as_table() for fault in drawn.faults],
        notes=_notes(simulator, flight) + [f"W{str(full)[1:]}."] * bool(full),
        limitation=possible.reason,
        no_plan=first_plan.failure
        if first_plan and control_step.method.plan_is_the_design
        else None,
        settle_within=case.scenario.settling_band(plant, histories["error"].values[:, 0]),
        plan=_evidence(first_plan, case) if first_plan else Evidence(),
        from_the_ground=control_step.method.guidance.why_on_the_ground(plant),
        time_unit=plant.time_unit,
        times=times,
        traces=histories,
        snapshots=flight.plant.snapshots(times, flight.states) if case.keep_history else (),
        pointing=between.pointing,
        full_wheel=full,
        first_error=float(histories["error"].values[0, 0]),
        least_error=float(histories["error"].values.min()),
        end=float(times[-1]),
        long_way=_long_way(flight, histories),
        envelope=_envelope(observed) if case.number and not flight.diverged else {},
    )


def _evidence(plan: Plan, case: Case) -> Evidence:
    return plan.evidence + Evidence(checks=plan.prices() if case.number is None else [])


def _long_way(flight: Flight, histories: Mapping[str, Trace]) -> float | None:
    """The angle turned, if the error passes half a turn. From near there, either way is as short."""
    errors = histories["axis_error"].values
    if not flight.plant.error_is_a_turn or np.linalg.norm(errors[0]) > _EITHER_WAY:
        return None
    if not (np.linalg.norm(np.diff(errors, axis=0), axis=1) > math.pi).any():
        return None
    return float(np.trapezoid(np.linalg.norm(histories["rate_error"].values, axis=1), flight.times))


def _envelope(run: Observed) -> dict[str, Array]:
    """The peaks of the error and of the command in equal spans of time, for a campaign's figure."""
    flight = run.flight
    starts = np.unique(np.linspace(0, len(flight.times) - 1, ENVELOPE_POINTS).astype(int))
    commands = abs(flight.commands - run.trim)[:, : flight.plant.actuator_count]
    sizes = {"error": run.extremes.error, "command": commands.max(axis=1)}
    return {"time": flight.times[starts]} | {
        name: np.maximum.reduceat(each, starts) for name, each in sizes.items()
    }


def _notes(simulator: Simulator, flight: Flight) -> list[str]:
    law = simulator.controller._control_step.law
    notes = [f"No plan: {plan.failure}" for plan in flight.plans if plan.failure][:1]
    notes += flight.plant.cautions(flight.states)
    if law.remarks:
        own = sum(len(channel.labels) for channel in law.channels)
        notes += law.remarks(flight.times, flight.signals[:, :own])
    if not flight.resolved:
        notes.append(
            f"The disturbance changes too fast for {MOST_STEPS} steps a sample, so no metric that "
            "looks between the samples has a value. Shorten sample_time."
        )
    if flight.undefined:
        notes.append(
            f"The plant's state stopped being finite just after t = {flight.times[-1]:.4g}. Either the run "
            "diverged, a formula left its domain (guard a root with max(x, 0)), or the plant is too stiff."
        )
    elif flight.diverged:
        notes.append(f"The run diverged, and was stopped at t = {flight.times[-1]:.4g}.")
    elif flight.integration_error > 100 * ACCURACY:
        notes.append(
            f"The plant moves too fast for this sample time: the integration errs by "
            f"{flight.integration_error:.1g} of a signal's peak in a sample. Shorten sample_time."
        )
    return notes
