"""What guidance is asked, and what it answers."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, TypeAlias

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.evidence import Check, Evidence
from ctrldesign.plants.plant import Plant
from ctrldesign.spec.settings import Settings
from ctrldesign.symbolic import rotations

NEVER = 1e30  # a corridor so wide that it is never left
RETRY_AFTER = 20  # settling times of the law, by which it has usually stopped the vehicle
MOST_WAIT = 10_000  # samples


class ReferenceRow(NamedTuple):
    state: Expr
    command: Expr
    moving: Expr
    # The error from `state` beyond which a new plan is asked for. It is negated while one is being
    # made, which a better estimate of the inertia must not interrupt.
    corridor: Expr
    schedule: Expr


@dataclass(frozen=True)
class Situation:
    """The plant's whole state, as far as it is known, where it should go, and what works."""

    state: Array
    target: Array
    health: Array
    target_rate: Array = field(default_factory=lambda: np.zeros(0))  # in the target's own axes
    command: Array = field(default_factory=lambda: np.zeros(0))  # the last, if its rate is limited

    @property
    def moves(self) -> bool:
        return bool(self.target_rate.any())

    def target_at(self, time: float) -> Array:
        if not self.moves:
            return self.target
        turn = rotations.from_rotation_vector(ca.DM(time * self.target_rate))
        return flat(rotations.product(ca.DM(self.target), turn))

    @property
    def key(self) -> tuple[bytes, ...]:
        target_rate = self.target_rate if self.moves else np.zeros(0)
        return as_key(self.state, self.target, self.health, target_rate, self.command)


@dataclass(frozen=True)
class Plan:
    """States of `plant.model` and commands, one row a sample. The last row is held for ever.

    A new plan is asked for when the error from a row exceeds `corridor`, or, once the law has had
    time to settle after the last row, `arrival`. `failure` says why this is only a stand-in.
    `shortfall` says what a plan that does arrive was asked for and does not give.
    """

    states: Array
    commands: Array
    corridor: float = NEVER
    arrival: float = NEVER
    failure: str | None = None
    evidence: Evidence = field(default_factory=Evidence)
    prices: Callable[[], list[Check]] = list  # further checks, which take long to work out
    shortfall: str | None = None

    @classmethod
    def hold(cls, plant: Plant, situation: Situation) -> Plan:
        """No path at all: the law regulates straight to the target."""
        state, command = map(flat, plant.model.resting_at(ca.DM(situation.target)))
        return cls(state[None, :], command[None, :])


class LoopGains(NamedTuple):
    """A law's feedback about a plan, to first order: u = planned + bias - K e."""

    gains: Array  # K for each of the plan's rows, on the deviations of `plant.model`
    reset: float  # after the plan, the share of -K e that the bias gains in each sample
    settling_time: float


Tracking: TypeAlias = Callable[[Plan, Array], LoopGains]  # of a plan and the health


class Guidance(Settings):
    """How a controller's reference is made."""

    kind: str
    plans: ClassVar[bool] = True
    learns_inertia: ClassVar[bool] = False  # whether `plan` should get the inertia as estimated
    uses_modes: ClassVar[bool] = False  # whether `plan` reads the states that are not measured
    meets_moving_targets: ClassVar[bool] = False  # whether `plan` reads the target's rate

    def check(self, plant: Plant) -> None:
        """Raises SpecError if this guidance cannot serve the plant."""

    @abstractmethod
    def plan(self, plant: Plant, situation: Situation, sample_time: float) -> Plan:
        """The reference from here on. Raises DesignError, with the physical reason, if none."""

    def why_on_the_ground(self, plant: Plant) -> str:
        """Why the flight code cannot make these plans itself, if it cannot."""
        return "only minimum-time slews are planned on board" if self.plans else ""

    def unread_keys(self, plant: Plant) -> Sequence[str]:
        """The settings that have no effect on this plant."""
        return ()

    def plans_on_board(self, plant: Plant) -> bool:
        return self.plans and not self.why_on_the_ground(plant)

    def arrival_tolerance(self, plant: Plant) -> float:
        """The error beyond which it tries again, some time after it found no plan."""
        return NEVER

    def leeway(self, plant: Plant) -> float:
        """How far a moving target may stray from its steady turn before the plan is improved."""
        return NEVER

    def evidence(self, plant: Plant, sample_time: float) -> Evidence:
        """What the report shows of this guidance before any plan is made."""
        return Evidence()


def as_key(*arrays: Array) -> tuple[bytes, ...]:
    """Arrays as a dictionary key. Adding zero makes -0 and 0 the same."""
    return tuple((np.asarray(array, dtype=float) + 0.0).tobytes() for array in arrays)
