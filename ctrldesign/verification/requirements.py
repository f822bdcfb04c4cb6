"""A [[requirements]] table, and its verdict."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import Field, StrictStr, model_validator

from ctrldesign.errors import Complaint, SpecError, under
from ctrldesign.evidence import Evidence
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.scenario import Scenario
from ctrldesign.spec.quantities import Late, Unit
from ctrldesign.spec.settings import Settings, unknown
from ctrldesign.verification.metrics import DESIGN_METRICS, metrics_for
from ctrldesign.verification.runs import Run

_ROUNDING = 1e-12  # a limit typed in other units may differ from the actuator's in its last bit
_Names = Annotated[list[StrictStr], Field(min_length=1)]


@dataclass(frozen=True)
class Verdict:
    """`worst` is None if the worst case has no value, such as a run that never settles."""

    metric: str
    passed: bool
    worst: float | None
    min: float | None
    max: float | None
    margin: float | None
    unit: str
    worst_case: str
    judged: int
    failed: int
    controllers: list[str] | None
    scenarios: list[str] | None


class Requirement(Settings):
    """A limit on a metric, which every run that it covers must meet."""

    metric: StrictStr
    """The metric's name."""
    max: Late | None = None
    """The most that is allowed, in the metric's kind of unit."""
    min: Late | None = None
    """The least that is allowed."""
    controllers: _Names | None = None
    """The controllers that it covers. All, unless given."""
    scenarios: _Names | None = None
    """The scenarios that it covers. All, unless given."""

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.max is None and self.min is None:
            raise SpecError('a requirement needs a limit. Add max or min, as in max = "160 s".')
        return self

    def check(
        self, plant: Plant, controllers: Collection[str], scenarios: Mapping[str, Scenario | None]
    ) -> None:
        """Raises SpecError with everything that does not fit. A scenario is None if it is faulty."""
        found: list[Complaint] = []
        with under(collect=found):
            self._limits(self._unit(plant))
        for kind, known in [("controller", controllers), ("scenario", scenarios)]:
            for name in getattr(self, f"{kind}s") or []:
                if name not in known:
                    found.append(Complaint(unknown(kind, name, known), (f"{kind}s",)))
        metric = metrics_for(plant).get(self.metric)
        for name, scenario in scenarios.items():
            covered = scenario and name in (self.scenarios or scenarios)
            if metric and metric.needs_window and scenario and covered and not scenario.window:
                cause = f'scenario "{name}" has no window. Give it one, or leave it out here.'
                found.append(Complaint(cause, ("metric",)))
        if found:
            raise SpecError(found)

    def judge(
        self, plant: Plant, designs: Mapping[str, Evidence | None], runs: Sequence[Run]
    ) -> Verdict | None:
        """None if no controller that it covers was asked for. A design that failed is None."""
        covered = {
            name: each for name, each in designs.items() if name in (self.controllers or designs)
        }
        if not covered:
            return None
        unit = self._unit(plant)
        lower, upper = self._limits(unit)

        def margin(value: float | None) -> float:
            if value is None:
                return -math.inf
            return min(
                math.inf if upper is None else upper - value,
                math.inf if lower is None else value - lower,
            )

        values = self._values(covered, runs)
        allowance = _ROUNDING * max(abs(lower or 0), abs(upper or 0))
        failed = sum(margin(value) < -allowance for _, value in values)
        case, worst = min(values, key=lambda each: margin(each[1]))
        spare = None if worst is None else margin(worst)
        return Verdict(
            *(self.metric, not failed, worst, lower, upper, spare, unit, case, len(values), failed),
            *(self.controllers, self.scenarios),
        )

    def _values(
        self, designs: Mapping[str, Evidence | None], runs: Sequence[Run]
    ) -> list[tuple[str, float | None]]:
        values: list[tuple[str, float | None]] = []
        for name, evidence in designs.items():
            if evidence is None:
                values.append((f"{name}: no design", None))
            elif self.metric in DESIGN_METRICS:
                found = [check.value for check in evidence.checks if check.metric == self.metric]
                values += [(name, each) for each in found] or [(f"{name}: not computed", None)]
            else:
                values += [
                    (f"{name}: {run.case}", None if run.diverged else run.metrics.get(self.metric))
                    for run in runs
                    if run.controller == name and run.scenario in (self.scenarios or [run.scenario])
                ]
        return values

    def _unit(self, plant: Plant) -> str:
        known = {name: metric.unit for name, metric in metrics_for(plant).items()} | DESIGN_METRICS
        if self.metric not in known:
            raise SpecError(unknown("metric", self.metric, known), "metric")
        return known[self.metric]

    def _limits(self, unit: str) -> tuple[float | None, float | None]:
        limits = []
        timed = self.metric.endswith("_time")  # "5 s" is read even where time has no unit
        for key in ("min", "max"):
            with under(key):
                given = getattr(self, key)
                limits.append(None if given is None else Unit("s" if timed else unit).read(given))
        lower, upper = limits
        if lower is not None and upper is not None and lower > upper:
            raise SpecError("min is above max, so nothing can meet this. Swap them.", "min")
        return lower, upper
