"""The plant's part of the linearised sample, without what no loop can change."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np
from scipy.linalg import block_diag, null_space

from ctrldesign.analysis.case_sample import CaseSample
from ctrldesign.analysis.rest_point import RestPoint
from ctrldesign.arrays import Array
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import in_deviations
from ctrldesign.simulation.sample import Carried
from ctrldesign.synthesis.detours import Detours
from ctrldesign.synthesis.hidden_modes import HiddenMode, unreachable_modes
from ctrldesign.synthesis.realisation import state_scales

GROWTH = 1e-9  # in a sample: less is what rounding gives to a pole on the unit circle
ON_THE_CIRCLE = 1e-7
_NAMED = 3
_ROUNDING = 1e-13  # in an orthonormal basis


class RestingPlant:
    """The true plant about a point, without what conservation fixes or no actuator moves.

    `a` and `b` are sampled. `down` and `up` lead from the point's motion to this state and back.
    """

    def __init__(self, point: RestPoint) -> None:
        self.point, self.plant, self.sample_time = point, point.plant, point.sample.sample_time
        plant, condition = point.plant, point.sample.condition
        others = np.ones(len(plant.inputs) - plant.actuator_count)
        strength = np.append(condition.gain * condition.strength, others)
        self.strength = np.where(plant.actuation.commanded, strength, 0.0)
        self.unconserved = down, up = unconserved(point.sample, point.carried)
        transition, effect = point.drive
        padding = np.eye(len(plant.deviations), len(up))
        self.tracked_motion = plant.targets.tracked_rows(point.state) @ padding
        change, effect = down @ transition @ up - np.eye(len(down)), down @ effect
        tracked = self.tracked_motion @ up
        shown = np.vstack([tracked, _null_motion(point.sample, up)])
        units = state_scales(change, effect * plant.input_scale, shown)
        change, effect = change * units / units[:, None], effect / units[:, None]
        self._scaled = change, tracked * units, padding @ up * units
        self.fixed = unreachable_modes(
            change, effect * plant.input_scale, lambda pole: abs(1 + pole) > 0.5
        )
        lasting = [each.rows for each in self.fixed if abs(1 + each.pole) > 1 - GROWTH]
        rows = np.vstack([np.zeros((0, len(down))), *lasting])
        basis = np.eye(len(down))
        if lasting:
            basis = null_space(np.vstack([rows.real, rows.imag]), 1e-6)
            # Balancing can give a hidden state so small a unit that rounding here would outweigh the rest.
            basis[abs(basis) < _ROUNDING] = 0
        self.leaves_out_motion = bool(lasting)
        self.down, self.up = basis.T / units @ down, up * units @ basis
        self.a, self.b = np.eye(basis.shape[1]) + basis.T @ change @ basis, basis.T @ effect
        self.tracked, self.deviations = self.tracked_motion @ self.up, padding @ self.up
        self.measured = point.sample.reading(point.state)[1]
        self.c = self.measured @ self.deviations
        self._early_parts: dict[float, Array] = {}
        free_turn = plant.targets.free_turn
        self.roll = None if free_turn is None else free_turn @ self.deviations

    @property
    def growing(self) -> list[complex]:
        """The multipliers of the modes that grow, and that no actuator moves."""
        return [1 + each.pole for each in self.fixed if abs(1 + each.pole) > 1 + GROWTH]

    @cached_property
    def notes(self) -> list[str]:
        change, tracked, up = self._scaled
        still = [each for each in self.fixed if abs(each.pole) < ON_THE_CIRCLE]
        hidden = sum(len(each.rows) for each in still)
        moved = min(self._moved_by_detours(), hidden) if still else 0
        if moved:
            others = [each for each in self.fixed if abs(each.pole) >= ON_THE_CIRCLE]
            lead = "Only a detour moves"
            if moved < hidden:
                lead += f" {moved}, and nothing the rest, of the {hidden} directions of"
            notes = self._named(still, up, lead)
        else:
            others, notes = self.fixed, []
        lead = "No working actuator can move"
        if self.plant.formula_names and not self.plant.stepping.linear_enough:
            lead += ", to first order,"
        notes += self._named(others, up, lead)
        if self.plant.actuation.wheel_count:
            return notes
        # Balancing gives a state that no input moves a tiny unit, which would hide its output.
        tracked = tracked / (np.linalg.norm(tracked, axis=1, keepdims=True) + 1e-300)
        unseen = unreachable_modes(change.T, tracked.T, lambda pole: abs(pole) < ON_THE_CIRCLE)
        return notes + self._named(unseen, up, "No tracked output shows")

    def _moved_by_detours(self) -> int:
        """How many directions the working actuators can move, though not to first order."""
        plant, point = self.plant, self.point
        if float(plant.actuation.detour_time(ca.SX(point.sample.holding.health))):
            return len(plant.deviations)
        if plant.stepping.linear_enough:
            return 0
        detours = Detours(plant, point.state, point.trim, np.sign(self.strength), self.sample_time)
        return len(detours.directions)

    def pushed(self, forces: Array) -> Array:
        """The sampled input matrix of held forces, given on the plant's deviations."""
        a, _ = self.continuous
        padded = np.eye(len(a), len(forces)) @ forces
        return self.down @ self.plant.stepping.discretised(a, padded, self.sample_time)[1]

    def early_part(self, fraction: float) -> Array:
        """The part of `b` that comes from this fraction at the start of the sample."""
        if fraction not in self._early_parts:
            remainder = (1 - fraction) * self.sample_time
            _, late = self.plant.stepping.discretised(*self.continuous, remainder)
            self._early_parts[fraction] = self.b - self.down @ late
        return self._early_parts[fraction]

    @cached_property
    def continuous(self) -> tuple[Array, Array]:
        """A and B of the point's motion, before it is sampled."""
        a, b = self.plant.actuation.with_lag(*self.point.jacobians[:2])
        return a, b * self.strength

    def _named(self, modes: list[HiddenMode], up: Array, lead: str) -> list[str]:
        found = []
        for mode in sorted(modes, key=lambda each: -abs(1 + each.pole)):
            pole = complex(np.log(1 + mode.pole)) / self.sample_time
            shares = np.linalg.norm(
                mode.rows @ (up / (np.linalg.norm(up, axis=0) + 1e-300)).T, axis=0
            )
            names = [
                self.plant.deviations[i]
                for i in np.argsort(-shares)
                if shares[i] > 0.3 * shares.max()
            ]
            names = [name for name in names if not name.startswith("wheel_momentum")][:4]
            if names and pole.imag >= -1e-7 * abs(pole):
                at = f"{pole.real + 0:.3g}"
                if abs(mode.pole) < GROWTH:
                    at = "0"
                elif pole.imag > 1e-7 * abs(pole):
                    at += f" ± {pole.imag:.3g}j"
                grows = abs(1 + mode.pole) > 1 + GROWTH
                counted = "It grows." if grows else "The loop's figures leave it out."
                found.append(f"{lead} the hidden mode at {at}, in {', '.join(names)}. {counted}")
        if len(found) > _NAMED:
            found[_NAMED:] = [f"{lead} {len(found) - _NAMED} more modes."]
        return found


def _null_motion(sample: CaseSample, up: Array) -> Array:
    """The spare momentum, if it is steered. Shown by no row, balancing would make it look hidden."""
    step = sample.functions.step
    if step.method.unloading(step.plant) is None:
        return up[:0]
    plant = as_spacecraft(sample.plant)
    wheels = up[in_deviations(plant.wheels)]
    spare = null_space(plant.vehicle.actuators.axes).T @ wheels
    return spare / (sample.sample_time * plant.vehicle.actuators.max_torque.max())


def unconserved(sample: CaseSample, carried: Carried) -> tuple[Array, Array]:
    """A projection and a lift of the motion. A load that reads the wheels' momenta keeps them in."""
    equilibria, holding = sample.plant.equilibria, sample.holding
    down: Array
    up: Array
    if holding.load.reads(equilibria.storage):
        down = up = np.eye(len(sample.plant.deviations))
    else:
        step = sample.functions.step
        keep_spare = step.law.regulates_momentum or step.method.unloading(step.plant) is not None
        down, up = equilibria.conserved(carried.state, holding.health, keep_spare)
    lagging = np.eye(len(carried.actuator_output))
    return block_diag(down, lagging), block_diag(up, lagging)
