"""The nodes of the horizon: how far apart they are, and how the state's weights grow along them."""

from __future__ import annotations

import math
from typing import NamedTuple

from ctrldesign.arrays import Designed, Expr
from ctrldesign.errors import SpecError
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.scales import fastest_rate
from ctrldesign.spec import limits
from ctrldesign.synthesis.prediction import MOST_STEPS

_WHOLE = 1e-9
_RADIANS_A_STEP = 0.5  # the classical Runge-Kutta method then errs by 1e-5 in a quaternion


class Grid(NamedTuple):
    """Numbers, or expressions where they depend on the actuators' health."""

    samples: Expr = 1  # from one node to the next
    growth: Expr = 1.0

    @classmethod
    def saved_in(cls, numbers: Designed) -> Grid:
        samples = min(max(int(numbers.get("node_samples", 1)), 1), limits.NODE_SAMPLES)
        return cls(samples, float(numbers.get("weight_growth", 1.0)))

    @property
    def is_plain(self) -> bool:
        return self == Grid()


def whole_samples(step: float, sample_time: float, unit: str) -> int:
    """Raises SpecError unless the step is a whole number of samples."""
    samples = step / sample_time
    if samples > limits.NODE_SAMPLES + 0.5:
        raise SpecError(
            f"{samples:.6g} samples between two nodes are over the limit of {limits.NODE_SAMPLES}. Give at "
            f"most {_time(limits.NODE_SAMPLES * sample_time, unit)}.",
            "prediction_step",
        )
    if abs(samples - round(samples)) > _WHOLE * samples:
        near = dict.fromkeys([max(math.floor(samples), 1), math.ceil(samples)])
        fitting = " or ".join(_time(each * sample_time, unit) for each in near)
        raise SpecError(
            f"this is {samples:.6g} samples of {_time(sample_time, unit)}, and must be a whole number "
            f"of them. Give {fitting}.",
            "prediction_step",
        )
    return round(samples)


def check_escape(step: float, sample_time: float, rate: float, unit: str) -> None:
    """`rate` is the real part of the plant's least stable pole."""
    if step > sample_time and step * rate > limits.NODE_TIME_CONSTANTS:
        fitting = max(math.floor(1 / rate / sample_time), 1) * sample_time
        raise SpecError(
            f"this is {step * rate:.3g} time constants of the plant's unstable pole, which would run "
            f"away between two nodes. Give at most {_time(fitting, unit)}.",
            "prediction_step",
        )


def check_growth(growth: float, horizon: int) -> None:
    digits = horizon * math.log10(growth)
    if abs(digits) <= math.log10(limits.WEIGHT_GROWTH):
        return
    # Rounded towards 1, so that the value in the message works.
    fitting = math.floor(1000 * limits.WEIGHT_GROWTH ** (1 / horizon)) / 1000
    remedy = (
        f"at most {fitting:.12g}" if growth > 1 else f"at least {math.ceil(1e3 / fitting) / 1e3:g}"
    )
    raise SpecError(
        f"over {horizon} nodes the weights change by a factor of 1e{digits:.0f}, which overflows the "
        f"solver's precision of {limits.WEIGHT_GROWTH:g}. Give {remedy}, or a shorter horizon.",
        "weight_growth",
    )


def steps_of_a_node(plant: SpacecraftPlant, step: float, sample_time: float) -> int:
    """Of the Runge-Kutta method. A sample is short beside the rigid motion, and takes one."""
    needed = math.ceil(fastest_rate(plant.vehicle) * step / _RADIANS_A_STEP)
    return min(needed, round(step / sample_time), MOST_STEPS)


def _time(value: float, unit: str) -> str:
    return f"{value:.12g} {unit}".strip()
