"""A whole spec, and the checks that span its tables."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from typing import Annotated, Any, Self

from pydantic import Field, StrictStr, TypeAdapter, ValidationError, ValidationInfo, model_validator

from ctrldesign.environment.orbit import Orbit
from ctrldesign.errors import Complaint, SpecError, under
from ctrldesign.evidence import Scaling
from ctrldesign.methods.base.method import Method
from ctrldesign.methods.registry import AnyMethod
from ctrldesign.plants.plant import Plant, PlantSettings
from ctrldesign.plants.registry import AnyPlant
from ctrldesign.simulation.scenario import Scenario
from ctrldesign.simulation.targets.entry import TargetEntry
from ctrldesign.spec import limits, orbits
from ctrldesign.spec.quantities import Name
from ctrldesign.spec.ranges import read_ranges
from ctrldesign.spec.settings import Settings, unknown
from ctrldesign.verification.metrics.runs import RunRequest
from ctrldesign.verification.requirements.requirement import Requirement
from ctrldesign.verification.requirements.size import require_fits, runs_on_other_plants
from ctrldesign.verification.requirements.source import Source


class Study(Settings):
    """The top level of a spec."""

    format: Annotated[int, Field(ge=1, le=1, strict=True)] = 1
    """The format's version."""
    title: Annotated[StrictStr, Field(max_length=500)] = "Control design study"
    """The report's title."""
    plant: AnyPlant
    """What is controlled."""
    controllers: Annotated[dict[Name, AnyMethod], Field(max_length=limits.TABLES)] = {}
    """The controllers to design."""
    scenarios: Annotated[dict[Name, Scenario], Field(max_length=limits.TABLES)] = {}
    """What each controller flies."""
    requirements: Annotated[list[Requirement], Field(max_length=limits.TABLES)] = []
    """What judges the runs."""
    source: Source | None = None
    """The paper that the study reproduces."""
    history_rows: Annotated[int, Field(ge=100, le=limits.SAMPLES, strict=True)] | None = None
    """About the most rows in a run's CSV, which keeps every signal's extremes. By default, one a
    sample."""
    tune: Annotated[dict[Name, dict[str, Any]], Field(max_length=limits.TABLES)] = {}
    """For `ctrldesign tune`: each controller's settings that may move, with their ranges."""
    sweep: dict[str, Any] | None = None
    """For `ctrldesign sweep`: the values to try, under each setting's path."""
    _from_a_scenario: tuple[str, ...] = ()  # the plant's keys that the first scenario has filled in

    def require_something_to_run(self) -> None:
        for key in ("controllers", "scenarios"):
            if not getattr(self, key):
                raise SpecError(f"there is nothing to run. Add a [{key}.<name>] table.", key)

    @property
    def target_entries(self) -> list[TargetEntry]:
        return [entry for each in self.scenarios.values() for entry in each.targets or []]

    def scalings(self) -> list[Scaling]:
        """What every design takes from the first scenario, if there is another that could be first."""
        values = {
            f"{name} of {key}": float(value)
            for key in self._from_a_scenario
            for name, value in getattr(self.plant, key).items()
        }
        if not values or len(self.scenarios) == 1:
            return []
        reason = (
            "The design model is linearised, and the default weights are sized, for the first "
            "scenario. Another order of the scenarios may therefore give another design."
        )
        keys = ", ".join(f"plant.{key}" for key in self._from_a_scenario)
        return [Scaling("the first scenario's move", reason, values, keys)]

    def cases(self, plant: Plant) -> list[RunRequest]:
        """Each scenario for each set of failed wheels, followed by its dispersed runs."""
        cases = []
        for name, scenario in self.scenarios.items():
            covering = [each for each in self.requirements if name in (each.scenarios or [name])]
            pointing = tuple(filter(None, (each.index(plant, scenario) for each in covering)))
            count = scenario.dispersion.runs if scenario.dispersion else 0
            required = frozenset(each.metric for each in covering)
            # A nominal run has every metric, and only this one depends on being required.
            further = required & {"time_to_full_wheel"} if plant.environment.size else frozenset()
            kept = bool(scenario.dispersion and scenario.dispersion.keep_histories)
            for place, failed in enumerate(scenario.failure_sets(plant)):
                cases.append(RunRequest(name, scenario, failed, None, pointing, required=further))
                numbers = range(place * count + 1, (place + 1) * count + 1)
                cases += [
                    RunRequest(name, scenario, failed, each, pointing, kept, required)
                    for each in numbers
                ]
        return cases

    @model_validator(mode="wrap")
    @classmethod
    def _fits_together(cls, table: Any, validate: Any, info: ValidationInfo) -> Self:
        """Checks the sound tables against the plant even if others are faulty, to say all at once."""
        with orbits.lasting(orbit_period(table)):
            try:
                study = validate(table)
            except (SpecError, ValidationError) as error:
                found = cls.reworded(error, table).complaints
                found += _misfits_of_sound_parts(table, found, info.context)
                raise SpecError(found) from None
        plant = _in_study(study.plant, study.scenarios, study.controllers)
        controllers = {name: method.fitted(plant) for name, method in study.controllers.items()}
        filled = tuple(key for key, value in study.plant if value is None and getattr(plant, key))
        study = study.replaced({"plant": plant, "controllers": controllers})
        study._from_a_scenario = filled
        if found := _misfits(dict(study)):
            raise SpecError(found)
        return study


def orbit_period(table: Any) -> float | None:
    """The other tables may count in it, so it is read before them."""
    orbit = table
    for key in ("plant", "orbit"):
        orbit = orbit.get(key) if isinstance(orbit, Mapping) else getattr(orbit, key, None)
    if orbit is None:
        return None
    try:
        return math.tau / Orbit.read(orbit).rate
    except SpecError:  # the plant's own check reports it
        return orbits.TYPICAL


def _in_study(
    plant: PlantSettings,
    scenarios: Mapping[str, Scenario | None],
    controllers: Mapping[str, Method | None],
) -> PlantSettings:
    sound = list(filter(None, scenarios.values()))
    methods = list(filter(None, controllers.values()))
    if not sound:
        return plant
    aimed = [each for each in sound if not methods or any(map(each.has_target_for, methods))]
    first = (aimed or sound)[0]
    return plant.in_study(first.initial, first.first_target if aimed else None)


_adapter: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)  # making one takes 10 ms


def _misfits_of_sound_parts(table: Any, faults: list[Complaint], files: Any) -> list[Complaint]:
    if not isinstance(table, Mapping) or any(fault.key[:1] == ("plant",) for fault in faults):
        return []

    def sound(kind: Any, tables: Any) -> dict[Any, Any]:
        adapter = _adapter(kind)
        entries = dict(enumerate(tables)) if isinstance(tables, list) else tables
        if not isinstance(entries, dict) or len(entries) > limits.TABLES:
            return {}
        parts = dict.fromkeys(entries)
        for name, entry in entries.items():
            with suppress(ValidationError):
                parts[name] = adapter.validate_python(entry, context=files)
        return parts

    parts = {
        "plant": sound(AnyPlant, [table.get("plant")])[0],
        "controllers": {str(k): v for k, v in sound(AnyMethod, table.get("controllers")).items()},
        "scenarios": {str(k): v for k, v in sound(Scenario, table.get("scenarios")).items()},
        "requirements": list(sound(Requirement, table.get("requirements")).values()),
        "source": None,
        "tune": sound(dict[str, Any], table.get("tune")),
    }
    return _misfits(parts) if parts["plant"] else []


def _misfits(parts: Mapping[str, Any]) -> list[Complaint]:
    """A table that is None is faulty in itself, and is passed over."""
    plant = _in_study(parts["plant"], parts["scenarios"], parts["controllers"]).build()
    found = list[Complaint]()
    with under("plant", collect=found):
        plant.jacobians()
    if found:
        return found
    controllers, scenarios = parts["controllers"], parts["scenarios"]
    methods = {
        name: method.fitted(plant.settings) for name, method in controllers.items() if method
    }
    for name, method in methods.items():
        with under("controllers", name, collect=found):
            method.check(plant)
    for name, ranges in parts["tune"].items():
        with under("tune", name, collect=found):
            if name not in controllers:
                raise SpecError(unknown("controller", str(name), controllers))
            if ranges is not None and name in methods:
                read_ranges(ranges, methods[name])
    runs = runs_on_other_plants(plant) * len(controllers)
    for name, scenario in scenarios.items():
        with under("scenarios", name, collect=found):
            if scenario and runs <= limits.RUNS:
                scenario.check(plant, [method.sample_time for method in methods.values()])
                each = scenario.dispersion.runs if scenario.dispersion else 1
                runs += each * len(scenario.failure_sets(plant)) * max(len(controllers), 1)
                if runs > limits.RUNS:
                    raise SpecError(f"this makes over {limits.RUNS} runs. Ask for fewer cases.")
    with under("scenarios", collect=found):
        if not found:
            sound = {name: scenario for name, scenario in scenarios.items() if scenario}
            require_fits(plant, sound, [method.sample_time for method in methods.values()])
    for index, requirement in enumerate(parts["requirements"]):
        with under("requirements", index, collect=found):
            if requirement:
                requirement.check(plant, controllers, scenarios)
    with under("source", collect=found):
        if parts["source"]:
            parts["source"].check(plant, scenarios)
    return found
