"""The form of every filter: it improves an estimate, and has a memory."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca

from ctrldesign.arrays import Array, Expr
from ctrldesign.evidence import Channel


@dataclass(frozen=True)
class Estimate:
    """What the controller takes to be so, as SX symbols. Each filter improves a part of it."""

    measurement: Expr
    state: Expr  # of the whole plant
    health: Expr
    last_command: Expr  # the last that the measurement shows
    first: Expr  # 1 at the first usable sample
    offset: Expr = 0  # what each actuator adds to its command, in the command's terms
    inertia_change: Expr = (
        None  # from the model's, as shares of the moments; empty if not estimated
    )
    since: Sequence[Expr] = ()  # the commands that a late measurement does not show yet
    actuator_output: Expr = (
        0  # what lagging actuators gave at the measurement, in the command's terms
    )
    load: Expr = 0  # the command that holds the target against the steady load, as estimated
    parameters: Expr = None  # the plant's; empty if none is estimated
    failed: Expr = 0  # 1 if an estimator had to start again
    change_under: Callable[[Sequence[Expr]], Expr] | None = (
        None  # the state's, under these commands
    )


class Rest(NamedTuple):
    state: Array
    command: Array
    parameters: Array


class Reading(NamedTuple):
    measurement: Expr
    usable: Expr
    delivered: Expr  # the input over the sample before it


@dataclass(frozen=True)
class Filter:
    """`step` maps (memory, estimate) to (memory, estimate, the signals that `channels` names).

    `advance` runs before it, on `symbol`s, and also on a sample that cannot be used.
    """

    step: Callable[[Expr, Estimate], tuple[Expr, Estimate, Expr]]
    memory: Array
    channels: Sequence[Channel] = ()
    inertia_terms: int = 0  # the length that it gives to `Estimate.inertia_change`
    passive: Sequence[slice] = ()  # entries of the memory that have no first-order effect at rest
    settled: Callable[[Array], Array] | None = None  # the memory after long at this measurement
    resting: Callable[[Rest], Array] | None = None  # the same for a plant at rest
    advance: Callable[[Expr, Reading], Expr] | None = None
    symbol: Any = ca.SX
