"""The form of every filter: it has a memory, reads signals by name and gives better ones.

measurement       as read, or as filtered
state             of the whole plant
health            the share of its command that each actuator gives
first             1 at the first usable sample
acted             the last command that the measurement shows, with a column for each part of the sample
in_transit        a list of the later ones, which a late measurement does not show yet
actuator_output   what lagging actuators gave at the measurement, in the command's terms
offset            what each actuator adds to its command, in the command's terms
inertia_change    from the model's, as shares of the moments; empty if it is not estimated
load              the command that holds the target against the steady load, as estimated
learned_inertia   the same as soon as it is learned, for the momentum correction of a law without a plan
parameters        the plant's; empty if none is estimated
estimator_failed  1 if an estimator had to start again
queued            the commands within a dead time, with a column for each part of the coming samples
forecast          a Forecast, from a filter that has a `forecaster`
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca

from ctrldesign.arrays import Array, Expr
from ctrldesign.estimation.forecast import Advance
from ctrldesign.evidence import AddedStage, Channel
from ctrldesign.symbolic.stages import Signals, parameter_names


class Update(NamedTuple):
    memory: Expr
    gives: Signals
    recorded: Expr = ca.DM(0, 1)  # as the filter's `channels` name them


class Rest(NamedTuple):
    state: Array
    command: Array
    parameters: Array


class Reading(NamedTuple):
    measurement: Expr
    usable: Expr
    delivered: Expr  # the input over the sample before it, with a column for each part


@dataclass(frozen=True)
class Filter:
    """`step` takes the memory, and then the signals that its parameters name, as SX symbols.

    `advance` runs before it, on `symbol`s, and also on a sample that cannot be used.
    """

    name: str
    step: Callable[..., Update]
    gives: Sequence[str]
    memory: Array
    channels: Sequence[Channel] = ()
    inertia_terms: int = 0  # the length that it gives to `inertia_change`
    passive: Sequence[slice] = ()  # entries of the memory that have no first-order effect at rest
    settled: Callable[[Array], Array] | None = None  # the memory after long at this measurement
    resting: Callable[[Rest], Array] | None = None  # the same for a plant at rest
    advance: Callable[[Expr, Reading], Expr] | None = None
    symbol: Any = ca.SX
    is_scalar: bool = True  # if not, `step` too runs on `symbol`s
    forecaster: Advance | None = None  # its model, for a predictor after it
    adds: Sequence[AddedStage] = ()  # required of one that changes what the law reads

    @property
    def reads(self) -> list[str]:
        _memory, *signals = parameter_names(self.step)
        return signals
