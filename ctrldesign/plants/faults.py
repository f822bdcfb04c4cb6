"""Faults of the actuators: as a scenario states them, and the condition that they leave."""

from __future__ import annotations

from typing import Annotated, Literal, NamedTuple, Self

from pydantic import StrictInt, model_validator

from ctrldesign.arrays import Expr
from ctrldesign.errors import SpecError
from ctrldesign.spec.quantities import Duration, Instant, Unit
from ctrldesign.spec.settings import Settings
from ctrldesign.symbolic.layout import split

FATAL_KINDS = ("dead", "seizing")  # after these, a wheel counts as failed
_KEYS = {"dead": None, "weakened": "strength", "biased": "torque", "seizing": "time_constant"}


class Fault(Settings):
    """A wheel's fault."""

    wheel: StrictInt
    """Its number."""
    at: Instant = 0.0
    """It begins at the first sample from then."""
    kind: Literal["dead", "weakened", "biased", "seizing"] = "dead"
    """A dead wheel keeps its momentum, and a seizing one passes it to the body."""
    strength: Annotated[float, Unit(above=0, below=1)] | None = None
    """For "weakened": the share of torque left. By default, half."""
    torque: Annotated[float, Unit("N m")] | None = None
    """For "biased": what it adds. By default, a fifth of its limit."""
    time_constant: Duration | None = None
    """For "seizing": its momentum's. By default, 5 s."""

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        for kind, key in _KEYS.items():
            if key and getattr(self, key) is not None and kind != self.kind:
                raise SpecError(f'only a {kind} wheel has this. Set kind = "{kind}".', key)
        return self


class Condition(NamedTuple):
    """Of one actuator, or with one entry for each."""

    strength: Expr  # the share of its command that it gives, as a controller may be told
    bias: Expr  # what it adds to its command
    slowing: Expr  # the share of its momentum that it loses in a sample
    gain: Expr  # a further factor, which no controller is told

    @classmethod
    def unpacked(cls, packed: Expr) -> Condition:
        count = len(cls._fields)
        return cls(*split(packed, [packed.size1() // count] * count))
