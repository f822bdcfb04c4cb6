"""What a method consists of: settings, a design that yields numbers, and a law built from them."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self, TypeAlias

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.controllers.strain_rate import Switchable
from ctrldesign.errors import SpecError, under
from ctrldesign.evidence import Channel, Evidence
from ctrldesign.guidance.plan import Plan
from ctrldesign.guidance.registry import AnyGuidance, NoGuidance
from ctrldesign.plants.plant import Plant, PlantSettings
from ctrldesign.spec.quantities import Duration, Flag
from ctrldesign.spec.settings import Settings

Designed: TypeAlias = Mapping[str, Array]


@dataclass(frozen=True)
class Reference:
    """One column for this sample, and one for each of the `Law.horizon` that follow."""

    states: Expr  # of `plant.model`
    commands: Expr
    moving: Expr  # 1 while a plan runs, 0 from the sample after it has arrived
    schedule: Expr  # from `Law.schedule`


@dataclass(frozen=True)
class Sample:
    """What a law knows at one sample, as symbols. None of it is the true state."""

    measurement: Expr
    state: Expr  # of `plant.model`, measured or estimated
    target: Expr
    health: Expr  # the share of its command that each actuator delivers
    last_command: Expr  # as sent, after the limits
    restarted: Expr  # 1 at the first sample, and when the plan, target or health is new
    reference: Reference


@dataclass(frozen=True)
class Step:
    """A law's answer. The limits, and a fallback for what is not finite, are applied after it."""

    command: Expr
    memory: Expr = field(default_factory=lambda: ca.DM(0, 1))
    signals: Expr = field(default_factory=lambda: ca.DM(0, 1))  # as `Law.channels` names them
    failed: Expr = 0  # 1 if a solver did not converge
    violating: Expr = 0  # 1 if a state limit cannot be held


@dataclass(frozen=True)
class Law:
    """`step` maps (memory, sample) to a Step, on symbols, so that it also becomes C."""

    step: Callable[[Expr, Sample], Step]
    memory: Array = field(default_factory=lambda: np.zeros(0))  # its value after a reset
    horizon: int = 0
    channels: Sequence[Channel] = ()
    settling_time: float = 0.0  # how long after a plan's end its arrival may be judged
    schedule: Callable[[Plan, Array], Array] | None = None  # (plan, health) -> a row for each row
    schedule_size: int = 0
    remarks: Callable[[Array, Array], list[str]] | None = None  # on a run's (times, signals)
    static: bool = False  # whether, near rest, it is a plain gain whose loop can be checked
    realisation: Sequence[Array] | None = None  # a linear law's sampled A, B, C, D: outputs to u
    memory_for: Callable[[Array], Array] | None = None  # the memory that believes a plant state
    symbol: Any = ca.SX  # MX for a law with loops or branches


@dataclass(frozen=True)
class Design:
    """`numbers` are saved with the controller, and are all that `Method.law` may rely on."""

    numbers: Designed
    evidence: Evidence = field(default_factory=Evidence)


class Method(Settings):
    """A [controllers.<name>] table."""

    method: str
    sample_time: Duration
    """The time between commands, over which each is held."""
    guidance: AnyGuidance = NoGuidance()
    """Where the reference comes from: a kind's name, or a table with `kind` and its settings."""
    strain_rate_feedback: Switchable = None
    """Damps the appendages through their patches: `true`, or a table with `gain`."""
    fault_detection: Flag = False
    """Estimates each wheel's health from its commands and its momentum, instead of being told."""

    plant_kinds: ClassVar[tuple[str, ...] | None] = ("spacecraft",)  # None for any
    reads_state: ClassVar[bool] = True  # false if the law needs only `Sample.measurement`
    plan_is_the_design: ClassVar[bool] = False  # if so, having no first plan is a DesignError

    def fitted(self, plant: PlantSettings) -> Self:
        """The settings with the defaults that depend on the kind of plant."""
        return self

    def check(self, plant: Plant) -> None:
        """Raises SpecError if these settings do not fit the plant. It solves nothing."""
        kind = plant.settings.kind
        if self.plant_kinds is not None and kind not in self.plant_kinds:
            kinds = " or ".join(self.plant_kinds)
            cause = f'"{self.method}" needs a {kinds} plant, not "{kind}". Choose another method.'
            raise SpecError(cause, "method")
        if self.fault_detection and not plant.wheel_count:
            raise SpecError(
                "this watches wheels, and the plant has none. Remove it.", "fault_detection"
            )
        if plant.sensors:
            plant.sensors.delay_samples(self.sample_time)
        with under("guidance"):
            self.guidance.check(plant)
        if self.strain_rate_feedback:
            with under("strain_rate_feedback"):
                self.strain_rate_feedback.check(plant)
        if hasattr(weights := getattr(self, "weights", None), "check"):
            weights.check(plant)  # type: ignore[union-attr]

    @abstractmethod
    def design(self, plant: Plant) -> Design:
        """All the synthesis. Raises DesignError, with the physical reason, if there is none."""

    @abstractmethod
    def law(self, plant: Plant, numbers: Designed) -> Law: ...
