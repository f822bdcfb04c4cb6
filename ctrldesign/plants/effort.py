"""What a linear law commands and sees of a plant.

The effort is the body torque of a spacecraft, and the inputs of any other plant.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeAlias

from ctrldesign.arrays import Array, Expr

Matrices: TypeAlias = tuple[Array, Array, Array, Array]


class Effort(ABC):
    labels: Sequence[str]
    angle_count = 0  # the leading errors that are a turn. Their rates come next
    sharing_in_words = (
        "Where an input is known to be weak, the others make up for it by least squares."
    )

    @property
    @abstractmethod
    def sizes(self) -> Array:
        """What counts as a full effort."""

    @abstractmethod
    def jacobians(self) -> Matrices:
        """A, B, E and C about the rest point, from the effort and the disturbance to `output`."""

    @abstractmethod
    def kept(self) -> Array:
        """The rows that take the state of `jacobians` from the plant's `deviations`."""

    @abstractmethod
    def disturbed(self, state: Expr, measurement: Expr, noise: Expr) -> tuple[Expr, Expr]:
        """The state and the measurement for which `output` is greater by a small `noise`."""

    @abstractmethod
    def first_state(self, state: Expr, measurement: Expr) -> Expr:
        """Where the plant is taken to be at the first sample."""

    @abstractmethod
    def error(self, state: Expr, reference: Expr) -> Expr: ...

    @abstractmethod
    def output(self, state: Expr, measurement: Expr, reference: Expr) -> Expr:
        """The measured part of the error."""

    def excess(self, health: Expr) -> Callable[[Expr, float], Expr] | None:
        """Maps a turn, and the rate at which a law closes on it, to the part that it must not see."""
        return None

    def cancelling(self, state: Expr) -> Expr:
        """The effort that cancels what the linear model leaves out."""
        return 0

    @property
    @abstractmethod
    def error_labels(self) -> Sequence[str]:
        """The leading entries of `control_errors`. Any others are the rates of these."""

    @abstractmethod
    def control_errors(
        self, state: Expr, measurement: Expr, target: Expr, target_rate: Expr
    ) -> Expr:
        """The target less the measurement, as a classical compensator takes it."""

    @abstractmethod
    def shared(self, effort: Expr, health: Expr) -> Expr:
        """The commands that give `effort`, whatever their limits."""

    @abstractmethod
    def delivered(self, command: Expr, health: Expr) -> Expr:
        """The effort that a command gives."""

    @abstractmethod
    def command(self, planned: Expr, effort: Expr, health: Expr) -> Expr:
        """The command that adds `effort` to the planned one."""

    def realisation(self, controller: Sequence[Array]) -> Sequence[Array]:
        """A controller from `output` to the effort, as one between the signals of `linearize`."""
        return controller
