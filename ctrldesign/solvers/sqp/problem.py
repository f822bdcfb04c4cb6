"""An optimal control problem as the solver is told it: on a horizon, or on a tree of horizons."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from ctrldesign.arrays import Array, Expr
from ctrldesign.solvers.costs import Cost
from ctrldesign.symbolic.coordinates import Coordinates
from ctrldesign.symbolic.program.builder import Variable

VIOLATED = 1e-4  # a limit that is passed by more is broken
CONVERGED = 1e-6  # a step in the inputs, as a share of their scale


class Rows(NamedTuple):
    """Limited values, scaled so that 1 is a large change. `spare` is the margin within the limits."""

    values: Expr
    lower: Expr
    upper: Expr
    spare: Expr


class Interval(NamedTuple):
    """One stage. `final` and `on_end` are in the state at its end, the others in its own (x, u)."""

    after: Expr
    cost: Cost
    final: Cost  # it counts at the last stage alone
    input_limits: tuple[Expr, Expr]
    on_end: Rows
    on_start: Rows


class Node(NamedTuple):
    state: Expr
    input: Expr
    end: Expr
    branch: Variable
    place: Variable  # within the branch


class Guess(NamedTuple):
    """Of a node, where `Node.state` stands for the present state."""

    state: Expr
    input: Expr
    end: Expr


class Scales(NamedTuple):
    """What counts as a large change."""

    state: Array  # in the coordinates
    input: Array
    # These two may read the program's variables.
    cost: Callable[[], Expr]
    pressure: Callable[[], Expr]  # how many times harder than usual the cost presses on the limits


class Search(Enum):
    """Where a line search takes its trial points."""

    NONE = auto()  # every step is a full one
    STRAIGHT = auto()  # on the step itself
    SIMULATED = auto()  # by simulating the step under the Riccati gains, which leaves no new gaps


class Problem(NamedTuple):
    describe: Callable[[Node], Interval]
    first_guess: Callable[[Node], Guess]
    coordinates: Coordinates
    scales: Scales
    branches: int
    horizon: int
    # The part of an interval that passes from one solve to the next, unless that is all of it.
    shift_share: Callable[[], Expr] | None


class Strategy(NamedTuple):
    iterations: int  # the most of any solve
    search: Search
    retries: bool  # whether a solution that breaks a limit is sought again from elsewhere
