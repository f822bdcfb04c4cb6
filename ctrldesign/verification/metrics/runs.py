"""One controller on one case: flown, measured, and reduced to a Run."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ctrldesign import progress, spool
from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError
from ctrldesign.evidence import Chart, Evidence, Trace
from ctrldesign.guidance.plan import Plan
from ctrldesign.guidance.planner import PerformanceBound
from ctrldesign.guidance.reachability import actuated_directions
from ctrldesign.plants.faults import FATAL_KINDS
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.simulation.case import Case
from ctrldesign.simulation.dispersion import Drawn
from ctrldesign.simulation.ending import ended_on_time
from ctrldesign.simulation.fine_steps import MOST_STEPS
from ctrldesign.simulation.flight import ACCURACY, Flight, Simulator
from ctrldesign.simulation.targets import file_notes
from ctrldesign.spec.settings import unknown
from ctrldesign.verification.metrics import constraints, precession, real_time
from ctrldesign.verification.metrics.bounds import Bounds
from ctrldesign.verification.metrics.catalogue import (
    OF_AN_ENTRY,
    OF_THE_ERROR,
    inapplicable,
    measured,
    metrics_for,
)
from ctrldesign.verification.metrics.detection import detection
from ctrldesign.verification.metrics.entries import Entry, entry, of_the_run, worst_entry
from ctrldesign.verification.metrics.extremes import extremes
from ctrldesign.verification.metrics.forbidden import forbidden
from ctrldesign.verification.metrics.full_wheels import FullWheel, full_wheel
from ctrldesign.verification.metrics.no_value import NoValue, numbers, reasons
from ctrldesign.verification.metrics.observed import NO_TARGET, Observed
from ctrldesign.verification.metrics.orbit_traces import orbit_traces
from ctrldesign.verification.metrics.outside_actuators import DETUMBLED
from ctrldesign.verification.metrics.pointing import Index, Summary
from ctrldesign.verification.metrics.torque_budget import (
    MOST_IMBALANCE,
    Budget,
    has_budget,
    torque_budget,
)
from ctrldesign.verification.metrics.traces import leading_input, traces
from ctrldesign.verification.metrics.trims import trims

ENVELOPE_POINTS = 200


@dataclass(frozen=True)
class RunRequest(Case):
    """A case, with what is wanted of its runs."""

    pointing: Sequence[Index] = ()
    keep_history: bool = True
    required: frozenset[str] = frozenset()  # the metrics that a requirement names

    def wants(self, *costly: str) -> bool:
        """A dispersed run has a metric that costs more than the run only if it is required."""
        return self.number is None or not self.required.isdisjoint(costly)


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
    targets: Sequence[Entry] = field(default=(), repr=False)  # of a timeline
    has_target: bool = field(default=True, repr=False)
    margins: Sequence[float] = field(default=(), repr=False)  # each constraint's least
    broken_constraints: Sequence[bool] = field(default=(), repr=False)
    shortfall: str = field(default="", repr=False)  # why a plan is less robust than was asked
    missing: Mapping[str, NoValue] = field(default_factory=dict, repr=False)  # by metric
    dispute: str = field(default="", repr=False)  # what it does that its loop's analysis rules out
    time_leeway: float = field(default=0.0, repr=False)  # a minimum time's doubt, as a share
    late_faults: Sequence[Mapping[str, Any]] = field(default=(), repr=False)  # which never act
    law_failure: str = field(default="", repr=False)  # what a Custom law did, if that stopped it
    is_repeatable: bool = field(default=True, repr=False)  # false if a Custom law has hidden state
    detumble_below: float = field(default=DETUMBLED, repr=False)
    budget: Budget | None = field(default=None, repr=False)  # of torque and momentum
    forbidden: Sequence[str] = field(default=(), repr=False)  # to its rods and thrusters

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
    def stop(self) -> str:
        """In a word or two, why it was stopped, if it was."""
        if self.law_failure:
            return "law failed"
        return "diverged" if self.diverged else ""

    @property
    def acting_faults(self) -> list[Mapping[str, Any]]:
        return [each for each in self.faults if each not in self.late_faults]

    @property
    def failure_count(self) -> int:
        """How many wheels have failed by the end. A weakened or a biased one still works."""
        in_flight = [each["wheel"] for each in self.acting_faults if each["kind"] in FATAL_KINDS]
        return len({*self.failed_wheels, *in_flight})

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
    """Every controller on one case. They go together because they share its minimum-time plan."""
    drawn, runs = case.drawn(nominal), []
    bounds = Bounds(nominal, case, timed and case.wants("minimum_time", "rigid_minimum_time"))
    for name, simulator in simulators.items():
        flight = simulator.fly(case, drawn)
        is_repeatable = bool(case.number) or simulator.is_repeatable(flight)
        is_timed = timed and case.number is None and is_repeatable and not flight.law_failure
        step_time = simulator.step_time(flight) if is_timed else None
        run = _run(name, simulator, case, drawn, flight, bounds, step_time)
        runs.append(replace(run, is_repeatable=is_repeatable))
    return runs


def _run(
    name: str,
    simulator: Simulator,
    case: RunRequest,
    drawn: Drawn,
    flight: Flight,
    bounds: Bounds,
    step_time: float | None,
) -> Run:
    gap = None
    if case.wants("optimality_gap"):
        gap = real_time.optimality_gap(simulator.controller, flight)
    flight = ended_on_time(flight)
    control_step, times = simulator.controller._control_step, flight.times
    plant, first_plan = control_step.plant, next(iter(flight.plans), None)
    method, histories = control_step.method, traces(flight, control_step)
    full = full_wheel(flight, histories)
    between = extremes(flight, histories, case.scenario, case.pointing)
    found, aimed = detection(flight, histories), case.scenario.has_target_for(control_step.method)
    observed = Observed(
        scenario=case.scenario,
        design_model=plant,
        flight=flight,
        traces=histories,
        step_time=step_time,
        detection=found,
        extremes=between,
        trim=trims(flight) if aimed else spool.zeros(*flight.commands.shape),
        full_wheel=full,
        optimality_gap=gap,
        has_cost=control_step.law.stage_cost is not None,
        has_target=aimed,
        wants_forecast=case.wants("time_to_full_wheel"),
        requires_forecast="time_to_full_wheel" in case.required,
        may_unload=plant.actuation.has_outside_actuators
        and (method.commands_outside_actuators(plant) or method.unloading(plant) is not None),
        leg=flight.timeline.legs[-1],
    )
    metrics = metrics_for(plant)
    legs = flight.timeline.entries
    limits, entries = list[PerformanceBound](), list[Entry]()
    with progress.activity("target", len(legs)) as activity:
        for leg in legs:
            limits.append(bounds.of(flight, leg) if aimed else PerformanceBound())
            entries.append(entry(observed, metrics, leg, limits[-1]))
            activity.done += 1
    worst, numbered = worst_entry(entries), bool(case.scenario.targets)
    values = of_the_run(entries) | measured(
        {key: each for key, each in metrics.items() if key not in OF_AN_ENTRY}, observed
    )
    envelope = _envelope(observed) if case.number and not flight.diverged else {}
    if not aimed:
        values |= dict.fromkeys(values.keys() & OF_THE_ERROR, NO_TARGET)
        histories = {
            key: each for key, each in histories.items() if key not in ("error", "axis_error")
        }
        envelope.pop("error", None)
    notes = _notes(simulator, flight) + _of_cones(observed) + _of_constraints(observed)
    notes += [] if case.number else real_time.model_notes(simulator.controller, flight)
    shortfall = next((plan.shortfall for plan in flight.plans if plan.shortfall), "")
    if shortfall:
        notes.append(f"Not robust: {shortfall}")
    if full:
        notes.append(f"W{str(full)[1:]}.")
    notes += _of_entries(entries, limits) if aimed else []
    notes += _of_a_short_stay(observed, entries) + file_notes.ignored(case.scenario.targets)
    budget = None
    if case.keep_history and has_budget(plant):
        budget = torque_budget(flight, bounds.disturbance)
        further = orbit_traces(flight, bounds.disturbance)
        histories |= {key: each for key, each in further.items() if key not in histories}
    if budget and budget.imbalance > MOST_IMBALANCE:
        notes.append(_why_no_budget(plant, budget))
        budget = None
    reachable = {each.reachable for each in entries}
    return Run(
        controller=name,
        scenario=case.name,
        failed_wheels=list(case.failed_wheels),
        reachable=False if False in reachable else None if None in reachable else True,
        metrics=numbers({key: values[key] for key in metrics if key in values}),
        missing=inapplicable(metrics, observed) | reasons(values),
        time_leeway=max(each.leeway for each in limits),
        diverged=flight.diverged,
        law_failure=flight.law_failure,
        number=case.number,
        seed=case.seed if case.number or plant.sensing.is_noisy else None,
        draws=drawn.values,
        faults=[fault.as_table() for fault in drawn.faults],
        late_faults=[fault.as_table() for fault in flight.late_faults],
        notes=notes,
        limitation=" ".join(
            f"Target {each.number}: {each.limitation}" if numbered else each.limitation
            for each in entries
            if each.limitation
        ),
        no_plan=first_plan.failure
        if first_plan and control_step.method.plan_is_the_design
        else None,
        shortfall=shortfall,
        settle_within=worst.settle_within,
        plan=_evidence(first_plan, case) if first_plan else Evidence(),
        from_the_ground=control_step.method.why_on_the_ground(plant),
        time_unit=plant.time_unit,
        times=times,
        traces=histories,
        snapshots=flight.plant.snapshots(times, flight.states) if case.keep_history else (),
        pointing=between.pointing,
        full_wheel=full,
        first_error=worst.first_error,
        least_error=worst.least_error,
        end=float(times[-1]),
        long_way=max(filter(None, (each.long_way for each in entries)), default=None),
        envelope=envelope,
        targets=entries if numbered else [],
        has_target=aimed,
        margins=between.constraints.least_margins.tolist(),
        broken_constraints=between.constraints.broken,
        detumble_below=case.scenario.detumble_below or DETUMBLED,
        budget=budget,
        forbidden=[] if case.number else forbidden(flight, bounds.disturbance, aimed),
    )


def _of_entries(entries: Sequence[Entry], bounds: Sequence[PerformanceBound]) -> list[str]:
    """A run that only seems to settle, and what a minimum time leaves out."""
    notes = []
    for each, bound in zip(entries, bounds, strict=True):
        unsettled, last = each.missing.get("settling_time"), each.metrics["final_error"]
        if unsettled and last is not None and last <= each.settle_within:
            notes.append(f"No settling time: {unsettled.reason}.")
        if bound.unknown:
            notes.append(f"What can be reached, and how soon, is unknown: {bound.unknown}.")
        elif bound.leeway:
            time = "minimum time" if bound.minimum_time else "rigid minimum time"
            notes.append(f"The {time} may be off by {100 * bound.leeway:.1g} %: {bound.neglected}.")
        elif bound.neglected and bound.reachable is not False:
            notes.append(f"No minimum time is known: {bound.neglected}.")
    return list(dict.fromkeys(notes))


def _why_no_budget(plant: Plant, budget: Budget) -> str:
    has_late_torquers = plant.actuation.lag and not plant.actuation.wheel_count
    cause = "It leaves out the torquers' lag" if has_late_torquers else "Shorten sample_time"
    return (
        "It has no torque budget: the integral of the torques misses the change of the total "
        f"momentum by {100 * budget.imbalance:.2g} %. {cause}."
    )


def _of_a_short_stay(run: Observed, entries: Sequence[Entry]) -> list[str]:
    """Rods that stand in for a wheel may hold the target in one part of the orbit, and not in another."""
    flight, settled = run.flight, entries[-1].metrics["settling_time"]
    period = flight.plant.environment.period
    if not (period and settled is not None and run.uses_outside_actuators):
        return []
    plant, health = as_spacecraft(flight.plant), flight.fault_schedule.at(math.inf).strength
    stands_in = plant.vehicle.rods and actuated_directions(plant, health).shape[1] < 3
    if not stands_in or flight.times[-1] - entries[-1].at - settled >= period:
        return []
    return [
        "It has stayed on its target for less than an orbit, with magnetorquers in place of a wheel. "
        "The field goes on turning, so only a longer run shows whether it stays for good."
    ]


def _of_cones(run: Observed) -> list[str]:
    """Each cone that the run starts within."""
    if run.extremes.cone_clearance is None:
        return []
    trace, notes = run.traces["cone_clearance"], []
    for name, spare in zip(trace.channel.labels, trace.values.T, strict=True):
        if spare[0] < 0:
            clear = run.flight.times[spare >= 0]
            leaves = (
                f"is clear of it after {clear[0]:.4g} s" if clear.size else "never gets clear of it"
            )
            depth = f"{-math.degrees(spare[0]):.3g} deg"
            notes.append(f'It starts {depth} beyond the edge of the cone "{name}", and {leaves}.')
    return notes


def _of_constraints(run: Observed) -> list[str]:
    notes = run.extremes.constraints.notes()
    if count := int(constraints.too_fast(run.flight).sum()):
        notes.append(f"A command changes faster than its rate limit in {count} of the samples.")
    return notes


def _evidence(plan: Plan, case: Case) -> Evidence:
    return plan.evidence + Evidence(checks=plan.prices() if case.number is None else [])


def _envelope(run: Observed) -> dict[str, Array]:
    """The peaks of the error and of the command in equal spans of time, for a campaign's figure."""
    flight = run.flight
    starts = np.unique(np.linspace(0, len(flight.times) - 1, ENVELOPE_POINTS).astype(int))
    _, place = leading_input(flight.plant, run.has_target)
    commands = abs(flight.commands - run.trim)[:, place]
    sizes = {"error": run.extremes.error, "command": commands.max(axis=1)}
    return {"time": flight.times[starts]} | {
        name: np.maximum.reduceat(each, starts) for name, each in sizes.items()
    }


def _notes(simulator: Simulator, flight: Flight) -> list[str]:
    law = simulator.controller._control_step.law
    notes = [f"No plan: {plan.failure}" for plan in flight.plans if plan.failure][:1]
    notes += flight.plant.cautions(flight.states) + precession.notes(flight)
    if law.remarks:
        own = sum(len(channel.labels) for channel in law.channels)
        notes += law.remarks(flight.times, flight.signals[:, :own])
    if not flight.resolved:
        notes.append(
            f"The disturbance changes too fast for {MOST_STEPS} steps a sample, so no metric that "
            "looks between the samples has a value. Shorten sample_time."
        )
    if flight.law_failure:
        notes.append(f"The run was stopped: {flight.law_failure}.")
    elif flight.undefined:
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
