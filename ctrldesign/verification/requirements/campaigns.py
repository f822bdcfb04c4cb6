"""What a campaign's runs add up to: pass rate, worst runs, envelopes and what drives each metric."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, stdtr

from ctrldesign.arrays import Array
from ctrldesign.plants.plant import Plant
from ctrldesign.verification.metrics.catalogue import OF_THE_ERROR
from ctrldesign.verification.metrics.runs import Run
from ctrldesign.verification.requirements.judgement import shares_spare
from ctrldesign.verification.requirements.requirement import Requirement

CONFIDENCE = 0.95
WORST = 3
_ALWAYS = ["settling_time", "final_error", "control_effort", "cost", "thruster_impulse"]
_TIES = ("cost", "final_error", "settling_time", "detumble_time")  # the last counts most


@dataclass(frozen=True)
class Driver:
    """The draw whose ranks follow a metric's most closely (Spearman), and whether chance could."""

    draw: str
    correlation: float
    significant: bool


@dataclass(frozen=True)
class Campaign:
    """One controller on one dispersed scenario and one set of failed wheels."""

    nominal: Run
    runs: int
    passed: int | None  # None if no requirement judges single runs here
    pass_rate_bound: float | None  # Clopper and Pearson's lower bound, at CONFIDENCE
    worst: Sequence[int]  # the runs' numbers, the worst first
    values: Mapping[str, Array]  # each metric of interest in every run, inf where it has none
    drivers: Mapping[str, Driver]
    envelopes: Mapping[str, Array]  # the least, the median and the most, one row each


def campaigns(
    plant: Plant, requirements: Sequence[Requirement], runs: Iterable[Run]
) -> list[Campaign]:
    groups = defaultdict(list)
    for run in runs:
        groups[run.group].append(run)
    found = []
    for group in groups.values():
        nominal, dispersed = (
            [r for r in group if (r.number is None) == side] for side in (True, False)
        )
        if nominal and dispersed:
            judging = [each for each in requirements if each.covers(dispersed[0])]
            found.append(_campaign(plant, judging, nominal[0], dispersed))
    return found


def lower_bound(passed: int, runs: int) -> float:
    """The pass rate that is exceeded with CONFIDENCE, by the exact binomial law."""
    return float(betaincinv(passed, runs - passed + 1, 1 - CONFIDENCE)) if passed else 0.0


def _campaign(plant: Plant, judging: list[Requirement], nominal: Run, runs: list[Run]) -> Campaign:
    margins = np.array([shares_spare(each, plant, runs) for each in judging]).reshape(-1, len(runs))
    always = _ALWAYS
    if plant.actuation.has_outside_actuators and not nominal.has_target:
        always = ["detumble_time", "thruster_impulse"]
    values = {
        name: np.array(
            [math.inf if (value := run.metrics.get(name)) is None else value for run in runs]
        )
        for name in dict.fromkeys([each.metric for each in judging] + always)
        if name in nominal.metrics and (nominal.has_target or name not in OF_THE_ERROR)
    }
    passed = int((margins >= 0).all(axis=0).sum()) if judging else None
    # A limit that every run just touches, as saturation does, cannot tell the runs apart.
    telling = margins[[np.unique(row).size > 1 for row in margins]]
    ties = [-values[name] for name in _TIES if name in values and name in always]
    order = np.lexsort([*ties, telling.min(axis=0, initial=math.inf)])
    drivers = {name: _driver(runs, each) for name, each in values.items()}
    whole = [run for run in runs if run.envelope]
    return Campaign(
        nominal,
        len(runs),
        passed,
        None if passed is None else lower_bound(passed, len(runs)),
        [runs[index].number or 0 for index in order[:WORST]],
        values,
        {name: driver for name, driver in drivers.items() if driver},
        {
            name: np.percentile([run.envelope[name] for run in whole], [0, 50, 100], axis=0)
            for name in (whole[0].envelope if whole else ())
        },
    )


def _driver(runs: Sequence[Run], values: Array) -> Driver | None:
    draws: dict[str, Array] = {}
    for name in runs[0].draws:
        column = np.array([run.draws[name] for run in runs])
        if name.endswith("_wheel"):  # a wheel's number is a name, and has no order
            draws |= {
                f"{name} = {each:g}": np.where(column == each, 1.0, 0.0)
                for each in np.unique(column)
            }
        else:
            draws[name] = column
    draws = {name: column for name, column in draws.items() if np.ptp(column) > 0}
    if not draws or len(runs) < 4 or np.unique(values).size < 2:
        return None
    correlations = {
        name: np.corrcoef(_ranks(values), _ranks(each))[0, 1] for name, each in draws.items()
    }
    name = max(correlations, key=lambda each: abs(correlations[each]))
    rho, freedom = float(correlations[name]), len(runs) - 2
    chance = 2 * stdtr(freedom, -abs(rho) * math.sqrt(freedom / max(1 - rho**2, 1e-12)))
    return Driver(name, rho, bool(chance * len(draws) < 1 - CONFIDENCE))


def _ranks(values: Array) -> Array:
    ordered = np.sort(values)
    return (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, side="right")) / 2
