"""Every figure and verdict of a study, and their comparison with another study's in other units.

Nothing here lists the metrics. They come from the product's catalogue and from results.json, and
each is converted by the unit that the catalogue declares. One that has no such unit is an error.
"""

import copy
import math
from dataclasses import dataclass, field, replace

import numpy as np
import pint

import ctrldesign
from ctrldesign.verification.metrics.catalogue import DESIGN_METRICS, metrics_for
from ctrldesign.verification.metrics.pointing import INDICES
from tests.support.documents import studied

TIMINGS = ("step_time",)  # of the computer, and not of the spec
RELATIVE = 2e-3
LOOSER = {"stability_margin": 0.05}  # a bound, which is refined only so far
NEGLIGIBLE = 1e-6  # of a figure's typical size
# A plant that is no spacecraft has no units. With these in their place, the catalogue tells dimensions.
TRACKED, INPUT = "m", "A"
_UNITS = pint.UnitRegistry()


@dataclass(frozen=True)
class Units:
    """What 1 becomes in each of pint's dimensions, and the factor and the offset of each named signal."""

    dimensions: dict = field(default_factory=dict)
    signals: dict = field(default_factory=dict)

    def factor(self, unit):
        powers = _UNITS.Unit(unit).dimensionality
        return math.prod(self.dimensions.get(name, 1.0) ** power for name, power in powers.items())

    def converted(self, metric, unit, value):
        kind, _, signal = metric.partition("_")
        if kind in ("peak", "final") and signal in self.signals:
            factor, offset = self.signals[signal]
            return factor * value + offset
        return self.factor(unit) * value


SAME = Units()


def declared_units(spec, labelled=True):
    """The unit of every metric that a requirement on this plant can name."""
    plant = ctrldesign.Problem(spec["plant"]).plant
    if labelled and spec["plant"]["kind"] != "spacecraft":
        plant = copy.copy(plant)
        plant.error_unit, plant.time_unit = TRACKED, "s"
        plant.input_channels = [replace(each, unit=INPUT) for each in plant.input_channels]
    units = {name: metric.unit for name, metric in metrics_for(plant).items()}
    return units | DESIGN_METRICS | dict.fromkeys(INDICES, plant.error_unit)


def typical_sizes(spec):
    sample_time = next(iter(spec["controllers"].values()))["sample_time"]
    mass = np.max(spec["plant"].get("inertia", 1.0))
    return Units({"[time]": 10 * sample_time, "[mass]": float(mass)})


def limits_on_every_metric(spec, dice):
    """By metric, a limit of about its typical size, so that some pass and some fail."""
    sizes = typical_sizes(spec)
    return {
        name: dice.pick(0.0123, 0.123, 1.23, 12.3) * sizes.factor(unit)
        for name, unit in declared_units(spec).items()
        if name not in TIMINGS
    }


def with_requirements(spec, limits):
    """Those of the limits that this spec can be held to."""
    units, span = declared_units(spec, labelled=False), typical_sizes(spec).factor("s") / 4
    further = {"mpe": {"window": span}, "rpe": {"window": span}}
    further["pde"] = {"window": span, "separation": span}
    requirements = []
    for name, limit in limits.items():
        if name in units:
            side = "min" if name in DESIGN_METRICS else "max"
            typed = f"{limit!r} {units[name]}" if units[name] else limit
            requirements.append({"metric": name, side: typed} | further.get(name, {}))
    try:
        ctrldesign.Problem(**spec, requirements=requirements)
    except ctrldesign.SpecError as error:  # such as `cost` without a typed one
        if any(each.key[::2] != ("requirements", "metric") for each in error.complaints):
            raise
        refused = {each.key[1] for each in error.complaints}
        requirements = [each for place, each in enumerate(requirements) if place not in refused]
    return spec | {"requirements": requirements}


def figures_of(document, names=None):
    """By (kind, controller, scenario, ..., metric). `names` maps controllers and scenarios to others."""

    def named(name):
        return (names or {}).get(name, name)

    assert document["errors"] == []
    found = {}
    for run in (each for each in document["runs"] if each["judged"]):
        place = ("run", named(run["controller"]), named(run["scenario"]), run["number"])
        facts = {key: run[key] for key in ("reachable", "diverged")}
        found |= {(*place, key): value for key, value in (run["metrics"] | facts).items()}
    for controller, design in document["designs"].items():
        scenarios = [loop["scenario"] for loop in design["loops"]]
        for index, loop in enumerate(design["loops"]):
            place = (
                "loop",
                named(controller),
                named(loop["scenario"]),
                scenarios[:index].count(loop["scenario"]),
            )
            own = loop["figures"] | {"stable": loop["stable"]}
            found |= {(*place, key): value for key, value in own.items()}
            for at, margins in loop.get("margins", {}).items():
                found |= {(*place, at, key): value for key, value in margins.items()}
    for verdict in document["requirements"]:
        for controller, own in verdict["by_controller"].items():
            place = (
                named(controller),
                tuple(map(named, verdict["scenarios"] or ())),
                verdict["metric"],
            )
            found |= {("passed", *place): own["passed"], ("worst", *place): own["value"]}
    return {key: value for key, value in found.items() if key[-1] not in TIMINGS}


def differences(spec, first, second, units=SAME):
    """In words, each figure of `second` that is not that of `first`, once that is in these units."""
    declared, sizes, found = declared_units(spec), typical_sizes(spec), []
    assert first, "there is nothing to compare"
    for key in sorted(first.keys() | second.keys(), key=str):
        metric, expected, value = key[-1], first.get(key, "absent"), second.get(key, "absent")
        is_same = expected == value
        if _is_number(expected) and _is_number(value):
            unit = declared[metric]
            expected, zero = (units.converted(metric, unit, each) for each in (expected, 0.0))
            typical = abs(units.converted(metric, unit, sizes.factor(unit)) - zero)
            size = min(abs(expected - zero), typical) if zero else abs(expected)
            allowed = LOOSER.get(metric, RELATIVE) * size + NEGLIGIBLE * typical
            is_same = abs(value - expected) <= allowed
        if not is_same:
            found.append(f"{key}: {value}, in place of {expected}")
    return found


def _is_number(value):
    return isinstance(value, int | float) and not isinstance(value, bool)


def compared(spec, other, dice, units=SAME, names=None, kept=lambda key: True):
    """The differences between two specs, each with a requirement on every metric."""
    limits, declared = limits_on_every_metric(spec, dice), declared_units(spec)
    converted = {name: units.converted(name, declared[name], each) for name, each in limits.items()}
    first = figures_of(studied(with_requirements(spec, limits)))
    second = figures_of(studied(with_requirements(other, converted)), names)
    first, second = (
        {key: value for key, value in each.items() if kept(key)} for each in (first, second)
    )
    return differences(spec, first, second, units)
