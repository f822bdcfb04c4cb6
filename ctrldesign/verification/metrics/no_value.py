"""Why a metric has no number in a run."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True)
class NoValue:
    """`never` is an answer: what the metric times does not happen. Otherwise the metric is unknown.

    A lower limit is met if it is no more than `at_least`.
    """

    reason: str
    never: bool = False
    at_least: float = -math.inf


Measured: TypeAlias = float | NoValue


def numbers(found: Mapping[str, Measured]) -> dict[str, float | None]:
    return {name: None if isinstance(each, NoValue) else each for name, each in found.items()}


def reasons(found: Mapping[str, Measured]) -> dict[str, NoValue]:
    return {name: each for name, each in found.items() if isinstance(each, NoValue)}
