"""Other vehicles: within the stated uncertainty, and as a campaign draws them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.errors import SpecError
from ctrldesign.plants.aspects.variation import Variation
from ctrldesign.plants.draws import Draws
from ctrldesign.plants.spacecraft import uncertain_vehicle
from ctrldesign.plants.spacecraft.part import numbered

if TYPE_CHECKING:
    from ctrldesign.plants.spacecraft.plant import SpacecraftPlant


_TRIES = 1000  # at a physical inertia


class SpacecraftVariation(Variation):
    _plant: SpacecraftPlant

    @property
    def dispersible(self) -> set[str]:
        modal = {"frequencies", "damping"} if self._plant.vehicle.modes else set()
        stored = {"wheel_momentum"} if self._plant.wheel_count else set()
        dated = {"orbit_phase"} if self._plant.vehicle.ephemeris else set()
        always = {"inertia", "principal_axes", "alignment", "attitude", "rate"}
        return always | modal | stored | dated

    def can_vary(self) -> dict[str, Sequence[str]]:
        return uncertain_vehicle.names(self._plant.vehicle)

    def parameters_with(self, values: Mapping[str, Expr]) -> Expr:
        return self._plant.parameters_of(uncertain_vehicle.perturbed(self._plant.vehicle, values))

    def _with_values(self, values: Mapping[str, Expr]) -> SpacecraftPlant:
        found = uncertain_vehicle.perturbed(self._plant.vehicle, values)
        self._plant._jacobians  # noqa: B018  # built here, it is shared by every copy
        modes = found.modes
        modes = replace(modes, frequencies=flat(modes.frequencies), damping=np.array(modes.damping))
        return self._plant.with_numbers(
            replace(found, inertia=np.array(found.inertia), modes=modes)
        )

    def implicit(
        self, state: Expr, command: Expr, parameters: Expr, disturbance: Expr = 0
    ) -> tuple[Expr, Expr, Expr]:
        acceleration = ca.SX.sym("acceleration", 3)
        implicit = self._plant._assembly.motion.implicit
        return acceleration, *implicit(state, command, disturbance, parameters, acceleration)

    def dispersed(
        self, spreads: Mapping[str, Any], start: Array, draws: Draws
    ) -> tuple[SpacecraftPlant, Array]:
        return self._vehicle(spreads, draws), self._start(spreads, start, draws)

    def _vehicle(self, spreads: Mapping[str, Any], draws: Draws) -> SpacecraftPlant:
        plant, vehicle = self._plant, self._plant.vehicle
        moments, axes = np.linalg.eigh(vehicle.inertia)
        for _ in range(_TRIES):
            factors = 1 + draws.roll("inertia", spreads["inertia"], ["least", "middle", "greatest"])
            if _excess(moments * factors) <= max(_excess(moments), 0):
                break
        else:
            raise SpecError("no physical inertia lies within this spread. Check it.", "inertia")
        turn = np.eye(3)
        if spreads["principal_axes"]:
            turn = Rotation.from_rotvec(
                draws.roll("principal_axes", spreads["principal_axes"], "xyz")
            ).as_matrix()
        vehicle = vehicle.stretched(turn @ axes @ np.diag(np.sqrt(factors)) @ axes.T)
        numbers = numbered(len(vehicle.modes))
        frequencies, damping = (
            1 + draws.roll(key, spreads[key], numbers) for key in ("frequencies", "damping")
        )
        tilts = [
            draws.roll(f"alignment_{i + 1}", spreads["alignment"], "xyz")
            for i in range(plant.actuator_count)
        ]
        actuators = (
            vehicle.actuators.tilted(np.array(tilts)) if spreads["alignment"] else vehicle.actuators
        )
        if spreads["orbit_phase"] and vehicle.ephemeris:
            angles = draws.roll("orbit", math.pi, ["ascending_node", "argument_of_latitude"])
            vehicle = replace(vehicle, ephemeris=vehicle.ephemeris.moved(*angles.tolist()))
        return plant.with_vehicle(
            replace(vehicle.retuned(frequencies, damping), actuators=actuators)
        )

    def _start(self, spreads: Mapping[str, Any], start: Array, draws: Draws) -> Array:
        plant = self._plant
        keys = {"attitude": "xyz", "rate": "xyz", "wheel_momentum": numbered(plant.wheel_count)}
        nudge = np.concatenate(
            [draws.roll(f"initial_{key}", spreads[key], labels) for key, labels in keys.items()]
        )
        if not nudge.any():
            return start
        start = flat(
            plant.displaced(
                ca.DM(start), ca.DM(np.pad(nudge, (0, len(plant.deviations) - len(nudge))))
            )
        )
        capacity = plant.vehicle.actuators.max_momentum
        start[plant.wheels] = np.clip(start[plant.wheels], -capacity, capacity)
        return start


def _excess(moments: Array) -> float:
    """By what share the greatest moment exceeds the sum of the others."""
    return float(2 * moments.max() / moments.sum() - 1)
