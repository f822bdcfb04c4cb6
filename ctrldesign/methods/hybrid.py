"""Sliding mode far from the target, and H-infinity near it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import ClassVar, Literal

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.errors import SpecError, under
from ctrldesign.evidence import Channel, Check, Evidence
from ctrldesign.methods.base.law import LawOutput
from ctrldesign.methods.base.method import Design
from ctrldesign.methods.hinf.method import HinfTuning, hinf_controller, hinf_feedback
from ctrldesign.methods.linear.design_model import DesignModel
from ctrldesign.methods.linear.law import Errors, Feedback
from ctrldesign.methods.linear.method import LinearMethod, check_weights
from ctrldesign.methods.linear.state_feedback import observed_controller
from ctrldesign.methods.sliding_mode import SlidingTuning, sliding_feedback
from ctrldesign.plants.plant import Plant
from ctrldesign.spec.quantities import Duration, Late, Unit
from ctrldesign.symbolic.layout import split
from ctrldesign.synthesis.realisation import System

_HYSTERESIS = 2.0
_NEAR = 0.3  # of the error at which the regulator asks for a full effort
_LISTED = 4


class Hybrid(LinearMethod):
    """It switches on the summed errors: |roll| + |pitch| + |yaw| for a spacecraft."""

    method: Literal["hybrid"] = "hybrid"
    linear: ClassVar[bool] = False
    hinf: HinfTuning = HinfTuning()
    """The law near the target."""
    sliding_mode: SlidingTuning = SlidingTuning()
    """The law far from it."""
    switch_below: Late | None = None
    """The error where H-infinity takes over. By default, where it needs 30 % of the effort."""
    switch_above: Late | None = None
    """The error where sliding mode returns. By default, twice `switch_below`."""
    handover_time: Duration | None = None
    """The time constant of fading between them. By default, half the H-infinity loop's."""

    def check(self, plant: Plant) -> None:
        super().check(plant)
        with under("hinf"):
            self.hinf.check_form(self.sample_time)
            check_weights(self.hinf.weights, plant)
        with under("sliding_mode"):
            self.sliding_mode.check_rate(self.sample_time)
            check_weights(self.sliding_mode.weights, plant)
        below, above = self._thresholds(plant)
        if below and above and above <= below:
            cause = "with no gap above switch_below the laws would chatter. Raise it."
            raise SpecError(cause, "switch_above")

    def _thresholds(self, plant: Plant) -> list[float | None]:
        found = []
        for key in ("switch_below", "switch_above"):
            with under(key):
                given = getattr(self, key)
                found.append(None if given is None else Unit(plant.error_unit, above=0).read(given))
        return found

    def synthesised(self, model: DesignModel) -> Design:
        near, far = self.hinf.synthesised(model), self.sliding_mode.synthesised(model)
        regulator = model.regulator(model.cost(self.hinf.weights))
        below, above = self._thresholds(model.plant)
        below = below or (above / _HYSTERESIS if above else _NEAR * model.full_error(regulator))
        above = above or _HYSTERESIS * below
        handover = self.handover_time or 0.5 / (self.hinf.bandwidth or model.crossover(regulator))
        numbers = {"thresholds": np.array([below, above]), "handover": np.array(handover)}
        unit = model.plant.error_unit
        evidence = Evidence(
            [
                "Both laws run all the time, on the effort that was sent. At a switch their "
                "difference is added and then fades, so the effort does not jump. The margins are "
                "those of the H-infinity loop, which holds the target. The sliding loop is checked "
                "for stability, and only the flights show that the switching settles."
            ],
            [
                Check("H-infinity takes over below", below, unit),
                Check("Sliding mode takes over above", above, unit),
                Check("Handover time", handover, "s"),
            ],
        )
        return Design(
            {**near.numbers, **far.numbers, **numbers},
            evidence + near.evidence + far.evidence,
            near.norm,
        )

    def near_rest(self, numbers: Designed) -> Mapping[str, System]:
        return {
            "H-infinity": hinf_controller(numbers),
            "Sliding mode": observed_controller(numbers),
        }

    def feedback(self, plant: Plant, numbers: Designed) -> Feedback:
        near, far = (
            hinf_feedback(plant, numbers, self.sample_time),
            sliding_feedback(plant, numbers),
        )
        below, above = numbers["thresholds"]
        fading = math.exp(-self.sample_time / float(numbers["handover"]))
        sizes = [1, len(numbers["gain"]), near.memory_size, far.memory_size]
        judged = slice(plant.effort.angle_count or None)

        def step(memory: Expr, now: Errors) -> LawOutput:
            was_sliding, offset, near_memory, far_memory = split(memory, sizes)
            fine, coarse = near.step(near_memory, now), far.step(far_memory, now)
            threshold = ca.if_else(was_sliding + (1 - now.started), below, above)
            sliding = ca.norm_1(now.output[judged]) > threshold
            effort = ca.if_else(sliding, coarse.command, fine.command)
            switched = ca.logic_and(now.started, sliding != was_sliding)
            offset = ca.if_else(switched, now.sent - effort, fading * offset)
            memory = ca.vertcat(sliding, offset, fine.memory, coarse.memory)
            return LawOutput(effort + offset, memory, ca.vertcat(coarse.signals, sliding))

        channels = [*far.channels, Channel("sliding", "", [""])]
        return Feedback(step, sum(sizes), channels, _switches, [*far.adds, *near.adds])


def _switches(times: Array, signals: Array) -> list[str]:
    sliding = signals[:, -1] > 0.5
    names = {True: "sliding mode", False: "H-infinity"}
    changes = np.flatnonzero(np.diff(sliding)) + 1
    if not changes.size:
        return [f"It flew on {names[bool(sliding[0])]} throughout."] if len(times) else []
    events = [f"to {names[bool(sliding[k])]} at t = {times[k]:.4g} s" for k in changes[:_LISTED]]
    more = f", and {len(changes) - _LISTED} more times" if len(changes) > _LISTED else ""
    return [f"It switched {', '.join(events)}{more}."]
