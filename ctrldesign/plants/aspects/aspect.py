"""The base of the aspects that need their plant."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ctrldesign.plants.plant import Plant


class Aspect:
    """A view that is made on each use and keeps nothing, so a copy of a plant never shares one."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
