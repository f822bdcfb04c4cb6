"""What the [plant] tables of `linear` and `equations` plants share: names, limits, parameters."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self, TypeAlias

from pydantic import BeforeValidator, Field, PlainSerializer, StrictStr, WithJsonSchema

from ctrldesign.errors import SpecError
from ctrldesign.plants.conditions import Initial, Target
from ctrldesign.plants.plant import PlantSettings
from ctrldesign.spec import formulas, limits
from ctrldesign.spec.quantities import Instant, Name, Number, Unit, Weight
from ctrldesign.spec.settings import require_known

Names: TypeAlias = Annotated[list[Name], Field(min_length=1, max_length=limits.STATES)]
Values: TypeAlias = Annotated[dict[Name, Number], Field(max_length=limits.STATES)]
_MOST_CONSTRAINTS = limits.CONSTRAINTS
_TAKEN = {"t", "error", "axis_error", "rate_error", "vibration", "pi"}


def _range(value: Any) -> list[float]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise SpecError("expected [least, most]. Write -inf or inf for a side without a limit.")
    open_ended = (math.inf, -math.inf, "inf", "-inf")
    lower, upper = (float(end) if end in open_ended else Unit().read(end) for end in value)
    if not lower < upper:
        raise SpecError("the first number must be below the second. Swap them.")
    return [lower, upper]


def _written(ends: list[float]) -> list[float | str]:
    return [end if math.isfinite(end) else str(end) for end in ends]


_Range = Annotated[
    list[Annotated[float, Field(allow_inf_nan=True)]],
    BeforeValidator(_range),
    PlainSerializer(_written),
    WithJsonSchema({"type": "array"}),
]


class GeneralSettings(PlantSettings):
    parameters: Values = {}
    """Constants for the formulas, which `true_plant` can change."""
    limits: dict[Name, _Range] = {}
    """An input's or state's [least, most]. An end may be -inf or inf."""
    constraints: Annotated[list[StrictStr], Field(max_length=_MOST_CONSTRAINTS)] | None = None
    """Inequalities in states, inputs, outputs, parameters and definitions, such as "height >= 100"."""
    rate_limits: dict[Name, _Range] | None = None
    """An input's [least, most] change per unit of time."""
    delays: dict[Name, Instant] | None = None
    """An input's dead time: any length, but whole periods of a discrete plant."""
    initial_input: Values | None = None
    """The command before a run, which fills the dead time and precedes the first change. By default,
    as near zero as the limits allow."""
    noise: dict[Name, Weight] | None = None
    """The standard deviation of each sample's white measurement noise."""
    operating_point: Values | None = None
    """States or outputs at which it is trimmed and linearised; the rest are solved for. By default,
    the first scenario's target, or its start if no controller has one."""
    typical_start: Values | None = None
    """The move that scales default weights. Its end may name outputs. By default, the first
    scenario's."""
    typical_target: Values | None = None
    """The move that scales default weights. Its end may name outputs. By default, the first
    scenario's."""
    tracked: Names | None = None
    """What a target prescribes, in order; the rest need not rest. By default, everything measured."""

    def in_study(self, initial: Initial, target: Target | None) -> Self:
        plant = self.build()
        if target is None:
            start = {name: (initial.state or {}).get(name, 0.0) for name in plant.states}
            keys = [key for key in ("operating_point", "typical_start") if not getattr(self, key)]
            return self.replaced(dict.fromkeys(keys, start))
        operating = plant.states if self.kind == "linear" else plant.states + plant.measurements
        defaults = {
            key: {name: value for name, value in (given or {}).items() if name in known}
            for key, given, known in [
                ("operating_point", target.state, operating),
                ("typical_start", initial.state, plant.states),
                ("typical_target", target.state, plant.states + plant.measurements),
            ]
            if getattr(self, key) is None
        }
        if self.operating_point is not None and not target.state:
            defaults.pop("typical_target", None)
        return self.replaced(defaults)

    def check_names(
        self, groups: Mapping[str, Sequence[str]], in_formulas: bool, aliases: Sequence[str] = ()
    ) -> None:
        """Every name stands for one thing, and every table names what exists.

        `aliases` are the outputs that are just the state or the definition of their name.
        """
        seen = set(_TAKEN)
        for key, names in {**groups, "parameters": list(self.parameters)}.items():
            for name in names:
                if key == "outputs" and name in aliases:
                    continue
                if name in seen:
                    raise SpecError(f'the name "{name}" is taken. Choose another.', key)
                if (in_formulas or key == "parameters") and not re.fullmatch(formulas.NAME, name):
                    cause = f'"{name}" cannot stand in a formula. Use letters, digits and _.'
                    raise SpecError(cause, key)
                seen.add(name)
        require_known(self.limits, [*groups["states"], *groups["inputs"]], "signal", "limits")
        require_known(self.typical_start or {}, groups["states"], "state", "typical_start")
        self._check_inputs(groups["inputs"])
        signals = [*groups["states"], *groups.get("outputs", [])]
        for key in ("operating_point", "typical_target", "tracked"):
            require_known(getattr(self, key) or {}, signals, "signal", key)
        measured = groups.get("outputs") or groups["states"]
        require_known(self.noise or {}, measured, "measurement", "noise")
        if self.tracked and len(set(self.tracked)) < len(self.tracked):
            raise SpecError("a signal is listed twice. List it once.", "tracked")

    def _check_inputs(self, inputs: Sequence[str]) -> None:
        for key in ("rate_limits", "delays", "initial_input"):
            require_known(getattr(self, key) or {}, inputs, "input", key)
        for name, (lower, upper) in (self.rate_limits or {}).items():
            if not lower < 0 < upper:
                cause = "the input must be able to fall and to rise. Put 0 between the two numbers."
                raise SpecError(cause, "rate_limits", name)
        for name, value in (self.initial_input or {}).items():
            lower, upper = self.limits.get(name, (value, value))
            if not lower <= value <= upper:
                cause = "this is beyond the input's limit. Move one of them."
                raise SpecError(cause, "initial_input", name)
