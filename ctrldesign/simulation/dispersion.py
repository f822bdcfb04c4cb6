"""A campaign's random draws. Each is uniform within plus or minus the value that the spec gives."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np
from pydantic import Field, StrictInt

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError
from ctrldesign.plants.conditions import TruePlant
from ctrldesign.plants.draws import Draws
from ctrldesign.plants.faults import Fault
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.uncertainty import Spread, Uncertain
from ctrldesign.spec import limits
from ctrldesign.spec.quantities import Count, Flag, Instant, Unit, Weight
from ctrldesign.spec.settings import Settings, require_known

_Angle = Annotated[float, Unit("rad", least=0, most=np.pi)]
_NO_SPREAD = ("runs", "seed", "keep_histories")


@dataclass(frozen=True)
class Drawn:
    """The true plant, its start and its faults in one run, and the draws that made them, in SI."""

    plant: Plant
    start: Array
    faults: Sequence[Fault]
    values: dict[str, float] = field(default_factory=dict)


class Dispersion(Settings):
    """Each draw is uniform within plus or minus its value.

    `plant.uncertainty` is drawn too, except where these keys or `true_plant` replace it.
    """

    runs: Annotated[Count, Field(le=limits.RUNS)]
    """For each controller and set of failed wheels."""
    seed: Annotated[StrictInt, Field(ge=0, lt=2**63)] = 0
    """Each run's seed derives from this."""
    inertia: Spread = 0.0
    """On each principal moment. An impossible set is drawn again."""
    principal_axes: _Angle = 0.0
    """Their turn about each body axis."""
    frequencies: Spread = 0.0
    """On each mode's value."""
    damping: Annotated[float, Unit(least=0, most=1)] = 0.0
    """On each mode's value."""
    gain: Spread = 0.0
    """On each actuator's gain."""
    alignment: _Angle = 0.0
    """Each actuator's tilt about each body axis."""
    attitude: _Angle = 0.0
    """On the start, about each body axis."""
    rate: Annotated[float, Unit("rad/s", least=0)] = 0.0
    """On the start, about each body axis."""
    wheel_momentum: Annotated[float, Unit("N m s", least=0)] = 0.0
    """On each wheel's initial momentum, within its capacity."""
    orbit_phase: Flag = False
    """Draws any ascending node and argument of latitude, and tells the controller."""
    fault_time: Instant = 0.0
    """On each fault's time."""
    fault_wheel: Flag = False
    """Deals the faults at random among the working wheels."""
    parameters: dict[str, Spread] = {}
    """For general plants: a share of each parameter."""
    state: dict[str, Weight] = {}
    """Likewise: an amount on each initial state."""
    keep_histories: Flag = False
    """Writes every history, not only the nominal and the worst."""

    def check(self, plant: Plant, faults: Sequence[Fault]) -> None:
        has = (
            plant.variation.dispersible
            | {"gain"}
            | ({"fault_time", "fault_wheel"} if faults else set())
        )
        spreads = [key for key, value in self if value and key not in _NO_SPREAD]
        for key in spreads:
            if key not in has:
                raise SpecError("this plant and scenario have nothing of the kind. Remove it.", key)
        require_known(self.parameters, list(plant.named_parameters), "parameter", "parameters")
        require_known(self.state, plant.states, "state", "state")
        for name in self.parameters:
            if not plant.named_parameters[name]:
                raise SpecError("a share of zero is zero. Remove this.", "parameters", name)
        if not (
            plant.sensing.is_instrumented
            or spreads
            or any(map(self._defaults_to, plant.variation.uncertain))
        ):
            raise SpecError('every run would be the same. Add a spread, as in inertia = "10 %".')

    def draw(
        self,
        nominal: Drawn,
        failed_wheels: Sequence[int],
        random: np.random.Generator,
        true_plant: TruePlant,
    ) -> Drawn:
        """What `true_plant` sets takes no draw from the plant's uncertainty."""
        draws = Draws(random)
        drawn = self._of_own_keys(nominal, failed_wheels, draws)
        plant, deviations = drawn.plant, drawn.plant.variation.own_deviations
        for index, each in enumerate(plant.variation.uncertain):
            if self._defaults_to(each) and not each.is_set_by(true_plant):
                deviations[index] = random.uniform(-1, 1)
                value = each.value(deviations[index])  # a factor is listed by its change from 1
                draws.values[each.name] = value if each.kind == "parameters" else value - 1
        plant = plant.variation.perturbed(deviations) if plant.variation.uncertain else plant
        if self.gain:
            plant, numbers = copy.copy(plant), [str(i + 1) for i in range(plant.actuator_count)]
            plant.gains = 1 + draws.roll("gain", self.gain, numbers)
        return replace(drawn, plant=plant)

    def _defaults_to(self, stated: Uncertain) -> bool:
        if stated.kind == "parameters":
            return stated.name not in self.parameters
        return stated.kind not in self.model_fields_set

    def _of_own_keys(self, nominal: Drawn, failed_wheels: Sequence[int], draws: Draws) -> Drawn:
        plant, start = nominal.plant.variation.dispersed(dict(self), nominal.start, draws)
        dealt: dict[int, int] = {}
        if self.fault_wheel:
            wheels = range(1, plant.actuation.wheel_count + 1)
            working = [wheel for wheel in wheels if wheel not in failed_wheels]
            dealt = dict(zip(working, draws.random.permutation(working).tolist(), strict=True))
        faults = []
        for number, fault in enumerate(nominal.faults, start=1):
            at = max(0.0, fault.at + float(draws.roll(f"fault_{number}_time", self.fault_time)[0]))
            faults.append(fault.replaced({"at": at, "wheel": dealt.get(fault.wheel, fault.wheel)}))
            if self.fault_wheel:
                draws.values[f"fault_{number}_wheel"] = faults[-1].wheel
        return Drawn(plant, start, faults, draws.values)
