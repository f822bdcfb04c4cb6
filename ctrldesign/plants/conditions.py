"""What a scenario says about a plant: where it starts, where it goes, and how it differs."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import BeforeValidator

from ctrldesign.errors import SpecError
from ctrldesign.plants.attitude import Attitude
from ctrldesign.spec.quantities import ONE_OR_LIST, Number, Numbers, Positive, Unit, Weight
from ctrldesign.spec.settings import Settings
from ctrldesign.structures.deflection import Deflection


class _ForSomePlants(Settings):
    def allow(self, *keys: str) -> None:
        """Refuses any given key but these, which are the ones that the plant at hand has."""
        for key, value in self:
            if value is not None and key not in keys:
                remedy = f"Use {' or '.join(keys)}." if keys else "Remove it."
                raise SpecError(f"this plant has no {key.replace('_', ' ')}. {remedy}", key)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, dict | Deflection) else value


class Posture(_ForSomePlants):
    """What is not given is at rest."""

    attitude: Attitude | None = None
    """The attitude."""
    rate: Annotated[Numbers, Unit("rad/s", shape=(3,))] | None = None
    """Relative to the reference frame."""
    deflection: Annotated[list[Deflection], BeforeValidator(_listed)] | None = None
    """One shape for all appendages, or one each."""


class Initial(Posture):
    """Where a run starts."""

    estimate: Posture | None = None
    """The first guess of `boundary`'s observer. By default, the first measurement."""
    wheel_momentum: Annotated[Numbers, Unit("N m s", ONE_OR_LIST)] | None = None
    """Each wheel's."""
    wheel_speed: Annotated[Numbers, Unit("rad/s", ONE_OR_LIST)] | None = None
    """The alternative. It needs `rotor_inertia`, or `max_speed` and `max_momentum`."""
    state: dict[str, Number] | None = None
    """For general plants."""


class Target(_ForSomePlants):
    """Where a run should end, at rest."""

    attitude: Attitude | None = None
    """By default, the reference frame's."""
    state: dict[str, Number] | None = None
    """For general plants."""


class TruePlant(_ForSomePlants):
    """How a plant differs from the design model."""

    inertia_scale: Annotated[Numbers, Unit(shape=[(), (3,)], above=0)] | None = None
    """A factor on the inertia, or on each axis's."""
    frequency_scale: Positive | None = None
    """A factor on every mode's value."""
    damping_scale: Weight | None = None
    """A factor on every mode's value."""
    misalignment: Annotated[Numbers, Unit("rad", shape=(None, 3))] | None = None
    """Each actuator's small turn about x, y and z."""
    parameters: dict[str, Number] | None = None
    """For general plants: other values."""
