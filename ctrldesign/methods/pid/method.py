"""The `pid` table."""

from __future__ import annotations

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ctrldesign.arrays import Designed
from ctrldesign.errors import Complaint, SpecError, under
from ctrldesign.evidence import Evidence, Listing
from ctrldesign.methods.base.compensator import AsWritten, Compensator
from ctrldesign.methods.base.method import Design, MarginGoal, is_late
from ctrldesign.methods.pid import law, tuning
from ctrldesign.methods.pid.filters import Filter, Section
from ctrldesign.methods.pid.gains import TERMS, Gains
from ctrldesign.plants.plant import Plant
from ctrldesign.spec.quantities import ONE_OR_LIST, Flag, Frequency, Numbers, Unit, one_each

_GAIN_MARGIN = 6.0  # dB
_PHASE_MARGIN = math.radians(30)
_MOST_FILTERS = 100
_NOT_THE_HIGHEST = (
    "The gains are chosen without the predictor or the estimator, and only checked with it. So a "
    "higher crossover may be possible."
)
_GOALS = ("gain_margin", "phase_margin", "max_crossover")


class Pid(AsWritten):
    """u = F (kp e + ki integral(e) + kd e'), where e is the target less the measurement.

    On a spacecraft e is -2 q_v and e' the rate error. Without gains it designs them, for the
    highest crossover that keeps its margins over `plant.uncertainty`.
    """

    method: Literal["pid"] = "pid"
    kp: Annotated[Numbers, Unit("N m/rad", ONE_OR_LIST)] | None = None
    """A list has one for each axis or tracked output. General plants take bare numbers. Beside
    another gain, an omitted one is zero."""
    ki: Annotated[Numbers, Unit("N m/(rad s)", ONE_OR_LIST)] | None = None
    """The integral gain."""
    kd: Annotated[Numbers, Unit("N m s/rad", ONE_OR_LIST)] | None = None
    """The derivative gain."""
    filters: Annotated[list[Filter], Field(max_length=_MOST_FILTERS)] | None = None
    """F, in series. By default a design places its own."""
    anti_windup: Flag = True
    """Holds an integrator that would deepen a saturation."""
    gain_margin: Annotated[float, Unit("dB", above=0, most=40)] | None = None
    """What a design keeps: 6 dB and 30 deg by default."""
    phase_margin: Annotated[float, Unit("rad", above=0, below=math.pi / 2)] | None = None
    """What a design keeps: 6 dB and 30 deg by default."""
    max_crossover: Frequency | None = None
    """A design's highest crossover."""
    _goal: MarginGoal | None = None

    @model_validator(mode="after")
    def _typed_or_designed(self) -> Self:
        for key in _GOALS:
            if self._has_gains and getattr(self, key) is not None:
                raise SpecError(
                    "only a design takes this. Remove the gains to have them designed, or state "
                    "it as a requirement on these.",
                    key,
                )
        return self

    @property
    def _has_gains(self) -> bool:
        return any(getattr(self, key) is not None for key in TERMS)

    @property
    def margin_goal(self) -> MarginGoal | None:
        if self._has_gains:
            return None
        return MarginGoal(self.gain_margin or _GAIN_MARGIN, self.phase_margin or _PHASE_MARGIN)

    def aiming_at(self, goal: MarginGoal) -> Self:
        again = self.model_copy()
        again._goal = goal
        return again

    def check(self, plant: Plant) -> None:
        super().check(plant)
        tracked, efforts = plant.effort.error_labels, plant.effort.labels
        if len(tracked) != len(efforts):
            raise SpecError(
                f"a PID pairs each input with one tracked output, and the plant has {len(efforts)} "
                f"and {len(tracked)}. List one output for each input in the plant's `tracked`, in "
                'the inputs\' order, or use "linear".',
                "method",
            )
        found: list[Complaint] = []
        for key in TERMS:
            with under(collect=found):
                self._typed(key, plant)
        for index, each in enumerate(self.filters or []):
            with under("filters", index, collect=found):
                each.check(tracked, self.sample_time)
        if found:
            raise SpecError(found)

    def design(self, plant: Plant) -> Design:
        labels = plant.effort.error_labels
        if goal := self._goal or self.margin_goal:
            given = None if self.filters is None else self._sections(plant)
            holds = not self.navigates(plant)
            design = tuning.designed(
                plant, self.sample_time, goal, given, self.max_crossover, holds
            )
            if self.estimator_for(plant) or (self.predicts and is_late(plant, self.sample_time)):
                design = Design(design.numbers, design.evidence + Evidence([_NOT_THE_HIGHEST]))
        else:
            kp, ki, kd = (self._typed(key, plant) for key in TERMS)
            design = Design(Gains(kp, ki, kd, self._sections(plant)).numbers())
        caption = "In SI units. Under the controller's table in a spec, these lines give this law."
        listing = Listing("Gains and filters", Gains.read(design.numbers).as_typed(labels), caption)
        return Design(design.numbers, design.evidence + Evidence(listings=[listing]))

    def compensator(self, plant: Plant, numbers: Designed) -> Compensator:
        gains = Gains.read(numbers)
        return law.pid(plant, gains, self.sample_time, self.anti_windup, self.guidance.plans)

    def _typed(self, key: str, plant: Plant) -> np.ndarray:
        things = "body axes" if plant.effort.angle_count else "tracked outputs"
        return one_each(getattr(self, key) or 0.0, len(plant.effort.labels), things, key)

    def _sections(self, plant: Plant) -> list[list[Section]]:
        return [
            [each.section for each in self.filters or [] if label in (each.axes or [label])]
            for label in plant.effort.error_labels
        ]
