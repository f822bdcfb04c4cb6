"""A [scenarios.<name>] table, and the cases that it stands for."""

from __future__ import annotations

from itertools import combinations, pairwise
from typing import Annotated, Any, Self

import casadi as ca
import numpy as np
from pydantic import BeforeValidator, Field, StrictInt, model_validator

from ctrldesign.arrays import Array
from ctrldesign.errors import Complaint, Key, SpecError, under
from ctrldesign.methods.base.method import Method
from ctrldesign.plants.conditions import Initial, Target, TruePlant
from ctrldesign.plants.faults import FATAL_KINDS, Fault
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.simulation.dispersion import Dispersion
from ctrldesign.simulation.targets import checks
from ctrldesign.simulation.targets.entry import TargetEntry
from ctrldesign.simulation.targets.timeline import Leg, Timeline
from ctrldesign.spec import formulas, limits, units
from ctrldesign.spec.quantities import Duration, Flag, Late, Numbers, Unit, Weight
from ctrldesign.spec.settings import TimedInOrbits

_ON_TARGET = 1e-6  # of the largest error: a run that starts with less starts on its target
_ROUNDING = 1e-9


def _listed(value: Any) -> Any:
    """One list for every way of giving the entries. "[1, 2] N m" becomes ["1 N m", "2 N m"]."""
    if isinstance(value, str) and value.lstrip().startswith("["):
        numbers, unit = units.split(value)
        return [f"{number} {unit}" for number in numbers]
    return [value] if isinstance(value, str | int | float) else value


class Scenario(TimedInOrbits):
    """Every controller flies it, once for each set of failed wheels."""

    duration: Duration
    """The run's length."""
    initial: Initial = Initial()
    """The start."""
    target: Target = Target()
    """By default zero, or none for `nmpc` with a typed cost."""
    targets: Annotated[list[TargetEntry], Field(min_length=1, max_length=limits.TABLES)] | None = (
        None
    )
    """In place of `target`: a timeline. Time metrics count from each entry's start."""
    settle_within: Late | None = None
    """The settled error. By default 0.1 deg for a spacecraft, else 2 %. A percentage is of the first
    error, or of the largest if the run starts on target."""
    detumble_below: Annotated[float, Unit("rad/s", above=0)] | None = None
    """The inertial rate that counts as detumbled: 0.3 deg/s by default."""
    failed_wheels: list[StrictInt] | None = None
    """Those dead from the start."""
    failure_counts: Annotated[list[StrictInt], Field(min_length=1)] | None = None
    """Instead, every set of this many failed wheels."""
    faults: Annotated[list[Fault], Field(max_length=limits.TABLES)] = []
    """Faults during the run."""
    announced: Flag | None = None
    """Whether controllers are told of failures and faults. By default, those without
    `fault_detection` are."""
    noise_scale: Weight = 1.0
    """Scales every sensor's noise and bias, but not its delay."""
    dispersion: Dispersion | None = None
    """Makes it a campaign."""
    disturbance: Annotated[list[Late], BeforeValidator(_listed)] | None = None
    """The outside torque in body axes. Entries may be SI formulas of `t` and the states, such as
    "1e-4*cos(t)+rate_x"."""
    true_plant: TruePlant = TruePlant()
    """The plant that is simulated."""
    window: Annotated[Numbers, Unit("s", shape=(2,), least=0)] | None = None
    """The start and end of the `window_` metrics."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.failed_wheels is not None and self.failure_counts is not None:
            raise SpecError("give failed_wheels or failure_counts, not both.", "failure_counts")
        if self.targets and self.target != Target():
            raise SpecError("give target or targets, not both.", "targets")
        if self.window and not self.window[0] < self.window[1] <= self.duration:
            raise SpecError("the window must end after it starts, and within the run.", "window")
        return self

    def check(self, plant: Plant, sample_times: list[float]) -> None:
        """Raises SpecError with everything in the scenario that does not fit the plant."""
        found: list[Complaint] = []
        with under("initial", collect=found):
            plant.initial_state(self.initial)
        with under("targets" if self.targets else "target", collect=found):
            if not (found and self.targets):
                self.timeline(plant)
        sound = not found
        with under("true_plant", collect=found):
            plant.varied(self.true_plant)
        with under("settle_within", collect=found):
            self.settling_band(plant, np.ones(1), plant.default_target)
        if self.detumble_below and not plant.targets.frame:
            found.append(Complaint("only a spacecraft tumbles. Remove this.", ("detumble_below",)))
        with under("disturbance", collect=found):
            self.disturbance_function(plant)
        with under(collect=found):
            self.failure_sets(plant)
        for index, fault in enumerate(self.faults):
            with under("faults", index, collect=found):
                _require_wheel(plant, fault.wheel, "wheel")
                if fault.at >= self.duration:
                    raise SpecError("the run is over by then. Bring the fault forward.", "at")
        with under("dispersion", collect=found):
            if self.dispersion:
                self.dispersion.check(plant, self.faults)
        with under("duration", collect=found):
            self._check_length(sample_times)
        if sound:
            found += self._impossible_targets(plant, sample_times, alone=not found)
        if found:
            raise SpecError(found)

    def timeline(self, plant: Plant) -> Timeline:
        if self.targets:
            return checks.timeline_of(plant, self.targets, self.initial, self.duration)
        target, still = plant.targets.vector(self.target), np.zeros(len(plant.targets.rates))
        return Timeline([Leg(1, 0.0, self.duration, self.target, target, still)])

    def has_target_for(self, method: Method) -> bool:
        return bool(method.needs_target or self.targets or self.target != Target())

    @property
    def first_target(self) -> Target:
        return self.targets[0].first if self.targets else self.target

    def _impossible_targets(
        self, plant: Plant, sample_times: list[float], alone: bool
    ) -> list[Complaint]:
        """Unless the rest of the scenario is sound, and these stand `alone`, physics is not asked."""
        found = list[Complaint]()
        timeline = self.timeline(plant)
        start = plant.initial_state(self.initial)
        for before, leg in pairwise([None, *timeline.legs]):
            key: Key = ("targets", leg.entry) if leg and self.targets else ("target",)
            with under(*key, collect=found):
                if leg and leg.number:
                    plant.targets.remarks(self.initial, leg.given)
                    if alone and (plant.limits.cones or leg.moves):
                        healths = [health_without(plant, each) for each in self.failure_sets(plant)]
                        checks.require_possible(as_spacecraft(plant), leg, before, start, healths)
        with under("targets", collect=found):
            for sample_time in sample_times if self.targets and alone and not found else []:
                checks.require_samples(timeline, sample_time)
        return found

    def _check_length(self, sample_times: list[float]) -> None:
        for sample_time in sample_times:
            if not 1 <= self.duration / sample_time <= limits.SAMPLES:
                raise SpecError(
                    f"this is {self.duration / sample_time:.3g} samples of {sample_time:g} s, and a "
                    f"run has from 1 to {limits.SAMPLES}. Change it, or sample_time."
                )

    def tells(self, detects_faults: bool) -> bool:
        """Whether such a controller is told of the failures."""
        return not detects_faults if self.announced is None else self.announced

    def settling_band(self, plant: Plant, errors: Array, target: Array) -> float:
        share = 0.02
        if units.is_percentage(self.settle_within):
            share = float(Unit(above=0).read(self.settle_within))
        elif self.settle_within is not None:
            return float(Unit(plant.error_unit, above=0).read(self.settle_within))
        elif plant.targets.settling_band is not None:
            return plant.targets.settling_band
        if errors[0] > max(_ON_TARGET * errors.max(), _ROUNDING * abs(target).max()):
            return share * float(errors[0])
        return max(share * float(errors.max()), _ROUNDING)

    def failure_sets(self, plant: Plant) -> list[tuple[int, ...]]:
        """Each set of failed wheels, by their numbers."""
        count = plant.actuation.wheel_count
        for index, wheel in enumerate(self.failed_wheels or []):
            _require_wheel(plant, wheel, "failed_wheels")
            if wheel in (self.failed_wheels or [])[:index]:
                raise SpecError(f"wheel {wheel} is listed twice. List it once.", "failed_wheels")
        if self.failure_counts is None:
            return [tuple(sorted(self.failed_wheels or []))]
        with under("failure_counts"):
            require_failure_counts(plant, self.failure_counts)
        counts = dict.fromkeys(self.failure_counts)
        return [each for failed in counts for each in combinations(range(1, count + 1), failed)]

    def failure_histories(self, plant: Plant) -> list[list[int]]:
        """For each set of failed wheels, how many have failed at the start and after each fault."""
        fatal = [fault for fault in self.faults if fault.kind in FATAL_KINDS]
        times = sorted({0.0, *(fault.at for fault in fatal)})
        return [
            [len({*failed, *(each.wheel for each in fatal if each.at <= time)}) for time in times]
            for failed in self.failure_sets(plant)
        ]

    def disturbance_function(self, plant: Plant) -> ca.Function | None:
        """(t, x) -> the disturbance."""
        if self.disturbance is None:
            return None
        channel = plant.disturbance_channel
        t, state = ca.SX.sym("t"), ca.SX.sym("x", len(plant.states))
        names = {"t": t, **dict(zip(plant.states, ca.vertsplit(state), strict=True))}
        if len(self.disturbance) != len(channel.labels):
            labels = ", ".join(channel.labels) or "none"
            raise SpecError(f"expected one entry for each of the plant's disturbances: {labels}.")
        parts = []
        for index, entry in enumerate(self.disturbance):
            with under(index):
                parts.append(_number_or_formula(entry, channel.unit, names))
        return ca.Function("disturbance", [t, state], [ca.densify(ca.SX(ca.vcat(parts)))])


def health_without(plant: Plant, failed_wheels: tuple[int, ...]) -> Array:
    return np.array([float(i + 1 not in failed_wheels) for i in range(plant.actuator_count)])


def require_failure_counts(plant: Plant, counts: list[int]) -> None:
    for failed in counts:
        if not 0 <= failed <= plant.actuation.wheel_count:
            raise SpecError(
                f"{failed} wheels cannot fail. The plant has {plant.actuation.wheel_count}."
            )


def _require_wheel(plant: Plant, wheel: int, key: str) -> None:
    if not 1 <= wheel <= plant.actuation.wheel_count:
        wheels = (
            f"wheels 1 to {plant.actuation.wheel_count}"
            if plant.actuation.wheel_count
            else "no wheels"
        )
        raise SpecError(f"there is no wheel {wheel}. The plant has {wheels}.", key)


def _number_or_formula(entry: Any, unit: str, names: dict[str, ca.SX]) -> Any:
    if isinstance(entry, str) and not units.is_quantity(entry):
        return formulas.parse(entry, names)
    return Unit(unit).read(entry)
