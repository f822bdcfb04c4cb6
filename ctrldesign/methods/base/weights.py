"""The quadratic cost that the optimal laws share, and its defaults."""

from __future__ import annotations

import math

import numpy as np

from ctrldesign.errors import SpecError, under
from ctrldesign.evidence import Evidence, Table
from ctrldesign.methods.base.method import Design, Method
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.spec.quantities import Positive, Weight
from ctrldesign.spec.settings import Settings, require_known
from ctrldesign.synthesis.controllability import crossing_time, growth_rate, state_scale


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
    """The diagonals "state_weights" and "input_weights", and the loop's rough "bandwidth"."""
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
    table = Table("Weights, in SI units", list(weights), [list(weights.values())])
    return Design(numbers, Evidence(tables=[table]))


def _state_cost(plant: Plant, sample_time: float, given: Weights) -> Design:
    """Bryson's rule, with each state sized by how far the inputs move it in the loop's time."""
    span = 0.0
    if np.isfinite(plant.input_limits).all():
        span = crossing_time(plant, plant.typical_error, sample_time, 400 * sample_time) / 3
    span = max(min(max(span, 10 * sample_time), 1 / growth_rate(plant)), 3 * sample_time)
    sizes = state_scale(plant, span) * math.sqrt(len(plant.states) / 8)
    inverse = np.divide(1, sizes**2, out=np.zeros_like(sizes), where=sizes > 1e-12 * sizes.max())
    names = plant.states + plant.inputs
    defaults = dict(zip(names, [*inverse, *plant.input_scale**-2.0], strict=True))
    weights = _completed(defaults, (given.state or {}) | (given.input or {}))
    numbers = {
        "state_weights": np.array([weights[name] for name in plant.states]),
        "input_weights": np.array([weights[name] for name in plant.inputs]),
        "bandwidth": np.array(2 / span),
    }
    shown = names if len(names) <= 8 else plant.states[:5] + plant.inputs[:3]
    table = Table("Weights", shown, [[weights[name] for name in shown]])
    return Design(numbers, Evidence(tables=[table]))
