"""Field types for settings: numbers, vectors and matrices that take units.

Write `Annotated[float, Unit("kg", above=0)]`, or `Annotated[Numbers, Unit("m", shape=(3,))]`.
"""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass
from numbers import Real
from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, StrictInt, StrictStr
from pydantic_core import core_schema

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError
from ctrldesign.spec import limits, units

Numbers: TypeAlias = Any  # a float, or nested lists of floats, as its Unit's `shape` allows
Shape: TypeAlias = tuple[int | None, ...]
ONE_OR_LIST: list[Shape] = [(), (None,)]


@dataclass(frozen=True)
class Unit:
    """Reads a field into the SI unit `si`. `shape` may list several; None is any length."""

    si: str = ""
    shape: Shape | list[Shape] = ()
    above: float | None = None
    least: float | None = None
    below: float | None = None
    most: float | None = None

    def __hash__(self) -> int:
        return hash(repr(self))

    def read(self, value: Any) -> Numbers:
        numbers = units.to_si(value, self.si)
        try:
            array = np.array(numbers, dtype=float)
        except ValueError:
            raise SpecError("the rows differ in length. Give each the same number.") from None
        if not any(_fits(array, shape) for shape in self._shapes):
            raise SpecError(f"expected {self._shapes_in_words}.")
        for bound, holds, words in [
            (self.above, np.greater, "above"),
            (self.least, np.greater_equal, "at least"),
            (self.below, np.less, "below"),
            (self.most, np.less_equal, "at most"),
        ]:
            if bound is not None and not holds(array, bound).all():
                raise SpecError(f"the value must be {words} {bound:g} {self.si}".strip() + ".")
        if self.above == 0 and array.min() < 1 / limits.MAGNITUDE:
            raise SpecError(f"the value must be above {1 / limits.MAGNITUDE:g}. Check it.")
        return numbers

    def _write(self, numbers: Numbers) -> Numbers:
        return f"{numbers!r} {self.si}" if units.is_angular(self.si) else numbers

    def __get_pydantic_core_schema__(self, *_: Any) -> core_schema.CoreSchema:
        return core_schema.no_info_plain_validator_function(
            self.read, serialization=core_schema.plain_serializer_function_ser_schema(self._write)
        )

    def __get_pydantic_json_schema__(self, *_: Any) -> dict[str, Any]:
        kinds = ["number", "string"] + (["array"] if self.shape != () else [])
        bounds = {"exclusiveMinimum": self.above, "minimum": self.least}
        bounds |= {"exclusiveMaximum": self.below, "maximum": self.most}
        about = {"type": kinds, "x-unit": self.si, "x-shape": self._shapes_in_words}
        return about | {key: bound for key, bound in bounds.items() if bound is not None}

    @property
    def _shapes(self) -> list[Shape]:
        return self.shape if isinstance(self.shape, list) else [self.shape]

    @property
    def _shapes_in_words(self) -> str:
        return ", or ".join(map(_in_words, self._shapes))


def _fits(array: Array, shape: Shape) -> bool:
    return (
        array.size > 0
        and array.ndim == len(shape)
        and all(wanted in (None, size) for size, wanted in zip(array.shape, shape, strict=True))
    )


def _in_words(shape: Shape) -> str:
    counts = [f"{size} " if size else "" for size in shape]
    if len(shape) == 2:
        return f"{counts[0]}rows of {counts[1]}numbers"
    return f"a list of {counts[0]}numbers" if shape else "one number"


def one_each(numbers: Numbers, count: int, thing: str, *key: str) -> Array:
    """One value for each of `count` things, from a single value or a list of that length."""
    if np.ndim(numbers) and len(numbers) != count:
        raise SpecError(
            f"there are {len(numbers)} values for {count} {thing}. Give one value, or {count}.",
            *key,
        )
    return np.full(count, numbers, dtype=float)


def _late(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, Real | str):
        raise SpecError('expected a number, or text with a unit such as "0.1 deg".')
    if units.is_in_orbits(value):
        return f"{units.to_si(value, 's')!r} s"
    return value if isinstance(value, str) else units.to_si(value, "")


def _name(text: str) -> str:
    if not 0 < len(text) <= limits.NAME_LENGTH or any(
        unicodedata.category(each) in ("Cc", "Cs") for each in text
    ):
        raise SpecError(
            f"a name has 1 to {limits.NAME_LENGTH} characters, and no control character. Rename it."
        )
    return text


# A quantity whose unit depends on another table, and that is read once that is known.
Late: TypeAlias = Annotated[float | str, BeforeValidator(_late)]
Name: TypeAlias = Annotated[StrictStr, AfterValidator(_name)]
Flag: TypeAlias = StrictBool
Count: TypeAlias = Annotated[StrictInt, Field(ge=1)]
Number: TypeAlias = Annotated[float, Unit()]
Positive: TypeAlias = Annotated[float, Unit(above=0)]
Weight: TypeAlias = Annotated[float, Unit(least=0)]
Share: TypeAlias = Annotated[float, Unit(above=0, most=1)]
Damping: TypeAlias = Annotated[float, Unit(least=0, below=1)]
Duration: TypeAlias = Annotated[float, Unit("s", above=0)]
Instant: TypeAlias = Annotated[float, Unit("s", least=0)]
Angle: TypeAlias = Annotated[float, Unit("rad")]
Tolerance: TypeAlias = Annotated[float, Unit("rad", above=0)]
Frequency: TypeAlias = Annotated[float, Unit("rad/s", above=0)]
