"""The linear model on which a linear method is designed. Its input is the plant's effort."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from scipy.linalg import null_space

from ctrldesign.arrays import Array
from ctrldesign.errors import DesignError, SpecError
from ctrldesign.evidence import Check, Evidence
from ctrldesign.methods.base.method import LoopSignals, Method, Norm
from ctrldesign.methods.base.weights import Weights, as_matrix, quadratic_cost
from ctrldesign.plants.plant import Plant
from ctrldesign.synthesis.discrete import regulator
from ctrldesign.synthesis.linearised import Linearised, linearised, sensor_noise
from ctrldesign.synthesis.realisation import square_root
from ctrldesign.synthesis.reduction import reduced

_ORDERS = (20, 40, 80)


@dataclass(frozen=True)
class Reducing:
    """A controller's keys that say how its design model is made smaller."""

    order: int | None
    reduction: Literal["balanced", "modal"]
    design_modes: int | None
    vibration: float | None


class LoadModel(NamedTuple):
    linear: Linearised
    tracked: Array  # the rows on its state that should have no steady error
    from_output: Array  # its outputs, from those of the whole plant
    from_error: Array  # its state, from the law's error


@dataclass(frozen=True)
class Cost:
    """x' Q x + effort' R effort, on the design model and on the whole plant."""

    q: Array
    r: Array
    whole_q: Array
    bandwidth: float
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

    keys: ClassVar[Sequence[str]] = ("order",)  # those that only this kind of model takes
    remedy: ClassVar[str] = "order and weights"
    measures_rates: ClassVar[bool] = False  # if so, a law that acts sooner feeds the modes less

    @classmethod
    def candidates(cls, plant: Plant, method: Method, given: Reducing) -> Iterator[DesignModel]:
        """The models to try, smallest first."""
        poles = plant.stepping.poles(plant.jacobians()[0])
        lasting = int((poles.real > -1e-7 * abs(poles).max()).sum())
        for order in [given.order] if given.order else [max(each, lasting) for each in _ORDERS]:
            yield _of_order(plant, method, order, given.reduction)

    @property
    def mode_frequencies(self) -> Array:
        """Of the plant's flexible modes, where it knows them as such."""
        return np.zeros(0)

    @property
    def is_measured(self) -> bool:
        """Whether the outputs give this model's state."""
        return self.plant.sensing.state_is_measured

    @property
    def integrators(self) -> Array:
        """An orthonormal basis of the states that a gain should put on a braking curve."""
        return null_space(self.linear.a, 1e-12)

    @property
    def named_states(self) -> Sequence[str]:
        """The names of this model's leading states, as far as they are the plant's own."""
        return self.plant.deviations if len(self.projection) == len(self.lift) else []

    @property
    def full_efforts(self) -> dict[str, float]:
        return dict(zip(self.plant.effort.labels, self.plant.effort.sizes, strict=True))

    @property
    def linear(self) -> Linearised:
        return self.reduce(self.whole)

    @property
    def sampled(self) -> Linearised:
        return self.linear.sampled(self.plant, self.method.sample_time)

    @property
    def fastest(self) -> float:
        """The highest rate at which a sampled law can act."""
        return 1 / self.method.sample_time

    def with_process_noise(self, sizes: Array) -> Linearised:
        """The whole plant, with E made of full efforts of these `sizes`."""
        return self.whole._replace(e=self.whole.b * sizes)

    @property
    def disturbance_sizes(self) -> Array | float:
        """What counts as a full disturbance, in the units of E."""
        return 1.0

    def disturbed_and_noisy(self, sizes: Array, frequency: float) -> tuple[Linearised, Array]:
        """The whole plant with disturbances of these sizes, and the outputs' noise that puts an
        observer's poles near `frequency`."""
        noise = sensor_noise(self.linear, self.linear.e * sizes, frequency)
        return self.whole._replace(e=self.whole.e * sizes), noise

    def on_new_target(self, steady: Array, shapes_sensitivity: bool) -> Array:
        """How a controller's state moves with a jump of the error, given its steady response."""
        moved = steady @ self.whole.c
        return np.zeros_like(moved) if shapes_sensitivity else moved

    def cost(self, weights: Weights | None) -> Cost:
        given = quadratic_cost(self.plant, self.method, weights)
        states, r = self._weights(given.numbers["state_weights"], given.numbers["input_weights"])
        return Cost(
            self.lift.T @ states @ self.lift,
            r,
            states,
            float(given.numbers["bandwidth"]),
            given.evidence,
        )

    def _weights(self, states: Array, inputs: Array) -> tuple[Array, Array]:
        """The plant's weights as those on the whole model's states, and R on the effort."""
        return as_matrix(states), as_matrix(inputs)

    def regulator(self, cost: Cost) -> Array:
        """K of effort = -K x that minimises the cost, summed over the samples."""
        a, b, _, _ = self.sampled
        gain = regulator(a, b, cost.q, cost.r)
        if not np.isfinite(gain).all():
            pole = max(self.plant.stepping.poles(self.linear.a), key=np.real)
            raise DesignError(
                f"a growing mode is beyond the inputs' reach or has no weight (the fastest is at "
                f"{pole:.4g}). Add an actuator, weight its states, or shorten sample_time."
            )
        return gain

    def crossover(self, gain: Array) -> float:
        """About the frequency at which the loop of this gain falls to 1, as K B / s does."""
        fastest = abs(np.linalg.eigvals(gain @ self.linear.b)).max()
        return float(np.clip(fastest * self.method.sample_time, 1e-6, 1) / self.method.sample_time)

    def load_model(self) -> LoadModel:
        """The part of this model on which a steady load is estimated."""
        outputs = np.eye(len(self.whole.c))
        return LoadModel(
            self.linear,
            self.plant.targets.tracked_rows(self.plant.rest_state) @ self.lift,
            outputs,
            self.projection,
        )

    def approach_rate(self, gain: Array) -> float:
        """The rate at which this gain closes on the target, for each radian of a turn."""
        return 0.0

    def full_error(self, gain: Array) -> float:
        """The error at which this gain asks for a full effort."""
        moved = self.linear.gain_near(self.crossover(gain), self.linear.b * self.plant.effort.sizes)
        return float(moved.max(axis=1).sum())

    def unit_gain_scaling(self, frequency: float) -> tuple[Array, Array]:
        """Matrices on the outputs and the inputs that make the least gain 1 at this frequency.

        All outputs get one factor: any other scaling would change the sensitivity's norm.
        """
        sizes = self.plant.effort.sizes
        gains = np.linalg.svd(
            self.linear.response_near(frequency, self.linear.b * sizes), compute_uv=False
        )
        least = gains[gains > 1e-6 * gains[0]].min() if gains[0] else 1.0
        return np.eye(len(self.linear.c)) / least, np.diag(sizes)

    def error_checks(self, errors: Array) -> list[Check]:
        """On the whole plant's response less this model's, given at each frequency."""
        peak = float(np.linalg.norm(errors, 2, axis=(1, 2)).max())
        return [
            Check("Largest error of the sampled design model", peak),
            Check("Bound on the reduction's error", self.error_bound),
        ]


def _of_order(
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


@dataclass(frozen=True)
class Pushes:
    """A plant's own disturbances at these `sizes`, and then the columns of `further` ones."""

    sizes: Array | float
    further: Array

    def __call__(self, true: Linearised) -> Array:
        return np.hstack([true.e * self.sizes, self.further])


@dataclass(frozen=True)
class _RootOfCost:
    states: Array
    efforts: Array

    def __call__(self, _: float, loop: LoopSignals) -> Array:
        return np.vstack([self.states @ loop.state, self.efforts @ loop.effort])


def cost_norm(cost: Cost, disturbance: Pushes, noise: Array) -> Norm:
    """From disturbances and noises to the root of the cost, on the whole plant."""
    states, efforts = square_root(cost.whole_q).T, square_root(cost.r).T
    return Norm(disturbance, noise, _RootOfCost(states, efforts))
