"""The random draws of one run of a campaign, kept by name."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ctrldesign.arrays import Array


class Draws:
    def __init__(self, random: np.random.Generator) -> None:
        self.random = random
        self.values: dict[str, float] = {}

    def roll(self, name: str, spread: float, labels: Sequence[str] = ("",)) -> Array:
        """One for each label, uniform within plus or minus `spread`."""
        if not spread:
            return np.zeros(len(labels))
        rolled = self.random.uniform(-spread, spread, len(labels))
        for label, value in zip(labels, rolled.tolist(), strict=True):
            self.values[f"{name}_{label}" if label else name] = value
        return rolled
