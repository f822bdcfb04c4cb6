"""What is not known of a plant: [plant.uncertainty], and the quantities that it lets vary."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, NamedTuple

from pydantic import AfterValidator

from ctrldesign.errors import SpecError
from ctrldesign.plants.conditions import TruePlant
from ctrldesign.spec.quantities import Name, Numbers, Unit
from ctrldesign.spec.settings import Settings, require_known

Spread = Annotated[float, Unit(least=0, below=1)]
KINDS = ("inertia", "frequencies", "damping", "parameters", "gain")
# The key of `true_plant` that sets each kind.
_SCALES = {"inertia": "inertia_scale", "frequencies": "frequency_scale", "damping": "damping_scale"}


def _ordered(ends: list[float]) -> list[float]:
    if not ends[0] < ends[1]:
        raise SpecError("expected [least, most], with the first number below the second.")
    return ends


class Uncertain(NamedTuple):
    """One quantity. Its deviation is 0 in the middle of its range, and -1 and 1 at the ends."""

    kind: str  # the key of [plant.uncertainty] that states it
    name: str
    middle: float  # all but a named parameter are factors, about 1
    reach: float

    def value(self, deviation: float) -> float:
        return self.middle + self.reach * deviation

    def in_words(self, value: float) -> str:
        return f"{value:.4g}" if self.kind == "parameters" else f"{100 * (value - 1):+.3g} %"

    def is_set_by(self, true_plant: TruePlant) -> bool:
        if self.kind in _SCALES:
            return getattr(true_plant, _SCALES[self.kind]) is not None
        return self.kind == "parameters" and self.name in (true_plant.parameters or {})

    def is_possible(self, deviation: float) -> bool:
        return self.kind not in ("inertia", "frequencies") or self.value(deviation) > 0


class Uncertainty(Settings):
    """Each quantity lies anywhere in its range, independently, and is constant in flight."""

    inertia: Spread = 0.0
    """On each principal moment of the whole vehicle, as in "10 %". Only the hub changes."""
    frequencies: Spread = 0.0
    """On each mode's value."""
    damping: Annotated[float, Unit(least=0, most=1)] = 0.0
    """On each mode's value."""
    gain: Spread = 0.0
    """On each actuator's gain."""
    parameters: dict[Name, Annotated[Numbers, Unit(shape=(2,)), AfterValidator(_ordered)]] = {}
    """For general plants: each parameter's [least, most]."""

    def quantities(self, names: dict[str, Sequence[str]]) -> list[Uncertain]:
        """`names` lists what the plant has of each kind. The order is that of KINDS."""
        if not any(value for _, value in self):
            raise SpecError(
                'nothing is uncertain. Add a range, as in gain = "10 %", or remove this.'
            )
        for kind in KINDS:
            if getattr(self, kind) and not names.get(kind):
                others = " or ".join(key for key in KINDS if names.get(key))
                raise SpecError(f"this plant has nothing of the kind. Use {others}.", kind)
        require_known(self.parameters, names.get("parameters", []), "parameter", "parameters")
        found = []
        for kind in (each for each in KINDS if getattr(self, each)):
            if kind != "parameters":
                found += [Uncertain(kind, name, 1.0, getattr(self, kind)) for name in names[kind]]
                continue
            for name, (least, most) in self.parameters.items():
                found.append(Uncertain(kind, name, (least + most) / 2, (most - least) / 2))
        return found

    def beside(self, true_plant: TruePlant) -> TruePlant:
        """What a true plant changes that no range covers. A range is about the design model."""
        changes: dict[str, object] = {
            key: None for kind, key in _SCALES.items() if getattr(self, kind)
        }
        others = {
            k: v for k, v in (true_plant.parameters or {}).items() if k not in self.parameters
        }
        return true_plant.replaced(changes | {"parameters": others or None})
