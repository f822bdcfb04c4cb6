"""One controller on one case: flown, measured, and reduced to a Run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.evidence import Chart, Evidence, Trace
from ctrldesign.guidance.floor import Floor, floor
from ctrldesign.guidance.plan import Situation
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.flight import ACCURACY, Flight, Simulator
from ctrldesign.simulation.scenario import Case
from ctrldesign.verification.metrics import Observed, measured, metrics_for
from ctrldesign.verification.traces import traces


@dataclass(frozen=True)
class Run:
    """`metrics` are SI, with None for what does not exist. `run["rate"]` has one row a sample."""

    controller: str
    scenario: str
    failed_wheels: list[int]
    reachable: bool | None
    metrics: dict[str, float | None]
    diverged: bool = False
    notes: Sequence[str] = field(default=(), repr=False)
    limitation: str = field(default="", repr=False)  # what physics forbids in this case
    no_plan: str | None = field(default=None, repr=False)  # why a method's design failed here
    settle_within: float = field(default=0.0, repr=False)
    plan: Evidence = field(default_factory=Evidence, repr=False)
    times: Array = field(default_factory=lambda: np.zeros(0), repr=False)
    traces: Mapping[str, Trace] = field(default_factory=dict, repr=False)
    snapshots: Sequence[Chart] = field(default=(), repr=False)

    def __getitem__(self, channel: str) -> Array:
        values = self.traces[channel].values
        return values[:, 0] if list(self.traces[channel].channel.labels) == [""] else values

    @property
    def case(self) -> str:
        """The scenario and the failed wheels, in words."""
        failed = ", ".join(map(str, self.failed_wheels))
        wheels = "wheel" if len(self.failed_wheels) == 1 else "wheels"
        return f"{self.scenario}, {wheels} {failed} failed" if failed else self.scenario


def run_case(
    nominal: Plant, case: Case, simulators: Mapping[str, Simulator], timed: bool = True
) -> list[Run]:
    """Every controller on one case. They go together because they share its minimum-time plan."""
    scenario = case.scenario
    plant = nominal.varied(scenario.true_plant)
    start, target = plant.initial_state(scenario.initial), plant.target_vector(scenario.target)
    possible = floor(plant, Situation(start, target, case.health(plant)), timed)
    return [
        _run(name, simulator, simulator.fly(plant, case), case, possible)
        for name, simulator in simulators.items()
    ]


def _run(name: str, simulator: Simulator, flight: Flight, case: Case, possible: Floor) -> Run:
    plant, assembly = flight.plant, simulator.controller._assembly
    histories = traces(
        plant, flight.target, flight.states, flight.commands, assembly.channels, flight.signals
    )
    step_time = simulator.step_time(flight, case.health(plant))
    observed = Observed(case.scenario, flight, histories, possible, step_time)
    first_plan = flight.plans[0] if flight.plans else None
    return Run(
        name,
        case.name,
        list(case.failed_wheels),
        possible.reachable,
        measured(metrics_for(plant), observed),
        flight.diverged,
        _notes(simulator, flight),
        possible.reason,
        first_plan.failure if first_plan and assembly.method.plan_is_the_design else None,
        case.scenario.settling_band(plant, histories["error"].values.max()),
        first_plan.evidence if first_plan else Evidence(),
        flight.times,
        histories,
        plant.snapshots(flight.times, flight.states),
    )


def _notes(simulator: Simulator, flight: Flight) -> list[str]:
    law = simulator.controller._assembly.law
    notes = [f"No plan: {plan.failure}" for plan in flight.plans if plan.failure][:1]
    if law.remarks:
        own = sum(len(channel.labels) for channel in law.channels)
        notes += law.remarks(flight.times, flight.signals[:, :own])
    if flight.diverged:
        notes.append(f"The run diverged, and was stopped at t = {flight.times[-1]:.4g}.")
    elif flight.integration_error > 100 * ACCURACY:
        notes.append(
            f"The plant moves too fast for this sample time: the integration errs by "
            f"{flight.integration_error:.1g} of a signal's peak in a sample. Shorten sample_time."
        )
    return notes
