"""The size of a whole study. Each of its parts can be within its limit, and their product not."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ctrldesign.errors import SpecError
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.scenario import Scenario
from ctrldesign.spec import limits
from ctrldesign.verification.requirements.campaigns import WORST

# The errors in the modes' frequencies that the report flies, as factors on their stated range.
DETUNINGS = (-2, -1.5, -1, -0.6, -0.25, 0, 0.25, 0.6, 1, 1.5, 2)


class Size(NamedTuple):
    runs: int
    samples: float
    kept: float  # samples whose history is held


def size_of(
    plant: Plant, scenarios: Mapping[str, Scenario], sample_times: Sequence[float]
) -> dict[str, Size]:
    """All that may be flown of each scenario. Each controller has a sample time.

    The runs on the worst plant and on detuned ones are counted with the longest scenario.
    """
    longest = max(scenarios, key=lambda name: scenarios[name].duration, default=None)
    sizes = {}
    for name, scenario in scenarios.items():
        draws = scenario.dispersion.runs if scenario.dispersion else 0
        cases, keeps_all = len(scenario.failure_sets(plant)), _keeps_all(scenario)
        replayed = 0 if keeps_all else min(draws, WORST)
        runs = cases * (1 + draws + replayed)
        kept = cases * (1 + (draws if keeps_all else replayed))
        if plant.settings.uncertainty and name == longest:
            runs, kept = runs + runs_on_other_plants(plant), kept + 1
        samples = sum(scenario.duration / each for each in sample_times)
        sizes[name] = Size(runs * len(sample_times), runs * samples, kept * samples)
    return sizes


def runs_on_other_plants(plant: Plant) -> int:
    """Of each controller: on the worst plant of the stated ranges, and on detuned ones."""
    if not (stated := plant.settings.uncertainty):
        return 0
    return 1 + (len(DETUNINGS) if stated.frequencies else 0)


def require_fits(
    plant: Plant, scenarios: Mapping[str, Scenario], sample_times: Sequence[float]
) -> None:
    """Raises SpecError, at the scenario that takes the most."""
    sizes = size_of(plant, scenarios, sample_times)
    flown = {name: each.samples for name, each in sizes.items()}
    kept = {name: each.kept for name, each in sizes.items()}
    counted = ", with the runs on the worst plant" if plant.settings.uncertainty else ""
    if (needed := sum(kept.values()) * _bytes_a_sample(plant)) > limits.HISTORY_BYTES:
        name = max(kept, key=kept.__getitem__)
        cause = (
            f"the study's histories would take about {needed / 1e9:.3g} GB{counted}, over the "
            f"limit of {limits.HISTORY_BYTES / 1e9:g} GB."
        )
        if _keeps_all(scenarios[name]):
            remedy = "Remove this: the worst runs are kept anyway, and --replay flies any other."
            raise SpecError(f"{cause} {remedy}", name, "dispersion", "keep_histories")
        remedy = "Shorten the runs, lengthen sample_time, or split the study into several specs."
        raise SpecError(f"{cause} {remedy}", name, "duration")
    if (total := sum(flown.values())) > limits.STUDY_SAMPLES:
        raise SpecError(
            f"the study has {total:.3g} samples in all{counted}, over the limit of "
            f"{limits.STUDY_SAMPLES:.3g}. Ask for fewer runs or shorter ones.",
            max(flown, key=flown.__getitem__),
        )


def _keeps_all(scenario: Scenario) -> bool:
    return bool(scenario.dispersion and scenario.dispersion.keep_histories)


def _bytes_a_sample(plant: Plant) -> int:
    """A state is held as it is, as measured, as believed and as an error, and an input five times."""
    return 8 * (3 * len(plant.states) + len(plant.measurements) + 5 * len(plant.inputs) + 8)
