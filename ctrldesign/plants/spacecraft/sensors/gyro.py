"""The rate gyro."""

from __future__ import annotations

import math
from typing import Annotated, Any, Self

import casadi as ca
import numpy as np
from pydantic import model_validator

from ctrldesign.arrays import Expr
from ctrldesign.errors import SpecError
from ctrldesign.evidence import Channel
from ctrldesign.plants.aspects.sensing import SensorErrors
from ctrldesign.plants.spacecraft.part import Named, Sensor
from ctrldesign.plants.spacecraft.vehicle import GaussMarkov, Vehicle
from ctrldesign.spec.quantities import Duration, Unit
from ctrldesign.spec.settings import Settings
from ctrldesign.symbolic.layout import split

_HOUR = 3600.0
# A Gauss-Markov process of unit deviation has the Allan variance (2 x - 3 + 4 e^-x - e^-2x) / x^2,
# over x correlation times. This is the root of its flat top, at x = 1.89.
_ALLAN_PLATEAU = 0.617364


class Gyro(Settings):
    """Each axis reads the rate, plus a wandering bias, plus white noise."""

    noise: Annotated[float, Unit("rad/s^0.5", least=0)] = 0.0
    """The angle random walk, as in "0.01 deg/√h" or "0.002 deg/s/√Hz"."""
    bias_drift: Annotated[float, Unit("rad/s^1.5", least=0)] = 0.0
    """The rate random walk, as in "0.1 deg/h^1.5"."""
    initial_bias: Annotated[float, Unit("rad/s", least=0)] = 0.0
    """The standard deviation of the bias at the start, as in "1 deg/h"."""
    bias_instability: Annotated[float, Unit("rad/s", least=0)] | None = None
    """The Allan deviation's floor, as in "0.5 deg/h", which is 0.664 times IEEE 952's B. It adds a
    first-order Gauss-Markov bias with 1.62 times this standard deviation."""
    correlation_time: Duration | None = None
    """That bias's time constant, of one sample or more: the floor's averaging time over 1.89."""

    @model_validator(mode="after")
    def _instability_has_its_time(self) -> Self:
        if self.bias_instability and self.correlation_time is None:
            raise SpecError(
                "bias_instability needs this. Add the averaging time at which the Allan deviation "
                'is least, divided by 1.89, as in correlation_time = "100 s".',
                "correlation_time",
            )
        if self.bias_instability is None and self.correlation_time is not None:
            cause = "this is the time constant of bias_instability. Add that, or remove this."
            raise SpecError(cause, "correlation_time")
        return self

    @property
    def markov_bias(self) -> GaussMarkov | None:
        """The process whose Allan deviation is flat at `bias_instability`."""
        if not self.bias_instability or self.correlation_time is None:
            return None
        return GaussMarkov(self.bias_instability / _ALLAN_PLATEAU, self.correlation_time)

    def check_sample_time(self, sample_time: float) -> None:
        """A reading averages over its sample, so it would show less of a faster bias."""
        if self.markov_bias and self.markov_bias.correlation_time < sample_time:
            raise SpecError(
                f"the gyro's correlation_time of {self.correlation_time:g} s is less than a sample, "
                "so its bias would act as white noise. Shorten the sample time, or count that bias "
                "in the gyro's noise.",
                "sample_time",
            )


class RateSensor(Sensor):
    key = "gyro"
    order = 1
    measurements = (Channel("rate", "rad/s", "xyz"),)

    @classmethod
    def is_fitted(cls, settings: Gyro | None, vehicle: Vehicle) -> bool:
        return True

    def measure(self, state: Named) -> Expr:
        return state["rate"]

    def errors(self, sample_time: float) -> SensorErrors:
        if (gyro := self.settings) is None:
            return super().errors(sample_time)

        def read(bias: Expr, rate: Expr, noise: Expr) -> tuple[Expr, Expr]:
            white, drift = ca.vertsplit(noise, 3)
            reading = rate + bias + gyro.noise / sample_time**0.5 * white
            return bias + gyro.bias_drift * sample_time**0.5 * drift, reading

        errors = SensorErrors(3, read, noise_size=6, start=lambda draw: gyro.initial_bias * draw(3))
        return _with_bias(errors, gyro.markov_bias, sample_time) if gyro.markov_bias else errors

    def figures(self) -> dict[str, Any]:
        gyro = self.settings
        markov = gyro.markov_bias or GaussMarkov(0.0, 0.0)
        return {
            "Gyro's angle random walk, deg/√h": math.degrees(gyro.noise) * _HOUR**0.5,
            "Gyro's rate random walk, deg/h/√h": math.degrees(gyro.bias_drift) * _HOUR**1.5,
            "Gyro's first bias, deg/h": math.degrees(gyro.initial_bias) * _HOUR,
            "Gyro's bias instability (Allan floor), deg/h": (
                math.degrees(gyro.bias_instability or 0.0) * _HOUR
            ),
            "Gyro's Gauss-Markov bias, deg/h": math.degrees(markov.deviation) * _HOUR,
            "Gyro's correlation time, s": markov.correlation_time,
        }


def _with_bias(errors: SensorErrors, process: GaussMarkov, sample_time: float) -> SensorErrors:
    """With this process added on each axis. It is stationary from the start."""
    kept, fresh = process.sampled(sample_time)

    def read(memory: Expr, rate: Expr, noise: Expr) -> tuple[Expr, Expr]:
        others, bias = ca.vertsplit(memory, 3)
        other_noise, step = split(noise, [errors.noise_size, 3])
        others, reading = errors.read(others, rate + bias, other_noise)
        return ca.vertcat(others, kept * bias + fresh * step), reading

    return SensorErrors(
        errors.size,
        read,
        noise_size=errors.noise_size + 3,
        start=lambda draw: np.append(errors.start(draw), process.deviation * draw(3)),
    )
