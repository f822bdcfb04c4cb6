"""The linear models on which the linear methods are designed and verified.

Their input is the effort: the body torque of a spacecraft, and the inputs of any other plant.
A spacecraft's states are attitude, rate and modes. The law cancels what the wheels' momenta do.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ctrldesign.arrays import Array
from ctrldesign.controllers.law import Method
from ctrldesign.controllers.weights import Weights, quadratic_cost
from ctrldesign.errors import DesignError, SpecError
from ctrldesign.evidence import Evidence
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft import SpacecraftPlant
from ctrldesign.plants.vector_plant import VectorPlant
from ctrldesign.structures.modes import Modes
from ctrldesign.synthesis.discrete import cost_to_go, held, riccati_step
from ctrldesign.synthesis.reach import input_scale
from ctrldesign.synthesis.reduction import reduced

RIGID = 6  # a spacecraft's attitude and rate
_STIRRING = 2  # times the force that a full torque puts on a mode
_HORIZON = 2**24  # samples: long enough for any loop to count as settled


class Linearised(NamedTuple):
    """x' = A x + B effort + E w, y = C x."""

    a: Array
    b: Array
    e: Array
    c: Array

    def sampled(self, sample_time: float) -> Linearised:
        a, both = held(self.a, np.hstack([self.b, self.e]), sample_time)
        return Linearised(a, both[:, : len(self.b.T)], both[:, len(self.b.T) :], self.c)

    def gain_near(self, frequency: float, inputs: Array) -> Array:
        """The size of each entry of C inv(s I - A) `inputs`, off the axis, where nothing rings."""
        point = frequency * np.exp(1j * np.pi / 3)
        return abs(self.c @ np.linalg.solve(point * np.eye(len(self.a)) - self.a, inputs))


def linearised(plant: Plant) -> Linearised:
    """The whole plant, about its rest point."""
    a, b, e, c = plant.jacobians()
    if not isinstance(plant, SpacecraftPlant):
        return Linearised(a, b, e, c)
    kept = np.r_[:RIGID, RIGID + plant.wheel_count : len(a)]
    return Linearised(a[np.ix_(kept, kept)], e[kept], e[kept], np.eye(RIGID, len(kept)))


def effort_sizes(plant: Plant) -> Array:
    """What counts as a full effort: on a spacecraft, the torque to be had about each axis."""
    if isinstance(plant, VectorPlant):
        return input_scale(plant)
    assert isinstance(plant, SpacecraftPlant)
    actuators = plant.vehicle.actuators
    authority = actuators.axes * actuators.max_torque
    if np.linalg.matrix_rank(authority, rtol=1e-4) < 3:
        raise DesignError(
            'the wheels lie in one plane, and a linear law needs all three axes. Use "nmpc".'
        )
    return 1 / abs(np.linalg.pinv(authority)).max(axis=0)


@dataclass(frozen=True)
class Cost:
    """x' Q x + effort' R effort, on the design model and on the whole plant."""

    q: Array
    r: Array
    whole_q: Array
    evidence: Evidence


@dataclass(frozen=True)
class DesignModel:
    """The plant at the order that is designed on. `reduce` brings a variation of it there too."""

    plant: Plant
    method: Method
    reduce: Callable[[Linearised], Linearised]
    whole: Linearised
    projection: Array  # from the whole plant's state
    lift: Array
    description: str
    error_bound: float | None = None
    vibration: float = 0.0

    @property
    def linear(self) -> Linearised:
        return self.reduce(self.whole)

    @property
    def sampled(self) -> Linearised:
        return self.linear.sampled(self.method.sample_time)

    @property
    def fastest(self) -> float:
        """1 / sample_time, less where a sudden torque meets less inertia than this model has."""
        share = 1.0
        if isinstance(self.plant, SpacecraftPlant):
            kicks = [each.b[3:RIGID] for each in (self.whole, self.linear)]
            share = float(np.linalg.eigvals(np.linalg.solve(*kicks)).real.min())
        return share / self.method.sample_time

    def stirred(self, sizes: Array) -> Linearised:
        """The whole plant, with E made of full efforts of these `sizes` and a force on each mode.

        An error in a mode's frequency acts as such a force. An observer that did not expect one
        would trust its model of the mode above the sensors, and fail on a small error.
        """
        whole, linear = self.whole, self.linear
        count = (len(linear.a) - RIGID) // 2 * isinstance(self.plant, SpacecraftPlant)
        modes, rates = RIGID + np.arange(count), RIGID + count + np.arange(count)
        bent = np.linalg.norm(linear.b[rates] * sizes, axis=1) / linear.a[rates, modes]
        forces = whole.a @ self.lift[:, modes] * bent * _STIRRING
        return whole._replace(e=np.hstack([whole.b * sizes, forces]))

    def cost(self, weights: Weights | None) -> Cost:
        plant, given = self.plant, quadratic_cost(self.plant, self.method, weights)
        states, r = given.numbers["state_weights"], np.diag(given.numbers["input_weights"])
        if isinstance(plant, SpacecraftPlant):
            vehicle, count = plant.vehicle, plant.actuator_count
            axes = vehicle.actuators.axes
            effort_sizes(plant)  # refuses wheels that lie in one plane
            r = np.linalg.inv(axes @ np.linalg.solve(r[:count, :count], axes.T))
            energy = self.vibration * states[3] / np.mean(np.diag(vehicle.inertia))
            modal = np.append(vehicle.modes.frequencies**2, np.ones(len(vehicle.modes)))
            states = np.append(states[:RIGID], energy * modal)
        q = self.lift.T @ (states[:, None] * self.lift)
        return Cost(q, r, np.diag(states), given.evidence)

    def regulator(self, cost: Cost) -> Array:
        """K of effort = -K x that minimises the cost, summed over the samples."""
        a, b, _, _ = self.sampled
        with np.errstate(all="ignore"):
            try:
                to_go = cost_to_go(a, b, cost.q, cost.r, _HORIZON)
                gain = riccati_step(a, b, cost.q, cost.r, to_go)[1]
            except np.linalg.LinAlgError:
                gain = np.array(np.nan)
        if not np.isfinite(gain).all():
            pole = max(np.linalg.eigvals(self.linear.a), key=np.real)
            raise DesignError(
                f"a growing mode is beyond the inputs' reach or has no weight (the fastest is at "
                f"{pole:.4g}). Add an actuator, weight its states, or shorten sample_time."
            )
        return gain

    def crossover(self, gain: Array) -> float:
        """About the frequency at which the loop of this gain falls to 1, as K B / s does."""
        fastest = abs(np.linalg.eigvals(gain @ self.linear.b)).max()
        return float(np.clip(fastest * self.method.sample_time, 1e-6, 1) / self.method.sample_time)


def on_modes(plant: SpacecraftPlant, method: Method, count: int, vibration: float) -> DesignModel:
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
    return DesignModel(plant, method, reduce, whole, lift.T, lift, description, None, vibration)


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


def of_order(
    plant: Plant, method: Method, order: int, reduction: Literal["balanced", "modal"]
) -> DesignModel:
    """At most `order` states. Every unstable or undamped pole is among them."""
    whole = linearised(plant)
    try:
        found = reduced(whole.a, whole.b, whole.c, order, reduction)
    except SpecError as error:
        raise DesignError(error.complaints[0].cause) from None
    down, up = found.projection, found.lift

    def reduce(each: Linearised) -> Linearised:
        return Linearised(down @ each.a @ up, down @ each.b, down @ each.e, each.c @ up)

    description = "Designed on the linearisation at the operating point"
    if len(down) < len(up):
        description += (
            f", cut to {len(down)} states by {reduction} reduction, and verified on all {len(up)}"
        )
    return DesignModel(plant, method, reduce, whole, down, up, description + ".", found.error_bound)
