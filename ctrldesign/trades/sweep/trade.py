"""Everything that a sweep found: what its report prints, and its files hold."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ctrldesign.trades.sweep.grid import Point
from ctrldesign.trades.sweep.rows import Row
from ctrldesign.trades.sweep.values import Value
from ctrldesign.verification.requirements.study import Study


@dataclass(frozen=True, repr=False)
class Trade:
    study: Study  # the spec without its sweep
    digest: str  # SHA-256 of the spec
    values: Mapping[str, Sequence[Value]]  # by swept key
    points: Sequence[Point]
    rows: Sequence[Row]  # by point, and then by controller

    @property
    def passed(self) -> bool:
        return any(row.passed for row in self.rows)

    @property
    def designed(self) -> bool:
        """Whether any controller has a design at any point."""
        return any(row.error is None for row in self.rows)

    def places(self, row: Row) -> dict[str, int]:
        """For each key, the place of this row's value among the key's values."""
        return dict(zip(self.values, self.points[row.point - 1], strict=True))

    def values_at(self, row: Row) -> dict[str, Value]:
        return {key: self.values[key][place] for key, place in self.places(row).items()}
