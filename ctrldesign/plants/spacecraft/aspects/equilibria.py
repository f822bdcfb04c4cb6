"""Rest at an attitude, and what the wheels hold there."""

from __future__ import annotations

from typing import TYPE_CHECKING

import casadi as ca
import numpy as np
import scipy
from scipy.linalg import eig, null_space
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.plants.aspects.equilibria import Equilibria
from ctrldesign.plants.faults import Condition
from ctrldesign.plants.spacecraft.allocation import allocate, momenta_at_rest
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE, in_deviations
from ctrldesign.recent import Recent
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.jacobians import Jacobians

if TYPE_CHECKING:
    from ctrldesign.plants.spacecraft.plant import SpacecraftPlant

_ROUNDING = 1e-12  # of a state, in a second
_MOSTLY = 0.3  # the modes' part in a pole, below which it is a nutation or a libration
_TURNING = 0.01  # of a wheel's torque, for one sample: the momentum of one that just turns
_SAMPLES_TO_STOP = 3  # by its own friction
_momentum_jacobians = Recent[Jacobians](8)


class SpacecraftEquilibria(Equilibria):
    _plant: SpacecraftPlant

    def rest_after(self, start: Array, target: Array, health: Array) -> Array:
        plant = self._plant
        state = plant.rest_at(target)
        if plant.wheel_count:
            total = Rotation.from_quat(start[ATTITUDE]).apply(plant.momentum_of(start))
            state[plant.wheels] = momenta_at_rest(
                plant.vehicle, total, target, start[plant.wheels], health, plant.bias_momentum
            )
        return state

    def flexible_modes(self, jacobian: Array) -> dict[str, complex]:
        """Each pole is named after the cantilever mode that takes the greatest part in it."""
        plant, names = self._plant, self._plant.vehicle.modes.names
        if not names:
            return {}
        poles, left, right = eig(jacobian, left=True)
        parts = abs(left * right)[:, poles.imag > 0]
        modal = parts[in_deviations(plant.modal)] + parts[in_deviations(plant.modal_rates)]
        shares = modal / (parts.sum(axis=0) + 1e-300)
        flexible = shares.sum(axis=0) > _MOSTLY
        modes, chosen = scipy.optimize.linear_sum_assignment(shares[:, flexible], maximize=True)
        ringing = poles[poles.imag > 0][flexible]
        labels = [
            f"{name} ({i + 1})" if names.count(name) > 1 else name for i, name in enumerate(names)
        ]
        return {labels[i]: complex(ringing[j]) for i, j in zip(modes, chosen, strict=True)}

    def after_seizing(self, state: Array, condition: Condition) -> Array:
        plant, state = self._plant, state.copy()
        passed_on = np.where(condition.slowing[: plant.wheel_count] > 0, state[plant.wheels], 0.0)
        state[plant.wheels] -= passed_on
        stored = plant.vehicle.actuators.wheel_axes @ passed_on
        state[RATE] += np.linalg.solve(plant.vehicle.inertia, stored)
        return state

    def up_to_symmetry(self, state: Array, target: Array) -> Array:
        """In an empty sky, every attitude is like every other."""
        if self._plant.feels_outside_torque or self._plant.limits.cones:
            return super().up_to_symmetry(state, target)
        return state[ATTITUDE.stop :]

    def guess_at_rest(
        self, start: Array, target: Array, condition: Condition, sample_time: float
    ) -> Array:
        """A wheel with friction turns, however slowly."""
        plant, wheels = self._plant, self._plant.vehicle.actuators
        state = self.rest_after(self.after_seizing(start, condition), target, condition.strength)
        if wheels.has_friction:
            torque = _TURNING * wheels.max_torque + _SAMPLES_TO_STOP * wheels.coulomb_friction
            least = np.minimum(torque * sample_time, wheels.max_momentum / 2)
            stands = (abs(state[plant.wheels]) < least) & (condition.strength > 0)
            state[plant.wheels] = np.where(stands, least, state[plant.wheels])
        return state

    @property
    def storage(self) -> slice:
        return self._plant.wheels

    @property
    def timed(self) -> list[str]:
        parts = self._plant._assembly.timed_parts
        return [signal.channel.name for part in parts for signal in part.states]

    def unsettled(self, state: Array) -> list[str]:
        """The states of parts that do not stay at their values of rest, such as a rotor's spin-up."""
        plant, assembly = self._plant, self._plant._assembly
        parts = [part for part in assembly.parts if part.states and part is not assembly.steering]
        if not parts:
            return []
        change = abs(flat(plant.derivative(ca.DM(state), plant.rest_input)))
        moves = change > _ROUNDING * (1 + abs(state))
        return [
            signal.channel.name
            for part in parts
            for signal in part.states
            if part in assembly.timed_parts or moves[assembly.states.of(signal.channel.name)].any()
        ]

    @property
    def held_in_plans(self) -> list[str]:
        parts = self._plant._assembly.reacting_parts
        return [signal.channel.name for part in parts for signal in part.states]

    def conserved(self, state: Array, health: Array, keep_spare: bool) -> tuple[Array, Array]:
        """The total momentum fixes the wheels' momenta, but for the spare mixtures that cancel."""
        plant, whole = self._plant, np.eye(len(self._plant.deviations))
        if not plant.wheel_count:
            return whole, whole
        of_total = _momentum_jacobians.get(plant.dynamics, self._momentum_jacobian)
        (jacobian,) = of_total(state, plant.parameters, 0.0)
        place = in_deviations(plant.wheels)
        wheels, others = whole[:, place][:, health > 0], np.delete(whole, place, axis=1)
        spare = wheels @ null_space(jacobian @ wheels, 1e-6) if keep_spare else wheels[:, :0]
        stored = wheels @ np.linalg.pinv(jacobian @ wheels, 1e-6) @ jacobian @ others
        return np.hstack([others, spare]).T, np.hstack([others - stored, spare])

    def _momentum_jacobian(self) -> Jacobians:
        """Of the total in the reference frame, in the deviations from a state."""
        plant = self._plant
        state, parameters = ca.SX.sym("x", len(plant.states)), ca.SX.sym("p", len(plant.parameters))
        deviation = ca.SX.sym("deviation", len(plant.deviations))
        moved = plant.displaced(state, deviation)
        total = rotations.matrix(moved[ATTITUDE]) @ plant.momentum(moved, parameters)
        return Jacobians([state, parameters, deviation], total, [deviation])

    def holding(self, reference: Expr, state: Expr, health: Expr) -> tuple[Expr, Expr]:
        """In orbit, the stored momentum must be turned with the frame, and gravity resisted."""
        model, vehicle = self._plant.model, self._plant.vehicle
        reference = ca.vertcat(reference[: model.wheels.start], state[model.wheels, 0])
        drift = model.derivative(reference, model.rest_input)[RATE]
        return reference, allocate(vehicle, -vehicle.inertia @ drift, health)
