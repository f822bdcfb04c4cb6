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
    """A spacecraft's attitude, rate and shape. What is not given is at rest."""

    attitude: Attitude | None = None
    """The attitude."""
    rate: Annotated[Numbers, Unit("rad/s", shape=(3,))] | None = None
    """The body rate, relative to the reference frame."""
    deflection: Annotated[list[Deflection], BeforeValidator(_listed)] | None = None
    """The appendages' shape: one table for all, or a list with one for each."""


class Initial(Posture):
    """Where a run starts. What is not given is at rest."""

    estimate: Posture | None = None
    """What the observer of `boundary` believes at the start. By default, the first measurement."""
    wheel_momentum: Annotated[Numbers, Unit("N m s", ONE_OR_LIST)] | None = None
    """One value, or one for each wheel."""
    wheel_speed: Annotated[Numbers, Unit("rad/s", ONE_OR_LIST)] | None = None
    """In place of `wheel_momentum`, as in "1500 rpm". The wheels need `rotor_inertia`, or both
    `max_speed` and `max_momentum`."""
    state: dict[str, Number] | None = None
    """For a plant that is no spacecraft: a value for each named state."""


class Target(_ForSomePlants):
    """Where a run should end, at rest."""

    attitude: Attitude | None = None
    """The attitude. The reference frame's, unless given."""
    state: dict[str, Number] | None = None
    """For a plant that is no spacecraft: a value for each named state."""


class TruePlant(_ForSomePlants):
    """How the simulated plant differs from the one that the controllers are designed on."""

    inertia_scale: Annotated[Numbers, Unit(shape=[(), (3,)], above=0)] | None = None
    """A factor on the whole inertia, or one for each body axis."""
    frequency_scale: Positive | None = None
    """A factor on every mode's frequency."""
    damping_scale: Weight | None = None
    """A factor on every mode's damping ratio."""
    misalignment: Annotated[Numbers, Unit("rad", shape=(None, 3))] | None = None
    """One row for each actuator: the small turn of its axis about x, y and z."""
    parameters: dict[str, Number] | None = None
    """For a plant that is no spacecraft: other values for its named parameters."""
