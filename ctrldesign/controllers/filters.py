"""What stands between the measurement and the law."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ctrldesign.arrays import Array, Expr
from ctrldesign.evidence import Channel


@dataclass(frozen=True)
class Belief:
    """What the controller takes to be so, as SX symbols. Each filter improves a part of it."""

    measurement: Expr
    state: Expr  # of the whole plant
    health: Expr
    last_command: Expr
    first: Expr  # 1 at the first usable sample


@dataclass(frozen=True)
class Filter:
    """`step` maps (memory, belief) to (memory, belief, the signals that `channels` names)."""

    step: Callable[[Expr, Belief], tuple[Expr, Belief, Expr]]
    memory: Array
    channels: Sequence[Channel] = ()
