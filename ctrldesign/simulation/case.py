"""One flight of a scenario, the same for every controller."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field, replace

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.dispersion import Drawn
from ctrldesign.simulation.scenario import Scenario, health_without


@dataclass(frozen=True)
class Case:
    """`number` counts a campaign's runs from 1, and is None for a case that is not dispersed."""

    name: str
    scenario: Scenario
    failed_wheels: tuple[int, ...]
    number: int | None = None
    # Of each uncertain quantity. If given, they replace what the scenario's true plant says of it.
    deviations: tuple[float, ...] | None = field(default=None, kw_only=True)

    @property
    def seed(self) -> int:
        """From the campaign's seed, the scenario's name and the run's number, and nothing else."""
        base = self.scenario.dispersion.seed if self.scenario.dispersion else 0
        digest = hashlib.sha256(repr((base, self.name, self.number)).encode()).digest()
        return int.from_bytes(digest[:6])

    def health(self, plant: Plant) -> Array:
        """At the start, before any of the scenario's faults."""
        return health_without(plant, self.failed_wheels)

    def drawn(self, design_model: Plant) -> Drawn:
        scenario = self.scenario
        stated, values = design_model.settings.uncertainty, {}
        if stated and self.deviations is not None:
            plant = design_model.varied(stated.beside(scenario.true_plant))
            plant = plant.variation.perturbed(np.array(self.deviations))
            pairs = zip(plant.variation.uncertain, self.deviations, strict=True)
            values = {each.name: each.value(deviation) for each, deviation in pairs}
        else:
            plant = design_model.varied(scenario.true_plant)
        nominal = Drawn(plant, plant.initial_state(scenario.initial), scenario.faults, values)
        if scenario.dispersion is None or self.number is None:
            return nominal
        random = np.random.default_rng([self.seed, 0])
        return scenario.dispersion.draw(nominal, self.failed_wheels, random, scenario.true_plant)

    def in_the_middle(self, design_model: Plant) -> Plant:
        """The true plant, with each uncertain quantity in the middle of its range."""
        count = len(design_model.variation.uncertain)
        return replace(self, deviations=(0.0,) * count).drawn(design_model).plant

    def noise(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, 1])
