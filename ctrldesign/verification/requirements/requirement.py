"""A [[requirements]] table, and its verdict."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, StrictStr, model_validator

from ctrldesign.analysis.loop_cases import LoopCase
from ctrldesign.analysis.loop_figures import STABILITY_MARGIN
from ctrldesign.errors import Complaint, SpecError, under
from ctrldesign.methods.base.method import Method
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.scenario import Scenario
from ctrldesign.spec import units
from ctrldesign.spec.quantities import Duration, Late, Numbers, Share, Unit
from ctrldesign.spec.settings import Settings, require_known, unknown
from ctrldesign.verification.metrics.catalogue import (
    DESIGN_METRICS,
    DETECTION_METRICS,
    NOMINAL_METRICS,
    OF_AN_ENTRY,
    OF_THE_ERROR,
    metrics_for,
)
from ctrldesign.verification.metrics.pointing import (
    INDICES,
    Index,
    Reading,
    pooled_quantile,
    quantile,
)
from ctrldesign.verification.metrics.runs import Run
from ctrldesign.verification.metrics.traces import plant_channels

_ROUNDING = 1e-12  # a limit typed in other units may differ from the actuator's in its last bit
_GAINS = ("gamma", "peak_sensitivity", "peak_complementary_sensitivity")
_OF_THE_STEP = ("overshoot", "final_error", "window_error", "peak_error", "excess_error")
_Names = Annotated[list[StrictStr], Field(min_length=1)]


@dataclass(frozen=True)
class Worst:
    """One controller's worst case. `scenario` is None for a case of the design's own."""

    passed: bool
    value: float | None
    scenario: str | None


class _Judged(NamedTuple):
    controller: str
    scenario: str | None
    case: str
    value: float | None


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
    terms: str = ""
    by_construction: bool = False  # whether the limit is one that the command is clipped to anyway
    reason: str = ""
    by_controller: dict[str, Worst] = field(default_factory=dict)


class Requirement(Settings):
    """A limit on a metric, which every run that it covers must meet."""

    metric: StrictStr
    """The metric's name."""
    max: Late | None = None
    """The most that is allowed, in the metric's kind of unit. A gain may be in dB. An error or an
    overshoot in % is a share of the run's first error."""
    min: Late | None = None
    """The least that is allowed."""
    controllers: _Names | None = None
    """The controllers that it covers. All, unless given."""
    scenarios: _Names | None = None
    """The scenarios that it covers. All, unless given."""
    reason: Annotated[StrictStr, Field(max_length=500)] | None = None
    """Where the limit comes from: a source, or a need. The report prints it."""
    probability: Share | None = None
    """The share that must comply, as in "99.7 %". For a metric that is no pointing index, it is a
    share of each campaign's runs. All, unless given."""
    reading: Reading | None = None
    """For a pointing index: that share of runs complies throughout ("ensemble"), every run for that
    share of the time ("temporal", the default), or that share of all samples pooled ("mixed")."""
    during: Annotated[Numbers, Unit("s", shape=(2,), least=0)] | None = None
    """For a pointing index: the start and end of the time judged. By default the scenario's
    `window`, or else the whole run."""
    window: Duration | None = None
    """For mpe, rpe and pde: the length of the window over which the error is averaged."""
    separation: Duration | None = None
    """For pde: the time between the two windows' starts."""
    axes: _Names | None = None
    """For a pointing index: the body axes judged together, such as ["x", "y"]. All, unless given."""

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.max is None and self.min is None:
            raise SpecError('a requirement needs a limit. Add max or min, as in max = "160 s".')
        needed = {"mpe": ["window"], "rpe": ["window"], "pde": ["window", "separation"]}
        allowed = ["reading", "during", "axes"] if self.metric in INDICES else []
        for key in ("reading", "during", "axes", "window", "separation"):
            if getattr(self, key) is None and key in needed.get(self.metric, []):
                raise SpecError(f'{self.metric} needs this. Add it, as in {key} = "10 s".', key)
            if getattr(self, key) is not None and key not in allowed + needed.get(self.metric, []):
                remedy = "Remove it. To judge a stretch of time, give the scenario a window."
                raise SpecError(f"{self.metric[:40]} does not take this. {remedy}", key)
        if self.min is not None and (
            self.metric in INDICES or (self.probability and self.max is not None)
        ):
            raise SpecError("this kind of requirement has one limit. Give max alone.", "min")
        return self

    def check(
        self,
        plant: Plant,
        controllers: Mapping[str, Method | None],
        scenarios: Mapping[str, Scenario | None],
    ) -> None:
        """Raises SpecError with everything that does not fit. A table is None if it is faulty."""
        found: list[Complaint] = []
        for kind, known in [("controller", controllers), ("scenario", scenarios)]:
            for name in getattr(self, f"{kind}s") or []:
                if name not in known:
                    found.append(Complaint(unknown(kind, name, known), (f"{kind}s",)))
        with under(collect=found):
            self._limits(self._unit(plant))
            if self.metric == STABILITY_MARGIN and not plant.variation.uncertain:
                cause = 'this needs ranges. Add [plant.uncertainty], as with gain = "10 %".'
                raise SpecError(cause, "metric")
            if self.metric == STABILITY_MARGIN and self.max is not None:
                raise SpecError(
                    "this figure is a lower bound. Give min alone, as in min = 1.", "max"
                )
            metric = metrics_for(plant).get(self.metric)
            for name, scenario in scenarios.items():
                if scenario and name in (self.scenarios or scenarios):
                    self.index(plant, scenario)
                    if scenario.targets and self._is_a_share and self.metric not in OF_AN_ENTRY:
                        cause = (
                            f'"{name}" has several targets, so a share is ambiguous. Give a size.'
                        )
                        raise SpecError(cause, "max")
                    if metric and metric.needs_window and not scenario.window:
                        cause = (
                            f'scenario "{name}" has no window. Give it one, or leave it out here.'
                        )
                        raise SpecError(cause, "metric")
            for name, method in controllers.items():
                told = method and not method.fault_detection and self.metric in DETECTION_METRICS
                if told and name in (self.controllers or controllers):
                    cause = f'"{name}" has no fault_detection. Give it that, or leave it out here.'
                    raise SpecError(cause, "metric")
                if method and name in (self.controllers or controllers):
                    self._check_applies(name, method, scenarios)
        if found:
            raise SpecError(found)

    def _check_applies(
        self, name: str, method: Method, scenarios: Mapping[str, Scenario | None]
    ) -> None:
        if self.metric == "cost" and not method.has_own_cost:
            raise SpecError(f'"{name}" has no typed cost. Leave it out here.', "metric")
        for key in self.scenarios or scenarios if self.metric in (*OF_THE_ERROR, *INDICES) else ():
            if (scenario := scenarios.get(key)) and not scenario.has_target_for(method):
                raise SpecError(
                    f'scenario "{key}" has no target and "{name}" needs none, so there is no error. '
                    "Give the scenario a target, or leave one of them out here.",
                    "metric",
                )

    def covers(self, run: Run) -> bool:
        """Whether this requirement says anything of that run."""
        if run.number and self.metric in NOMINAL_METRICS:
            return False
        named = run.controller in (self.controllers or [run.controller])
        return (
            named
            and run.scenario in (self.scenarios or [run.scenario])
            and self.metric not in DESIGN_METRICS
        )

    def index(self, plant: Plant, scenario: Scenario) -> Index | None:
        """The pointing index that this requirement limits, if it does."""
        if self.metric not in INDICES:
            return None
        labels = list(
            next(each for each in plant_channels(plant) if each.name == "axis_error").labels
        )
        require_known(self.axes or [], labels, "axis", "axes")
        start, end = self.during or scenario.window or (0.0, scenario.duration)
        window, separation = self.window or 0.0, self.separation or 0.0
        if end > scenario.duration or not start + window + separation < end * (1 + 1e-12):
            cause = "the time judged must lie within the run, and hold the windows. Lengthen it."
            raise SpecError(cause, "during")
        with under("max"):
            limit = Unit(plant.error_unit, above=0).read(self.max)
        axes = tuple(sorted({labels.index(axis) for axis in self.axes or labels}))
        return Index(
            self.metric,
            axes,
            (start, end),
            window,
            separation,
            self.probability or 1.0,
            limit,
            self._key,
        )

    @property
    def _key(self) -> str:
        return self.model_dump_json(exclude={"controllers"})

    def shares_spare(self, plant: Plant, runs: Sequence[Run]) -> list[float]:
        """Each run's own margin as a share of the limit. It is negative where the run fails."""
        limits = self._limits(self._unit(plant))
        size = max(abs(limit or 0) for limit in limits)
        return [
            (_margin(self.value_of(run), *limits) + _ROUNDING * size) / (size or 1) for run in runs
        ]

    def judge(
        self, plant: Plant, loops: Mapping[str, Sequence[LoopCase] | None], runs: Sequence[Run]
    ) -> Verdict | None:
        """None if nothing that it covers was asked for. A design that failed has no loops."""
        values: list[_Judged] = []
        for name, cases in loops.items():
            if name not in (self.controllers or loops):
                continue
            if cases is None:
                values.append(_Judged(name, None, "no design", None))
            elif self.metric in DESIGN_METRICS:
                values += self._of_loops(name, cases) or [_Judged(name, None, "not computed", None)]
        covered = [run for run in runs if self.covers(run)]
        values += self._of_runs(covered)
        if not values:
            return None
        unit = self._unit(plant)
        lower, upper = self._limits(unit)
        allowance = _ROUNDING * max(abs(lower or 0), abs(upper or 0))
        values.sort(key=lambda each: _margin(each.value, lower, upper))
        failed = sum(_margin(each.value, lower, upper) < -allowance for each in values)
        by_controller: dict[str, Worst] = {}
        for place, each in enumerate(values):
            by_controller.setdefault(
                each.controller, Worst(place >= failed, each.value, each.scenario)
            )
        case, worst = f"{values[0].controller}: {values[0].case}", values[0].value
        clipped = self._is_clipped(plant, upper)
        saturated = (
            max((run.metrics["saturated_time"] or 0 for run in covered), default=0)
            if clipped
            else 0
        )
        remark = f"held by construction; saturated for {saturated:.4g} {plant.time_unit}".strip()
        return Verdict(
            metric=self.metric,
            passed=not failed,
            worst=worst,
            min=lower,
            max=upper,
            margin=None if worst is None else _margin(worst, lower, upper),
            unit="" if self._is_a_share else unit,
            worst_case=case,
            judged=len(values),
            failed=failed,
            controllers=self.controllers,
            scenarios=self.scenarios,
            terms=", ".join(filter(None, [self._terms(), remark if clipped else ""])),
            by_construction=clipped,
            reason=self.reason or "",
            by_controller=by_controller,
        )

    def unmet_elsewhere(
        self, plant: Plant, name: str, loops: Sequence[LoopCase] | None, runs: Sequence[Run]
    ) -> list[str]:
        """The scenarios in which a controller misses this limit, and is not held to it."""
        held = name in (self.controllers or [name])
        scenarios = self.scenarios or []
        if self.metric in (*DETECTION_METRICS, *INDICES) or (held and not scenarios):
            return []
        everywhere = self.model_copy(update={"controllers": [name], "scenarios": None})
        own = [run for run in runs if everywhere.covers(run) and run.reachable is not False]
        own = [run for run in own if run.has_target or self.metric not in OF_THE_ERROR]
        judged = everywhere._of_loops(name, loops or []) + everywhere._of_runs(own)
        limits, missed = self._limits(self._unit(plant)), []
        for each in judged:
            exists = (
                each.value is not None
                or self.metric == "settling_time"
                or "(unstable)" in each.case
            )
            if (
                exists
                and _margin(each.value, *limits) < 0
                and not (held and each.scenario in (None, *scenarios))
            ):
                missed.append(each.scenario)
        return [each for each in dict.fromkeys(missed) if each]

    def _of_loops(self, name: str, cases: Sequence[LoopCase]) -> list[_Judged]:
        remarks = {True: "", False: " (unstable)", None: " (no linearisation)"}
        found = []
        for each in cases:
            covered = not self.scenarios or each.scenario in (None, *self.scenarios)
            if covered and self.metric in each.loop.figures:
                value = each.loop.figures[self.metric]
                remark, robustness = "", each.loop.robustness
                if value is None or each.loop.stable is False:
                    remark = remarks[each.loop.stable]
                if self.metric == STABILITY_MARGIN and robustness and robustness.doubt:
                    remark += " (not a proof)"
                found.append(_Judged(name, each.scenario, each.case + remark, value))
        return found

    def _is_clipped(self, plant: Plant, upper: float | None) -> bool:
        """Whether this limits a command's peak to no less than the command's own limit."""
        ends = dict(zip(plant.inputs, abs(np.array(plant.input_limits)).max(axis=0), strict=True))
        return upper is not None and any(
            self.metric == f"peak_{channel.name}"
            and max(ends[name] for name in channel.columns) <= upper * (1 + _ROUNDING)
            for channel in plant.input_channels
        )

    @property
    def _is_a_share(self) -> bool:
        """Whether the limit is a percentage of each run's first error."""
        return self.metric in _OF_THE_STEP and any(map(units.is_percentage, (self.min, self.max)))

    def _terms(self) -> str:
        """What qualifies the limit, in words."""
        reading = self.reading or ("temporal" if self.metric in INDICES else "of runs")
        parts = [
            self._is_a_share and "as a share of the first error",
            self.axes and f"about {', '.join(self.axes)}",
            self.window and f"over {self.window:g} s",
            self.separation and f"{self.separation:g} s apart",
            self.during and f"from {self.during[0]:g} to {self.during[1]:g} s",
            self.probability and f"{100 * self.probability:g} % {reading}",
        ]
        return ", ".join(str(part) for part in parts if part)

    def value_of(self, run: Run) -> float | None:
        if self._overflows(run):  # it fails whatever the limit, which the clamp would always meet
            needed = run.full_wheel and run.full_wheel.needed
            return needed if needed and needed > Unit("N m s").read(self.max) else None
        if self.metric not in INDICES:
            value = None if run.diverged else run.metrics.get(self.metric)
            if value is None or not self._is_a_share:
                return value
            if run.targets:
                steps = [each for each in run.targets if each.first_error > each.settle_within]
                return max(
                    ((each.metrics[self.metric] or 0) / each.first_error for each in steps),
                    default=None,
                )
            return value / run.first_error if run.first_error else None
        summary = run.pointing[self._key]
        if summary is None:
            return None
        return summary.peak if self.reading == "ensemble" else summary.quantile

    def _overflows(self, run: Run) -> bool:
        return (
            self.metric == "peak_wheel_momentum" and self.max is not None and bool(run.full_wheel)
        )

    def _of_runs(self, runs: Sequence[Run]) -> list[_Judged]:
        """A value for each run, or for each campaign where a share of it is judged."""
        temporal = self.metric in INDICES and self.reading in (None, "temporal")
        pooled, values = defaultdict(list), []
        for run in runs:
            if run.number and self.probability and not temporal:
                pooled[
                    run.controller, run.scenario, f"{replace(run, number=None).case}, all runs"
                ].append(run)
            else:
                remark = f" ({run.full_wheel})" if self._overflows(run) else ""
                values.append(
                    _Judged(run.controller, run.scenario, run.case + remark, self.value_of(run))
                )
        return values + [_Judged(*case, self._of_campaign(group)) for case, group in pooled.items()]

    def _of_campaign(self, runs: Sequence[Run]) -> float | None:
        probability, sign = self.probability or 1.0, -1 if self.max is None else 1
        values = [
            math.inf if (value := self.value_of(run)) is None else sign * value for run in runs
        ]
        if self.reading == "mixed" and math.inf not in values:
            return pooled_quantile([run.pointing[self._key] for run in runs], probability)  # type: ignore[misc]
        found = math.inf if self.reading == "mixed" else quantile(values, probability)
        return sign * found if math.isfinite(found) else None

    def _unit(self, plant: Plant) -> str:
        known = {name: metric.unit for name, metric in metrics_for(plant).items()} | DESIGN_METRICS
        known |= dict.fromkeys(INDICES, plant.error_unit)
        if self.metric not in known:
            raise SpecError(unknown("metric", self.metric, known), "metric")
        return known[self.metric]

    def _read(self, given: float | str, unit: str) -> float:
        """A ratio may be in dB or in %, and an error in % of the first one."""
        number, typed = units.split(given) if isinstance(given, str) else (given, "")
        if typed in ("dB", "decibel") and self.metric in _GAINS:
            return float(10 ** (Unit(least=-600, most=600).read(number) / 20))
        if self._is_a_share and not units.is_percentage(given):
            raise SpecError("the other limit is a share of the first error. Give both in %.")
        if self._is_a_share:
            return float(Unit().read(given))
        if units.is_percentage(given) and self.metric not in (*_GAINS, "disk_margin"):
            remedy = (
                'Give it in dB: a factor of 2 is "6 dB".'
                if unit == "dB"
                else "Give it in the metric's own unit."
            )
            raise SpecError(f"a percentage is ambiguous for {self.metric}. {remedy}")
        timed = self.metric.endswith("_time")  # "5 s" is read even where time has no unit
        return float(Unit("s" if timed else unit).read(given))

    def _limits(self, unit: str) -> tuple[float | None, float | None]:
        limits = []
        for key in ("min", "max"):
            with under(key):
                given = getattr(self, key)
                limits.append(None if given is None else self._read(given, unit))
        lower, upper = limits
        if lower is not None and upper is not None and lower > upper:
            raise SpecError("min is above max, so nothing can meet this. Swap them.", "min")
        return lower, upper


def proved_scenarios(
    requirements: Sequence[Requirement], controller: str, scenarios: Sequence[str]
) -> set[str]:
    """Those in which this controller's `stability_margin` is required."""
    return {
        name
        for each in requirements
        if each.metric == STABILITY_MARGIN and controller in (each.controllers or [controller])
        for name in each.scenarios or scenarios
    }


def _margin(value: float | None, lower: float | None, upper: float | None) -> float:
    if value is None:
        return -math.inf
    return min(
        math.inf if upper is None else upper - value, math.inf if lower is None else value - lower
    )
