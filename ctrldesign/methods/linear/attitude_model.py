"""A spacecraft's design model: attitude, rate and the lowest modes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg import block_diag

from ctrldesign.arrays import Array
from ctrldesign.evidence import Check
from ctrldesign.methods.base.method import Method
from ctrldesign.methods.linear.design_model import DesignModel, LoadModel, Reducing
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import RATE_ERROR, RIGID, TURN, WITHOUT_TURN
from ctrldesign.structures.modes import Modes
from ctrldesign.synthesis.linearised import Linearised, linearised, sensor_noise

_MODE_COUNTS = (0, 2, 4, 8, 16)
_MODAL_NOISE = 2  # times the force that a full torque puts on a mode


@dataclass(frozen=True)
class AttitudeModel(DesignModel):
    plant: SpacecraftPlant
    vibration: float = 0.0

    keys: ClassVar[Sequence[str]] = ("design_modes", "vibration")
    remedy: ClassVar[str] = "design_modes"
    measures_rates: ClassVar[bool] = True

    @classmethod
    def candidates(cls, plant: Plant, method: Method, given: Reducing) -> Iterator[DesignModel]:
        counts = _MODE_COUNTS[bool(given.vibration) :]
        vibration = 0.1 if given.vibration is None else given.vibration
        for count in counts if given.design_modes is None else [given.design_modes]:
            yield _on_modes(as_spacecraft(plant), method, count, vibration)

    @property
    def mode_frequencies(self) -> Array:
        return self.plant.vehicle.modes.frequencies

    @property
    def is_measured(self) -> bool:
        return len(self.projection) == RIGID

    @property
    def integrators(self) -> Array:
        """None: `Effort.excess` gives the attitude its braking curve."""
        return np.zeros((len(self.projection), 0))

    @property
    def named_states(self) -> Sequence[str]:
        return self.plant.deviations[:RIGID]

    @property
    def fastest(self) -> float:
        """It is less where a sudden torque meets less inertia than this model has."""
        kicks = [each.b[RATE_ERROR] for each in (self.whole, self.linear)]
        share = float(np.linalg.eigvals(np.linalg.solve(*kicks)).real.min())
        return share / self.method.sample_time

    @property
    def disturbance_sizes(self) -> Array:
        return self.plant.effort.sizes

    def disturbed_and_noisy(self, sizes: Array, frequency: float) -> tuple[Linearised, Array]:
        # Any lag on the rate would feed the modes that the design does not know.
        highest = self.mode_frequencies.max(initial=frequency)
        prompt = min(10 * highest, 10 / self.method.sample_time, 500 * frequency)
        rates = sensor_noise(self.linear, self.linear.e * sizes, prompt)[RATE_ERROR]
        return self.with_process_noise(sizes), np.append(rates / frequency, rates)

    def on_new_target(self, steady: Array, shapes_sensitivity: bool) -> Array:
        is_an_angle = np.arange(RIGID) < TURN.stop
        return np.where(is_an_angle, steady, 0.0)

    def with_process_noise(self, sizes: Array) -> Linearised:
        """With a force on each mode as well.

        An error in a mode's frequency acts as such a force. An observer that did not expect one
        would trust its model of the mode above the sensors, and fail on a small error.
        """
        whole, linear = self.whole, self.linear
        count = (len(linear.a) - RIGID) // 2
        modes, rates = RIGID + np.arange(count), RIGID + count + np.arange(count)
        bent = np.linalg.norm(linear.b[rates] * sizes, axis=1) / linear.a[rates, modes]
        forces = whole.a @ self.lift[:, modes] * bent * _MODAL_NOISE
        return whole._replace(e=np.hstack([whole.b * sizes, forces]))

    def _weights(self, states: Array, inputs: Array) -> tuple[Array, Array]:
        vehicle, axes = self.plant.vehicle, self.plant.vehicle.actuators.axes
        count = len(self.plant.effort.sizes)  # which refuses wheels that lie in one plane
        r = np.linalg.inv(axes @ np.linalg.solve(np.diag(inputs), axes.T))
        energy = self.vibration * states[count] / np.mean(np.diag(vehicle.inertia))
        modal = np.append(vehicle.modes.frequencies**2, np.ones(len(vehicle.modes)))
        return np.diag(np.append(states[:RIGID], energy * modal)), r

    def load_model(self) -> LoadModel:
        """It leaves the attitude out, whose kinematics are not linear in a large turn."""
        rates = without_turn(self.linear)
        return LoadModel(rates, rates.c, np.eye(RIGID)[RATE_ERROR], self.linear.c.T[WITHOUT_TURN])

    def approach_rate(self, gain: Array) -> float:
        ratio = np.linalg.solve(gain[:, RATE_ERROR], gain[:, TURN])
        return float(abs(np.linalg.eigvals(ratio)).max())

    def full_error(self, gain: Array) -> float:
        return float(1 / abs(gain[:, TURN] / self.plant.effort.sizes[:, None]).max())

    def unit_gain_scaling(self, frequency: float) -> tuple[Array, Array]:
        """The attitude alone is an output."""
        return np.eye(3, RIGID), self.plant.vehicle.inertia * frequency**2

    def error_checks(self, errors: Array) -> list[Check]:
        peak = float(np.linalg.norm(errors[:, TURN], 2, axis=(1, 2)).max())
        return [Check("Largest error of the design model", peak, "rad/(N m)")]


def _on_modes(plant: SpacecraftPlant, method: Method, count: int, vibration: float) -> DesignModel:
    """The lowest `count` modes that turn the hub. The others are frozen, and keep their inertia."""
    modes = plant.vehicle.modes
    basis, coupled = _coupled_first(modes)
    count = min(count, coupled)
    turn = block_diag(np.eye(RIGID), basis, basis)
    kept = np.r_[: RIGID + count, RIGID + len(modes) + np.arange(count)]
    lift, frozen = turn[:, kept], np.delete(turn, kept, axis=1)

    def reduce(whole: Linearised) -> Linearised:
        a, b, e, c = whole
        through = lift.T - lift.T @ a @ frozen @ np.linalg.solve(frozen.T @ a @ frozen, frozen.T)
        return Linearised(through @ a @ lift, through @ b, through @ e, c @ lift)

    description = "Designed on the rigid vehicle"
    if count:
        frequencies = ", ".join(f"{each:.4g}" for each in modes.frequencies @ basis[:, :count] ** 2)
        description = f"Designed with the modes at {frequencies} rad/s"
    description += f", and verified on all {len(modes)} modes." if modes else "."
    whole = linearised(plant)
    return AttitudeModel(plant, method, reduce, whole, lift.T, lift, description, None, vibration)


def _coupled_first(modes: Modes) -> tuple[Array, int]:
    """Modal coordinates, lowest first, and how many of them turn the hub.

    Like appendages share frequencies, and some mixtures of their modes leave the hub still.
    """
    coupled, idle = list[Array](), list[Array]()
    left = np.argsort(modes.frequencies)
    while left.size:
        alike = modes.frequencies[left] <= (1 + 1e-6) * modes.frequencies[left[0]]
        turn, sizes, _ = np.linalg.svd(modes.coupling[left[alike]])
        rank = int((sizes > 1e-6 * np.linalg.norm(modes.coupling)).sum())
        columns = list(turn.T @ np.eye(len(modes))[left[alike]])
        coupled, idle, left = coupled + columns[:rank], idle + columns[rank:], left[~alike]
    return np.reshape(coupled + idle, (len(modes), len(modes))).T, len(coupled)


def without_turn(linear: Linearised) -> Linearised:
    """The rates and the modes, on which the attitude has no effect."""
    a, b, e, c = linear
    kept = WITHOUT_TURN
    return Linearised(a[kept, kept], b[kept], e[kept], c[kept, kept])
