"""What a plant chooses among the algorithms and the defaults of the layers above it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Defaults:
    """The first four are names, which the layer that owns the algorithms looks up in a table."""

    planner: str = "point_to_point"  # of minimum-time moves
    observer: str = "state"  # of what is not measured, and of the steady load
    cost: str = "state"  # the form of the quadratic cost
    reduced_by: str = "order"  # the key by which a linear method makes its design model smaller
    weight_keys: Sequence[str] = ("state", "input")  # those of a controller's `weights` that it has
    predictive_weight_keys: Sequence[str] = ("input_change", "final")  # and those of `nmpc` alone
    terminal_cost: Literal["riccati", "stage"] = "riccati"  # of `nmpc` with weights and no plan
    observes_load_along_plans: bool = True
    softenings: int = 0  # how often the default bandwidths are halved for a better gain margin
