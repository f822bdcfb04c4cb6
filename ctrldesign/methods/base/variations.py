"""Other plants than the design model, on which a controller must also hold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, TypeAlias

from pydantic import Field

from ctrldesign.errors import under
from ctrldesign.plants.conditions import TruePlant
from ctrldesign.plants.plant import Plant

Variations: TypeAlias = Annotated[list[TruePlant], Field(max_length=64)]


def varied_plants(plant: Plant, variations: Sequence[TruePlant]) -> dict[str, Plant]:
    """By a name that says what differs."""
    found = {}
    for index, variation in enumerate(variations):
        table = variation.as_table()
        table |= table.pop("parameters", {})
        name = ", ".join(f"{key} = {value}" for key, value in table.items())
        with under("variations", index):
            found[f"variation {index + 1} ({name})"] = plant.varied(variation)
    return found
