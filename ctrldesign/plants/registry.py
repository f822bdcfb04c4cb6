"""The kinds of plant that a spec can name."""

from typing import TYPE_CHECKING, TypeAlias

from ctrldesign.plants.general.equations import Equations
from ctrldesign.plants.general.linear import Linear
from ctrldesign.plants.plant import PlantSettings
from ctrldesign.plants.spacecraft.settings import Spacecraft
from ctrldesign.spec.settings import one_of

KINDS: list[type[PlantSettings]] = [Spacecraft, Linear, Equations]

if TYPE_CHECKING:
    AnyPlant: TypeAlias = PlantSettings
else:
    AnyPlant = one_of("kind", KINDS)
