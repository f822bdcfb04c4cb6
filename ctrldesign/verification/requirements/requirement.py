"""A [[requirements]] table: its limit, and the cases that it covers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, StrictInt, StrictStr, model_validator

from ctrldesign.analysis.break_points import Place
from ctrldesign.analysis.loop_cases import LoopCase
from ctrldesign.analysis.loop_figures import AT_A_BREAK, FIGURES, STABILITY_MARGIN
from ctrldesign.analysis.rough_figures import Sought
from ctrldesign.errors import Complaint, SpecError, under
from ctrldesign.methods.base.method import Method
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.scenario import Scenario, require_failure_counts
from ctrldesign.spec.quantities import Duration, Flag, Late, Numbers, Share, Unit
from ctrldesign.spec.settings import TimedInOrbits, require_known, unknown
from ctrldesign.verification.metrics.catalogue import (
    DESIGN_METRICS,
    DETECTION_METRICS,
    NOMINAL_METRICS,
    OF_AN_ENTRY,
    OF_THE_ERROR,
    metrics_for,
)
from ctrldesign.verification.metrics.extremes import error_norm
from ctrldesign.verification.metrics.pointing import INDICES, Index, Reading
from ctrldesign.verification.metrics.runs import Run
from ctrldesign.verification.metrics.traces import plant_channels
from ctrldesign.verification.requirements.limits import Limits, is_a_share, read_limits

_Names = Annotated[list[StrictStr], Field(min_length=1)]


class Requirement(TimedInOrbits):
    """Every run that it covers must meet it."""

    metric: StrictStr
    """The metric's name."""
    max: Late | None = None
    """A limit, in the metric's unit. Gains may be in dB. Errors and overshoots in % are shares of the
    first error."""
    min: Late | None = None
    """A limit, in the metric's unit. Gains may be in dB. Errors and overshoots in % are shares of the
    first error."""
    controllers: _Names | None = None
    """Those that it covers. By default, all."""
    scenarios: _Names | None = None
    """Those that it covers. By default, all."""
    failure_counts: Annotated[list[StrictInt], Field(min_length=1)] | None = None
    """Covers only cases with so many dead or seized wheels: at a run's end, or for a loop, before and
    after each fault."""
    at: Place | None = None
    """Where the loop is broken for a gain, phase or delay margin: each actuator, each body axis, or
    all actuators. By default, the least margin counts."""
    over: Literal["uncertainty"] | None = None
    """Judges a figure of the loop at its worst within `plant.uncertainty`."""
    proof: Flag | None = None
    """Fails a `stability_margin` that comes from a search."""
    reason: Annotated[StrictStr, Field(max_length=500)] | None = None
    """The limit's origin, for the report."""
    probability: Share | None = None
    """The share that must comply: of each campaign's runs, or as `reading` says. By default, all."""
    reading: Reading | None = None
    """For pointing indices: a share of the runs, of each run's time ("temporal", the default), or of
    all samples pooled."""
    during: Annotated[Numbers, Unit("s", shape=(2,), least=0)] | None = None
    """For pointing indices: the span judged. By default the scenario's `window`, or the whole run."""
    window: Duration | None = None
    """For mpe, rpe and pde: the averaging time."""
    separation: Duration | None = None
    """For pde: the time between the windows' starts, at least `window`."""
    axes: _Names | None = None
    """For pointing indices: the body axes judged together. By default, all."""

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
        # The margin is for rounding, as between "6 s" and "0.1 min".
        if self.window and self.separation and self.separation < self.window * (1 - 1e-12):
            raise SpecError(
                f"the two windows of {self.window:g} s would overlap, which hides drift and which "
                "ECSS-E-ST-60-10C rules out. Make this at least as long as the window.",
                "separation",
            )
        if self.at and self.metric not in AT_A_BREAK:
            raise SpecError("only a gain, phase or delay margin takes this. Remove it.", "at")
        if self.over and self.metric not in FIGURES:
            remedy = "To fly a run on such plants, give its scenario a dispersion."
            if self.metric == STABILITY_MARGIN:
                remedy = "This one covers the uncertainty anyway."
            raise SpecError(f"only a figure of one loop takes this. Remove it. {remedy}", "over")
        if self.proof is not None and self.metric != STABILITY_MARGIN:
            raise SpecError(f"only {STABILITY_MARGIN} is proved or searched. Remove this.", "proof")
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
        if self.at == "axes" and plant.actuation.torque_axes is None:
            cause = 'this plant has no body axes. Use "actuators" or "together", or remove this.'
            found.append(Complaint(cause, ("at",)))
        if self.failure_counts and not found:
            with under("failure_counts", collect=found):
                self._check_covers_a_case(plant, scenarios)
        with under(collect=found):
            self.limits(plant)
            if (self.over or self.metric == STABILITY_MARGIN) and not plant.variation.uncertain:
                cause = 'this needs ranges. Add [plant.uncertainty], as with gain = "10 %".'
                raise SpecError(cause, "over" if self.over else "metric")
            if self.metric == STABILITY_MARGIN and self.max is not None:
                raise SpecError(
                    "this figure is a lower bound. Give min alone, as in min = 1.", "max"
                )
            metric = metrics_for(plant).get(self.metric)
            for name, scenario in scenarios.items():
                if scenario and name in (self.scenarios or scenarios):
                    self.index(plant, scenario)
                    if scenario.targets and self.is_a_share and self.metric not in OF_AN_ENTRY:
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

    def _check_covers_a_case(self, plant: Plant, scenarios: Mapping[str, Scenario | None]) -> None:
        require_failure_counts(plant, self.failure_counts or [])
        own = [each for name, each in scenarios.items() if self.covers_scenario(name)]
        if not own or None in own:
            return
        counts = set[int]()
        for scenario in filter(None, own):
            try:
                histories = scenario.failure_histories(plant)
            except SpecError:  # the scenario's own check reports it
                return
            for history in histories:
                counts.update(history if self.metric in DESIGN_METRICS else history[-1:])
        if not any(map(self._covers_count, counts)):
            raise SpecError(
                f"this covers no case: its scenarios have {' or '.join(map(str, sorted(counts)))} "
                "failed wheels. Change it, or give a scenario these failure_counts."
            )

    def covers(self, run: Run) -> bool:
        """Whether this requirement says anything of that run."""
        if self.metric in DESIGN_METRICS or (run.number and self.metric in NOMINAL_METRICS):
            return False
        named = self.covers_controller(run.controller) and self.covers_scenario(run.scenario)
        return named and self._covers_count(run.failure_count)

    def covers_loop(self, case: LoopCase) -> bool:
        named = self.metric in DESIGN_METRICS and self.covers_scenario(case.scenario)
        if self.over and case.scenario is None:
            return False
        return named and case.is_judged and self._covers_count(case.failure_count)

    def covers_controller(self, name: str) -> bool:
        return self.controllers is None or name in self.controllers

    def covers_scenario(self, name: str | None) -> bool:
        """None stands for a case of the design's own, which no list of scenarios leaves out."""
        return self.scenarios is None or name is None or name in self.scenarios

    def _covers_count(self, failed_wheels: int) -> bool:
        return self.failure_counts is None or failed_wheels in self.failure_counts

    @property
    def sought(self) -> list[Sought]:
        """The ends of the figure's range over the uncertainty that its limits bound."""
        ends = {False: self.min, True: self.max}
        return [
            Sought(self.metric, self.at, end) for end, limit in ends.items() if limit is not None
        ]

    def limits(self, plant: Plant) -> Limits:
        return read_limits(plant, self.metric, self.min, self.max)

    @property
    def is_a_share(self) -> bool:
        """Whether the limit is a percentage of each run's first error."""
        return is_a_share(self.metric, self.min, self.max)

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
            self.index_key,
            2 if self.axes else error_norm(plant),
        )

    @property
    def index_key(self) -> str:
        """Under which a run keeps the summary of this requirement's pointing index."""
        return self.model_dump_json(exclude={"controllers"})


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
