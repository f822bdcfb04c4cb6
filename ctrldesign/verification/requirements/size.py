"""The size of a whole study. Each of its parts can be within its limit, and their product not."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ctrldesign.errors import SpecError
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.scenario import Scenario
from ctrldesign.spec import limits
from ctrldesign.verification.requirements.campaigns import WORST


class Size(NamedTuple):
    runs: int
    samples: float


def size_of(plant: Plant, scenario: Scenario, sample_times: Sequence[float]) -> Size:
    """What is flown of a scenario, with a campaign's nominal runs. Each controller has a sample time."""
    draws = scenario.dispersion.runs if scenario.dispersion else 0
    cases = len(scenario.failure_sets(plant)) * (1 + draws)
    samples = sum(scenario.duration / each for each in sample_times)
    return Size(cases * len(sample_times), cases * samples)


def require_fits(
    plant: Plant, scenarios: Mapping[str, Scenario], sample_times: Sequence[float]
) -> None:
    """Raises SpecError, at the scenario that takes the most."""
    flown, kept = dict[str, float](), dict[str, float]()
    for name, scenario in scenarios.items():
        draws = scenario.dispersion.runs if scenario.dispersion else 0
        with_history = draws if _keeps_all(scenario) else min(draws, WORST)
        flown[name] = size_of(plant, scenario, sample_times).samples
        kept[name] = flown[name] / (1 + draws) * (1 + with_history)
    if (needed := sum(kept.values()) * _bytes_a_sample(plant)) > limits.HISTORY_BYTES:
        name = max(kept, key=kept.__getitem__)
        cause = (
            f"the study's histories would take about {needed / 1e9:.3g} GB of memory, over the "
            f"limit of {limits.HISTORY_BYTES / 1e9:g} GB."
        )
        if _keeps_all(scenarios[name]):
            remedy = "Remove this: the worst runs are kept anyway, and --replay flies any other."
            raise SpecError(f"{cause} {remedy}", name, "dispersion", "keep_histories")
        remedy = "Shorten the runs, lengthen sample_time, or split the study into several specs."
        raise SpecError(f"{cause} {remedy}", name, "duration")
    if (total := sum(flown.values())) > limits.STUDY_SAMPLES:
        raise SpecError(
            f"the study has {total:.3g} samples in all, over the limit of "
            f"{limits.STUDY_SAMPLES:.3g}. Ask for fewer runs or shorter ones.",
            max(flown, key=flown.__getitem__),
        )


def _keeps_all(scenario: Scenario) -> bool:
    return bool(scenario.dispersion and scenario.dispersion.keep_histories)


def _bytes_a_sample(plant: Plant) -> int:
    """A state is held as it is, as measured, as believed and as an error, and an input five times."""
    return 8 * (3 * len(plant.states) + len(plant.measurements) + 5 * len(plant.inputs) + 8)
