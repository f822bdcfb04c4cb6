"""One scenario flown by every design, again and again, with the modes' frequencies further off."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ctrldesign.analysis.analysed_design import DesignOutcome
from ctrldesign.guidance.robust.planner import frequency_spread
from ctrldesign.plants.conditions import Target, TruePlant
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.flight import Simulator
from ctrldesign.verification.execution.kept_runs import flown_here
from ctrldesign.verification.metrics.runs import Run, RunRequest
from ctrldesign.verification.requirements.size import DETUNINGS
from ctrldesign.verification.requirements.study import Study

_WIDEST = 0.5  # beyond the range, no frequency is taken further off than this


@dataclass(frozen=True)
class FrequencySweep:
    """Each controller has one run for each of `errors`, the share by which every frequency is off."""

    spread: float
    window: Sequence[float]
    errors: Sequence[float]
    runs: Mapping[str, Sequence[Run]]

    def exact(self, controller: str) -> Run:
        return self.runs[controller][self.errors.index(0)]

    def worst(self, controller: str, metric: str) -> float | None:
        """Within the stated range. None if a run there has no value, as when it never settles."""
        flown = zip(self.errors, self.runs[controller], strict=True)
        values = [run.metrics[metric] for error, run in flown if abs(error) <= self.spread]
        return None if None in values else max(value or 0.0 for value in values)


def frequency_sweep(
    study: Study, plant: Plant, designs: Mapping[str, DesignOutcome]
) -> FrequencySweep | None:
    """Of the first scenario with a target and a window, or else the one that comes nearest to that."""
    spread = frequency_spread(plant)
    simulators = {
        name: Simulator(d.controller) for name, d in designs.items() if spread and d.controller
    }
    if not simulators:
        return None
    name, scenario = max(
        study.scenarios.items(),
        key=lambda named: (named[1].first_target != Target(), bool(named[1].window)),
    )
    window = scenario.window or [0.75 * scenario.duration, scenario.duration]
    errors = [spread * each for each in DETUNINGS if spread * abs(each) <= max(spread, _WIDEST)]
    failed, flown = scenario.failure_sets(plant)[0], []
    for number, error in enumerate(errors, start=1):
        changes = {"window": window, "noise_scale": 0.0, "dispersion": None}
        detuned = scenario.replaced({**changes, "true_plant": TruePlant(frequency_scale=1 + error)})
        # A numbered run leaves out the minimum time and the plan's prices, which cost more than it.
        case = RunRequest(name, detuned, failed, number, keep_history=False)
        flown.append(flown_here(plant, case, simulators))
    return FrequencySweep(
        spread, window, errors, dict(zip(simulators, zip(*flown, strict=True), strict=True))
    )
