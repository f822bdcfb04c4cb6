"""What a program consists of. Every number, counters and flags too, lies in one array of doubles."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import casadi as ca


class Column(NamedTuple):
    """One of the `columns` columns of `size` numbers from `start` on.

    Its number is `shift`, plus the content of the cell `counter` if there is one. A number outside
    the table is taken as the nearest within it, so that no data can lead outside the work space.
    """

    start: int
    size: int
    columns: int = 1
    counter: int | None = None
    shift: int = 0


class Cell(NamedTuple):
    column: Column
    row: int


@dataclass(frozen=True, eq=False)
class Kernel:
    """Straight-line arithmetic. It reads all its cells before it writes any."""

    function: ca.Function
    reads: Sequence[Cell]
    writes: Sequence[Cell]
    metered: bool  # whether it adds its operations to the program's `work`

    @property
    def operations(self) -> int:
        return int(self.function.n_instructions())


@dataclass(frozen=True, eq=False)
class Loop:
    """The cell `counter` runs over the whole numbers below `most`, and below the cell `count`."""

    counter: int
    most: int
    count: int | None
    backwards: bool
    body: list[Statement] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Branch:
    flag: int
    body: list[Statement] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Procedure:
    """As a statement, a call. The cell `resume` holds where a paused one goes on."""

    name: str
    resume: int
    body: list[Statement] = field(default_factory=list)


class Leave:
    """Ends the innermost loop."""


class Pause:
    """Returns to the host if the work done has reached its quota."""


Statement: TypeAlias = Kernel | Loop | Branch | Procedure | Leave | Pause


def within(body: Sequence[Statement]) -> Iterator[Statement]:
    """Every statement, each after those that it holds."""
    for each in body:
        yield from within(getattr(each, "body", ()))
        yield each


def pauses(statement: Statement) -> bool:
    return any(isinstance(each, Pause) for each in within([statement]))


def most_operations(statement: Statement) -> int:
    """With every branch taken, and every loop run to its bound."""
    if isinstance(statement, Kernel):
        return statement.operations
    once = sum(map(most_operations, getattr(statement, "body", ())))
    return once * (statement.most if isinstance(statement, Loop) else 1)


def longest_without_pause(procedure: Procedure) -> int:
    """A bound on the operations between two pauses: all that lies outside the loops that pause."""

    def once_round(statement: Statement) -> int:
        if isinstance(statement, Pause) or not pauses(statement):
            return most_operations(statement)
        return sum(map(once_round, getattr(statement, "body", ())))

    return 2 * once_round(procedure)
