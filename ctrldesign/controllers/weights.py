"""The quadratic cost that the optimal laws share, and its defaults."""

from __future__ import annotations

import math

import numpy as np

from ctrldesign.controllers.law import Design, Method
from ctrldesign.controllers.scales import scales, spacecraft
from ctrldesign.evidence import Evidence, Table
from ctrldesign.plants.plant import Plant
from ctrldesign.spec.quantities import Positive, Weight
from ctrldesign.spec.settings import Settings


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


def quadratic_cost(plant: Plant, method: Method, given: Weights | None) -> Design:
    """The diagonals "state_weights" and "input_weights", and the loop's rough "bandwidth"."""
    model, natural = spacecraft(plant).model, scales(spacecraft(plant), method)
    limits = model.input_limits[1]
    defaults = {
        "attitude": 1 / natural.band**2,
        "rate": (0.5 if method.guidance.plans else 1.0) / (natural.band * natural.bandwidth) ** 2,
        "torque": 1 / float(np.mean(limits**2)),
    }
    chosen = {key: value for key, value in given or () if value is not None}
    ratios = [math.log(chosen[key] / defaults[key]) for key in defaults if chosen.get(key)]
    size = math.exp(np.mean(ratios)) if ratios else 1.0
    weights = (
        {"wheel_momentum": 0.0} | {key: size * each for key, each in defaults.items()} | chosen
    )
    evenness = 1.0 if "torque" in chosen else np.mean(limits**2) / limits**2
    terms = [weights[key] for key in ("attitude", "rate", "wheel_momentum")]
    stiffer = (weights["attitude"] / defaults["attitude"]) / (
        weights["torque"] / defaults["torque"]
    )
    numbers = {
        "state_weights": np.repeat(terms, [3, 3, model.wheel_count]),
        "input_weights": np.full(len(limits), weights["torque"] * evenness),
        "bandwidth": np.array(natural.bandwidth * min(stiffer, 1.0) ** 0.25),
    }
    keys = list(Weights.model_fields)
    table = Table("Weights, in SI units", keys, [[weights[key] for key in keys]])
    return Design(numbers, Evidence(tables=[table]))
