"""The quadratic cost that the optimal laws share, and its defaults."""

from __future__ import annotations

import math

import numpy as np

from ctrldesign.arrays import Array, Designed
from ctrldesign.errors import SpecError, under
from ctrldesign.evidence import Evidence
from ctrldesign.methods.base.method import Design, Method
from ctrldesign.plants.effort import Matrices
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.spec.quantities import Positive, Weight
from ctrldesign.spec.settings import Settings, require_known
from ctrldesign.synthesis.default_weights import loop_bandwidth, output_weights, state_weights


class Weights(Settings):
    """The stage cost: attitude |2 q_v|^2 + rate |w|^2 + wheel_momentum |h|^2 + torque |u|^2.

    Each term is the difference from the reference, in SI units. A weight that is left out keeps
    its default proportion to those that are given.
    """

    attitude: Positive | None = None
    """On twice the vector part of the error quaternion."""
    rate: Weight | None = None
    """On the body rate."""
    wheel_momentum: Weight | None = None
    """On each wheel's momentum. Zero by default."""
    torque: Positive | None = None
    """On each command."""
    state: dict[str, Weight] | None = None
    """For a plant that is no spacecraft: on the square of each named state's error."""
    input: dict[str, Positive] | None = None
    """Likewise on each named input's distance from its trim."""

    def check(self, plant: Plant) -> None:
        for key, value in self:
            if value is not None and key not in plant.weight_keys:
                fitting = (" and " if len(plant.weight_keys) == 2 else ", ").join(plant.weight_keys)
                raise SpecError(f"this plant's weights are {fitting}.", "weights", key)
        with under("weights"):
            require_known(self.state or {}, plant.states, "state", "state")
            require_known(self.input or {}, plant.inputs, "input", "input")


def quadratic_cost(plant: Plant, method: Method, given: Weights | None) -> Design:
    """The "state_weights", the diagonal "input_weights", and the loop's rough "bandwidth"."""
    if "state" in plant.weight_keys:
        return _state_cost(plant, method.sample_time, given or Weights())
    return _attitude_cost(as_spacecraft(plant), method, given or Weights())


def _completed(defaults: dict[str, float], chosen: dict[str, float]) -> dict[str, float]:
    """What was chosen, and the other defaults in proportion to it."""
    ratios = [
        math.log(each / defaults[key]) for key, each in chosen.items() if each and defaults[key]
    ]
    size = math.exp(np.mean(ratios)) if ratios else 1.0
    return {key: size * each for key, each in defaults.items()} | chosen


def _attitude_cost(plant: SpacecraftPlant, method: Method, given: Weights) -> Design:
    natural, limits = method.scales(plant), plant.model.input_limits[1]
    defaults = {
        "attitude": 1 / natural.band**2,
        "rate": (0.5 if method.guidance.plans else 1.0) / (natural.band * natural.bandwidth) ** 2,
        "wheel_momentum": 0.0,
        "torque": 1 / float(np.mean(limits**2)),
    }
    weights = _completed(defaults, {key: value for key, value in given if value is not None})
    evenness = 1.0 if given.torque else np.mean(limits**2) / limits**2
    stiffer = weights["attitude"] / defaults["attitude"] * defaults["torque"] / weights["torque"]
    numbers = {
        "state_weights": np.repeat(list(weights.values())[:3], [3, 3, plant.wheel_count]),
        "input_weights": np.full(len(limits), weights["torque"] * evenness),
        "bandwidth": np.array(natural.bandwidth * min(stiffer, 1.0) ** 0.25),
    }
    return Design(numbers, Evidence(weights=[weights]))


def _state_cost(plant: Plant, sample_time: float, given: Weights) -> Design:
    """On the tracked outputs. With weights on states, the others follow Bryson's rule."""
    typed = (given.state or {}) | (given.input or {})
    of_inputs = dict(zip(plant.inputs, plant.input_scale**-2.0, strict=True))
    if given.state:
        sizes = state_weights(plant, sample_time)
        weights = _completed(dict(zip(plant.states, sizes, strict=True)) | of_inputs, typed)
        q = np.array([weights[name] for name in plant.states])
        shown = {name: weights[name] for name in plant.states}
    else:
        weights = _completed(of_inputs, typed)
        factor = math.exp(
            np.mean([math.log(weights[name] / of_inputs[name]) for name in of_inputs])
        )
        of_outputs = factor * output_weights(plant, sample_time)
        rows = plant.tracked_rows(plant.rest_state)
        q, shown = (
            rows.T @ (of_outputs[:, None] * rows),
            dict(zip(plant.tracked, of_outputs, strict=True)),
        )
    r = np.array([weights[name] for name in plant.inputs])
    bandwidth = loop_bandwidth(plant, sample_time, as_matrix(q), np.diag(r))
    numbers = {"state_weights": q, "input_weights": r, "bandwidth": np.array(bandwidth)}
    return Design(numbers, Evidence(weights=[shown | dict(zip(plant.inputs, r, strict=True))]))


def as_matrix(weights: Array) -> Array:
    """Weights that are saved as a matrix, or as its diagonal."""
    return np.diag(weights) if weights.ndim == 1 else weights


def lq_problem(plant: Plant, sample_time: float, cost: Designed) -> Matrices:
    """A, B, Q and R of a law's model at rest."""
    a, b = plant.model.discretised(*plant.model.jacobians()[:2], sample_time)
    return a, b, as_matrix(cost["state_weights"]), np.diag(cost["input_weights"])
