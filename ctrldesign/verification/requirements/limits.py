"""A requirement's `min` and `max`, read in the unit of its metric."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ctrldesign.errors import SpecError, under
from ctrldesign.evidence import FREQUENCY
from ctrldesign.plants.plant import Plant
from ctrldesign.spec import units
from ctrldesign.spec.quantities import Unit
from ctrldesign.spec.settings import unknown
from ctrldesign.verification.metrics.catalogue import DESIGN_METRICS, metrics_for
from ctrldesign.verification.metrics.no_value import Measured, NoValue
from ctrldesign.verification.metrics.pointing import INDICES

ROUNDING = 1e-12  # a limit typed in other units may differ from the actuator's in its last bit
_GAINS = ("gamma", "peak_sensitivity", "peak_complementary_sensitivity")
_OF_THE_STEP = ("overshoot", "final_error", "window_error", "peak_error", "excess_error")


@dataclass(frozen=True)
class Limits:
    lower: float | None
    upper: float | None
    unit: str

    @property
    def size(self) -> float:
        return max(abs(self.lower or 0), abs(self.upper or 0))

    def margin(self, value: Measured) -> float:
        """The distance to the nearer limit. It is negative beyond it, and -inf if none is known."""
        if isinstance(value, NoValue):
            is_met = self.upper is None and self.lower is not None and value.at_least >= self.lower
            return self.margin(value.at_least) if is_met else -math.inf
        if math.isnan(value):
            return -math.inf
        below = math.inf if self.upper is None else self.upper - value
        above = math.inf if self.lower is None else value - self.lower
        return min(below, above)

    def allow(self, value: Measured) -> bool:
        return self.margin(value) >= -ROUNDING * self.size

    def share_spare(self, value: Measured) -> float:
        """The margin as a share of the limit. It is negative where the value fails."""
        return (self.margin(value) + ROUNDING * self.size) / (self.size or 1)


def is_a_share(metric: str, *given: float | str | None) -> bool:
    """Whether these limits are percentages of each run's first error."""
    return metric in _OF_THE_STEP and any(map(units.is_percentage, given))


def read_limits(
    plant: Plant, metric: str, least: float | str | None, most: float | str | None
) -> Limits:
    unit, share, found = _unit(plant, metric), is_a_share(metric, least, most), []
    for key, given in [("min", least), ("max", most)]:
        with under(key):
            found.append(None if given is None else _read(given, metric, unit, share))
    lower, upper = found
    if lower is not None and upper is not None and lower > upper:
        raise SpecError("min is above max, so nothing can meet this. Swap them.", "min")
    return Limits(lower, upper, "" if share else unit)


def _unit(plant: Plant, metric: str) -> str:
    known = {name: each.unit for name, each in metrics_for(plant).items()} | DESIGN_METRICS
    known |= dict.fromkeys(INDICES, plant.error_unit)
    if metric not in known:
        raise SpecError(unknown("metric", metric, known), "metric")
    return known[metric]


def _read(given: float | str, metric: str, unit: str, share: bool) -> float:
    """A ratio may be in dB or in %, and an error in % of the first one."""
    number, typed = units.split(given) if isinstance(given, str) else (given, "")
    if typed in ("dB", "decibel") and metric in _GAINS:
        return float(10 ** (Unit(least=-600, most=600).read(number) / 20))
    if share and not units.is_percentage(given):
        raise SpecError("the other limit is a share of the first error. Give both in %.")
    if share:
        return float(Unit().read(given))
    if units.is_percentage(given) and metric not in (*_GAINS, "disk_margin"):
        remedy = (
            'Give it in dB: a factor of 2 is "6 dB".'
            if unit == "dB"
            else "Give it in the metric's own unit."
        )
        raise SpecError(f"a percentage is ambiguous for {metric}. {remedy}")
    if unit == FREQUENCY:
        return float(Unit("rad/s").read(given))
    timed = metric.endswith("_time")  # "5 s" is read even where time has no unit
    return float(Unit("s" if timed else unit).read(given))
