"""What a minimum-time planner is told, and what it answers. A plant names the one that suits it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from ctrldesign.arrays import Array
from ctrldesign.errors import DesignError
from ctrldesign.guidance.plan import NEVER, Guidance, Plan, Situation
from ctrldesign.plants.plant import Plant
from ctrldesign.solvers.minimum_time import Solver
from ctrldesign.solvers.transfer import Trajectory
from ctrldesign.spec.quantities import ONE_OR_LIST, Count, Flag, Numbers, Share, Tolerance, Unit

_ACCURACY = 1e-3
STATE_SHARE = 0.97  # of the momentum and rate limits; time grows in proportion, so it is small
CORRECTION_SLACK = 1.06  # moving onto the samples may use this much more than `torque_share`


@dataclass(frozen=True)
class VibrationTolerance:
    """The hub's motion, in rad and rad/s, below which a mode counts as at rest."""

    angle: float = math.radians(0.01)
    rate: float = math.radians(0.002)

    def amplitude(self, pole: complex) -> float:
        return min(self.angle, self.rate / abs(pole))


class PlanSettings(Guidance):
    """The keys of minimum-time guidance."""

    learns_inertia: ClassVar[bool] = True
    uses_modes: ClassVar[bool] = True
    meets_moving_targets: ClassVar[bool] = True
    torque_share: Share = 0.92
    """The plan's share of each limit. Feedback has the rest."""
    recovery_share: Share = 0.98
    """The same for a three-axis plan that starts at speed, where margin costs more time."""
    max_torque: Annotated[Numbers, Unit("N m", ONE_OR_LIST, above=0)] | None = None
    """A lower torque limit, for a spacecraft's plan."""
    robust: Flag = False
    """Makes the final vibration insensitive to frequency errors. Given `uncertainty.frequencies`,
    `time_optimal` shapes its plan in closed loop, on the ground, to stay quiet over that range."""
    quiet_angle: Tolerance = VibrationTolerance.angle
    """A mode that could rock the hub by more is planned for."""
    quiet_rate: Annotated[float, Unit("rad/s", above=0)] = VibrationTolerance.rate
    """A mode that could rock the hub by more is planned for."""
    corridor: Tolerance = math.radians(5)
    """It replans when this far from the plan."""
    arrival: Tolerance = math.radians(0.03)
    """On fewer than three axes, it replans after ending this far from its goal."""
    cone_margin: Annotated[float, Unit("rad", above=0, most=0.2)] = math.radians(0.25)
    """A plan's clearance from each cone, where its ends allow."""
    on_board: Flag = True
    """A spacecraft plans on board where it can. Otherwise IPOPT plans on the ground."""
    samples_to_plan: Annotated[Count, Field(le=10_000)] = 1
    """Spreads on-board planning over these samples. Meanwhile the vehicle brakes, or follows the plan
    being improved."""


@dataclass(frozen=True)
class PerformanceBound:
    """What physics allows in a situation, whatever the controller. Times are at full torque."""

    reachable: bool | None = None
    closest_error: float | None = None
    minimum_time: float | None = None
    rigid_minimum_time: float | None = None
    reason: str = ""
    untimed: str = ""  # why no time was sought
    neglected: str = ""  # what the case states, and the times would leave out
    leeway: float = 0.0  # the share by which that could change them, where they are given
    unknown: str = ""  # why there is no verdict on reachability, where physics forbids nothing


class Planner(ABC):
    unread_keys: ClassVar[Sequence[str]] = ()  # of its settings
    explains_misses: ClassVar[bool] = False  # whether `bound` says why a target is out of reach

    def __init__(self, plant: Plant, settings: PlanSettings) -> None:
        self.plant, self.settings = plant, settings

    @abstractmethod
    def check(self) -> None:
        """Raises SpecError if it cannot plan for this plant with these settings."""

    @abstractmethod
    def plan(self, situation: Situation, sample_time: float) -> Plan: ...

    @abstractmethod
    def bound(self, situation: Situation, timed: bool) -> PerformanceBound:
        """Reachability and, if `timed`, the minimum time to the target."""

    @property
    def arrival_tolerance(self) -> float:
        return NEVER


def with_margin(fastest: Trajectory, solver: Solver, share: float) -> tuple[Trajectory, float]:
    """The optimum for a share of the inputs, and the share that later corrections may use."""
    slower = fastest.stretched(fastest.duration / math.sqrt(share))
    for state_share in (STATE_SHARE, 1.0):  # the goal may need all the wheels' capacity
        if found := solver.solve(slower, True, solver.transfer.within(share, state_share)):
            return found, min(1.0, share * CORRECTION_SLACK)
    return fastest, 1.0


def commanded(delivered: Array, health: Array) -> Array:
    return delivered[:, : len(health)] / np.where(health > 0, health, 1)


def require_accurate(optimum: Trajectory) -> Trajectory:
    if optimum.doubt > _ACCURACY:
        raise DesignError(
            f"the best move found takes {optimum.duration:.3g}, but refining it did not settle to "
            f"{100 * _ACCURACY:g} %. The move may have too many periods, or a formula a corner on the way."
        )
    return optimum


def beyond_limits(plant: Plant, state: Array) -> str:
    """What a reader must know of a start that breaks a limit, if it does."""
    lower, upper = plant.state_limits
    slack = 1e-3 * np.nan_to_num(upper - lower, posinf=0.0) / 2
    names = [
        plant.states[i] for i in np.flatnonzero((state < lower - slack) | (state > upper + slack))
    ]
    words = "The least time first brings it back, and then keeps the limit."
    return f"It starts beyond the limit on {', '.join(names)}. {words}" if names else ""
