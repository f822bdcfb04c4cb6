"""A campaign's random draws. Each is uniform within plus or minus the value that the spec gives."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated

import casadi as ca
import numpy as np
from pydantic import Field, StrictInt
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array, flat
from ctrldesign.errors import SpecError
from ctrldesign.plants.conditions import TruePlant
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.plants.uncertainty import Spread, Uncertain
from ctrldesign.simulation.faults import Fault
from ctrldesign.spec import limits
from ctrldesign.spec.quantities import Count, Flag, Instant, Unit, Weight
from ctrldesign.spec.settings import Settings, require_known

_Angle = Annotated[float, Unit("rad", least=0, most=np.pi)]
_TRIES = 1000
_NO_SPREAD = ("runs", "seed", "keep_histories")


@dataclass(frozen=True)
class Drawn:
    """The true plant, its start and its faults in one run, and the draws that made them, in SI."""

    plant: Plant
    start: Array
    faults: Sequence[Fault]
    values: dict[str, float] = field(default_factory=dict)


class Dispersion(Settings):
    """Makes a scenario a campaign. Each draw is uniform within plus or minus its value.

    What `plant.uncertainty` states is drawn from its range there, unless a key here replaces it.
    """

    runs: Annotated[Count, Field(le=limits.RUNS)]
    """How many runs, for each controller and each set of failed wheels."""
    seed: Annotated[StrictInt, Field(ge=0, lt=2**63)] = 0
    """Each run's own seed derives from this."""
    inertia: Spread = 0.0
    """On each principal moment, as in "10 %". A set that no body could have is drawn again."""
    principal_axes: _Angle = 0.0
    """On the principal axes' turn about each body axis."""
    frequencies: Spread = 0.0
    """On each mode's frequency."""
    damping: Annotated[float, Unit(least=0, most=1)] = 0.0
    """On each mode's damping ratio."""
    gain: Spread = 0.0
    """On what each wheel, torquer or input gives of its command."""
    alignment: _Angle = 0.0
    """On each actuator's tilt about each body axis."""
    attitude: _Angle = 0.0
    """On the start's turn about each body axis."""
    rate: Annotated[float, Unit("rad/s", least=0)] = 0.0
    """On the initial rate about each axis."""
    wheel_momentum: Annotated[float, Unit("N m s", least=0)] = 0.0
    """On each wheel's initial momentum, within its capacity."""
    fault_time: Instant = 0.0
    """On the time of each fault."""
    fault_wheel: Flag = False
    """Deals the faults to other wheels at random, among those that work at the start."""
    parameters: dict[str, Spread] = {}
    """For a plant that is no spacecraft: a share of each named parameter."""
    state: dict[str, Weight] = {}
    """Likewise: an amount on each named state's start."""
    keep_histories: Flag = False
    """Writes every run's history, and not only the nominal's and the worst ones'."""

    def check(self, plant: Plant, faults: Sequence[Fault]) -> None:
        has = plant.dispersible | {"gain"} | ({"fault_time", "fault_wheel"} if faults else set())
        spreads = [key for key, value in self if value and key not in _NO_SPREAD]
        for key in spreads:
            if key not in has:
                raise SpecError("this plant and scenario have nothing of the kind. Remove it.", key)
        require_known(self.parameters, list(plant.named_parameters), "parameter", "parameters")
        require_known(self.state, plant.states, "state", "state")
        for name in self.parameters:
            if not plant.named_parameters[name]:
                raise SpecError("a share of zero is zero. Remove this.", "parameters", name)
        if not (plant.sensors or spreads or any(map(self._defaults_to, plant.uncertain))):
            raise SpecError('every run would be the same. Add a spread, as in inertia = "10 %".')

    def draw(
        self,
        nominal: Drawn,
        failed_wheels: Sequence[int],
        random: np.random.Generator,
        pinned: Sequence[str] = (),
    ) -> Drawn:
        """The `pinned` parameters take no draw from the plant's uncertainty."""
        draws = _Draws(random)
        drawn = self._of_own_keys(nominal, failed_wheels, draws)
        plant, deviations = drawn.plant, drawn.plant.own_deviations
        for index, each in enumerate(plant.uncertain):
            if self._defaults_to(each) and each.name not in pinned:
                deviations[index] = random.uniform(-1, 1)
                draws.values[each.name] = each.value(deviations[index]) - (
                    each.kind != "parameters"
                )
        plant = plant.perturbed(deviations) if plant.uncertain else plant
        if self.gain:
            plant, numbers = copy.copy(plant), [str(i + 1) for i in range(plant.actuator_count)]
            plant.gains = 1 + draws.roll("gain", self.gain, numbers)
        return replace(drawn, plant=plant)

    def _defaults_to(self, stated: Uncertain) -> bool:
        if stated.kind == "parameters":
            return stated.name not in self.parameters
        return stated.kind not in self.model_fields_set

    def _of_own_keys(self, nominal: Drawn, failed_wheels: Sequence[int], draws: _Draws) -> Drawn:
        plant = nominal.plant
        if "parameters" in plant.dispersible:
            values = plant.named_parameters
            for name, spread in self.parameters.items():
                values[name] *= 1 + draws.roll(name, spread)[0]
            nudges = [
                draws.roll(f"initial_{name}", self.state.get(name, 0))[0] for name in plant.states
            ]
            return Drawn(
                plant.varied(TruePlant(parameters=values)), nominal.start + nudges, [], draws.values
            )
        plant = as_spacecraft(plant)
        varied = self._vehicle(plant, draws)
        start = self._start(plant, nominal.start, draws)
        working = [wheel for wheel in range(1, plant.wheel_count + 1) if wheel not in failed_wheels]
        dealt = (
            dict(zip(working, draws.random.permutation(working).tolist(), strict=True))
            if self.fault_wheel
            else {}
        )
        faults = []
        for number, fault in enumerate(nominal.faults, start=1):
            at = max(0.0, fault.at + float(draws.roll(f"fault_{number}_time", self.fault_time)[0]))
            faults.append(
                fault.model_copy(update={"at": at, "wheel": dealt.get(fault.wheel, fault.wheel)})
            )
            if self.fault_wheel:
                draws.values[f"fault_{number}_wheel"] = faults[-1].wheel
        return Drawn(varied, start, faults, draws.values)

    def _vehicle(self, plant: SpacecraftPlant, draws: _Draws) -> SpacecraftPlant:
        vehicle = plant.vehicle
        moments, axes = np.linalg.eigh(vehicle.inertia)
        for _ in range(_TRIES):
            factors = 1 + draws.roll("inertia", self.inertia, ["least", "middle", "greatest"])
            if _excess(moments * factors) <= max(_excess(moments), 0):
                break
        else:
            raise SpecError("no physical inertia lies within this spread. Check it.", "inertia")
        turn = np.eye(3)
        if self.principal_axes:
            turn = Rotation.from_rotvec(
                draws.roll("principal_axes", self.principal_axes, "xyz")
            ).as_matrix()
        vehicle = vehicle.stretched(turn @ axes @ np.diag(np.sqrt(factors)) @ axes.T)
        numbers = [str(number + 1) for number in range(len(vehicle.modes))]
        frequencies, damping = (
            1 + draws.roll(key, getattr(self, key), numbers) for key in ("frequencies", "damping")
        )
        tilts = [
            draws.roll(f"alignment_{i + 1}", self.alignment, "xyz")
            for i in range(plant.actuator_count)
        ]
        actuators = (
            vehicle.actuators.tilted(np.array(tilts)) if self.alignment else vehicle.actuators
        )
        return plant.with_vehicle(
            replace(vehicle.retuned(frequencies, damping), actuators=actuators)
        )

    def _start(self, plant: SpacecraftPlant, start: Array, draws: _Draws) -> Array:
        numbers = [str(number + 1) for number in range(plant.wheel_count)]
        spreads = [("attitude", "xyz"), ("rate", "xyz"), ("wheel_momentum", numbers)]
        nudge = np.concatenate(
            [draws.roll(f"initial_{key}", getattr(self, key), labels) for key, labels in spreads]
        )
        if not nudge.any():
            return start
        start = flat(
            plant.displaced(ca.DM(start), ca.DM(np.pad(nudge, (0, len(start) - 1 - len(nudge)))))
        )
        capacity = plant.vehicle.actuators.max_momentum
        start[plant.wheels] = np.clip(start[plant.wheels], -capacity, capacity)
        return start


def _excess(moments: Array) -> float:
    """By what share the greatest moment exceeds the sum of the others."""
    return float(2 * moments.max() / moments.sum() - 1)


class _Draws:
    def __init__(self, random: np.random.Generator) -> None:
        self.random = random
        self.values: dict[str, float] = {}

    def roll(self, name: str, spread: float, labels: Sequence[str] = ("",)) -> Array:
        if not spread:
            return np.zeros(len(labels))
        rolled = self.random.uniform(-spread, spread, len(labels))
        for label, value in zip(labels, rolled.tolist(), strict=True):
            self.values[f"{name}_{label}" if label else name] = value
        return rolled
