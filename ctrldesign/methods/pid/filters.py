"""The structural filters of a PID: low-pass and notch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, StrictStr, WithJsonSchema, model_validator

from ctrldesign.arrays import Complex
from ctrldesign.errors import SpecError
from ctrldesign.spec import units
from ctrldesign.spec.quantities import Frequency, Positive, Unit
from ctrldesign.spec.settings import Settings, require_known
from ctrldesign.synthesis.realisation import System, tustin

_DEEPEST = 200  # dB


def _as_a_factor(depth: Any) -> float:
    number, unit = units.split(depth) if isinstance(depth, str) else (depth, "")
    if unit in ("dB", "decibel"):
        number = 10 ** (Unit(least=-_DEEPEST, most=_DEEPEST).read(number) / 20)
    elif unit:
        raise SpecError(f'"{unit}" is the wrong kind of unit here. Use dB, as in "20 dB".')
    if (factor := Unit().read(number)) < 1:
        raise SpecError('this would be a peak. Give the depth as a positive number, as in "20 dB".')
    return factor


_Depth = Annotated[
    float, BeforeValidator(_as_a_factor), WithJsonSchema({"type": ["string", "number"]})
]


class Kind(IntEnum):
    FIRST_ORDER = 1
    SECOND_ORDER = 2
    NOTCH = 3


class Section(NamedTuple):
    """One filter, as numbers. It is sampled by Tustin's rule, prewarped at its `frequency`."""

    kind: float  # a Kind
    frequency: float
    damping: float = 1.0
    depth: float = 1.0  # as a factor

    def polynomials(self) -> tuple[list[float], list[float]]:
        """The numerator and the denominator, in falling powers of s / frequency."""
        if self.kind == Kind.FIRST_ORDER:
            return [1.0], [1.0, 1.0]
        poles = [1.0, 2 * self.damping, 1.0]
        if self.kind == Kind.SECOND_ORDER:
            return [1.0], poles
        return [1.0, 2 * self.damping / self.depth, 1.0], poles

    def sampled(self, sample_time: float) -> System:
        from scipy.signal import tf2ss

        return tustin(System(*tf2ss(*self.polynomials())), 2 * self._warp(sample_time))

    def response(self, bilinear: Complex, sample_time: float) -> Complex:
        """That of `sampled`, where `bilinear` is (z - 1) / (z + 1)."""
        point, (numerator, denominator) = bilinear / self._warp(sample_time), self.polynomials()
        return np.polyval(numerator, point) / np.polyval(denominator, point)

    def _warp(self, sample_time: float) -> float:
        return math.tan(self.frequency * sample_time / 2)


class Filter(Settings):
    """A low-pass w^2 / D, or a notch (s^2 + 2 z w s / depth + w^2) / D, with D = s^2 + 2 z w s + w^2."""

    kind: Literal["low_pass", "notch"]
    """Which it is."""
    frequency: Frequency
    """w, below the Nyquist frequency."""
    damping: Positive | None = None
    """z. Without it, a low-pass is of first order: w / (s + w)."""
    depth: _Depth | None = None
    """A notch's attenuation at w: "20 dB", or the factor 10."""
    axes: Annotated[list[StrictStr], Field(min_length=1)] | None = None
    """The body axes or tracked outputs that it filters. By default, all."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.kind == "low_pass" and self.depth is not None:
            raise SpecError("only a notch has a depth. Remove this.", "depth")
        for key, example in [("damping", "0.7"), ("depth", '"20 dB"')]:
            if self.kind == "notch" and getattr(self, key) is None:
                raise SpecError(f"a notch needs this. Add it, as in {key} = {example}.", key)
        return self

    def check(self, labels: Sequence[str], sample_time: float) -> None:
        nyquist = math.pi / sample_time
        if self.frequency >= nyquist * (1 - 1e-9):
            raise SpecError(
                f"this is not below the Nyquist frequency of {nyquist:.4g} rad/s "
                f"({0.5 / sample_time:.4g} Hz). Lower it, or shorten sample_time.",
                "frequency",
            )
        require_known(self.axes or [], labels, "axis", "axes")

    @property
    def section(self) -> Section:
        if self.damping is None:
            return Section(Kind.FIRST_ORDER, self.frequency)
        kind = Kind.NOTCH if self.kind == "notch" else Kind.SECOND_ORDER
        return Section(kind, self.frequency, self.damping, self.depth or 1.0)
