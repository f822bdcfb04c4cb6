"""Sliding-mode control on the optimal surface."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, Literal

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.errors import DesignError, SpecError
from ctrldesign.evidence import Channel, Check, Evidence, Scaling
from ctrldesign.methods.base.law import LawOutput
from ctrldesign.methods.base.method import Design
from ctrldesign.methods.base.weights import Weights
from ctrldesign.methods.linear.checks import GOOD_DISK_MARGIN, disk_margin
from ctrldesign.methods.linear.design_model import DesignModel
from ctrldesign.methods.linear.law import Compensator, Errors, Feedback, braking_curve
from ctrldesign.methods.linear.method import LinearMethod
from ctrldesign.methods.linear.state_feedback import (
    braked,
    matrix_table,
    observed,
    observed_controller,
    observer_stage,
)
from ctrldesign.plants.plant import Plant
from ctrldesign.spec.quantities import Frequency, Positive
from ctrldesign.spec.settings import Settings
from ctrldesign.synthesis.realisation import System
from ctrldesign.synthesis.sliding import sliding_surface

_REACHING = 3  # times the crossover of the regulator that has the same weights
_MOST_IN_A_SAMPLE = 0.5  # of s, which leaves a gain margin of 12 dB


class SlidingTuning(Settings):
    """The surface s = S x, with S B = I, and the reaching law s' = -k sat(s / layer)."""

    weights: Weights | None = None
    """The motion on the surface minimises their state cost."""
    switching_gain: Positive = 1.0
    """k, as a share of the full effort: the largest disturbance that leaves s in its layer."""
    reaching_rate: Frequency | None = None
    """k / layer. By default, the greater of three times `lqr`'s crossover with these weights and
    twice the lowest design mode's frequency, up to 0.5 / sample_time. A poor margin halves it once or
    twice."""

    def check_rate(self, sample_time: float) -> None:
        if (self.reaching_rate or 0) * sample_time > 1:
            cause = (
                f"above 1 / sample_time, s overshoots zero. Give {1 / sample_time:g} rad/s or less."
            )
            raise SpecError(cause, "reaching_rate")

    def synthesised(self, model: DesignModel) -> Design:
        sample_time, cost = model.method.sample_time, model.cost(self.weights)
        (a, b, _, _), regulator, q = model.linear, model.regulator(cost), cost.q
        if "state" in model.plant.defaults.weight_keys and not (
            self.weights and self.weights.state
        ):
            # Default weights on states alone would ask for a motion that the inputs cannot give.
            q = q + regulator.T @ cost.r @ regulator
        try:
            surface = sliding_surface(a, b, (q + q.T) / 2)
        except SpecError as error:
            raise DesignError(error.complaints[0].cause) from None
        rate = self.reaching_rate or _default_rate(model, surface, regulator)
        layer = self.switching_gain * model.plant.effort.sizes / rate
        found = _inside_layer(model, surface, rate)
        poles = np.linalg.eigvals(a - b @ surface @ a)
        poles = poles[np.argsort(abs(poles))][np.linalg.matrix_rank(surface @ b, rtol=1e-8) :]
        numbers = {
            **found.numbers,
            "approach": np.array(model.approach_rate(surface)),
            "surface": surface,
            "layer": layer,
            "reached": np.array(rate * sample_time),
        }
        note = (
            "Equivalent control for the sampled model, and a switching term with a boundary layer. "
            "Inside the layer the law is linear, and the margins are those of that loop."
        )
        checks = [Check("Reaching rate inside the layer", rate, "1/s")]
        if poles.size:
            decay = float(-poles.real.max())
            checks.append(Check("Slowest decay on the surface", decay, "1/s", decay > 0))
        tables = matrix_table(model, "The surface S of s = S x, in SI units", surface)
        scaling = Scaling(
            "switching gain",
            "It is a share of each full effort, which is given here and comes from the limits.",
            model.full_efforts,
        )
        evidence = Evidence([note, *found.evidence.notes], checks, tables, scalings=[scaling])
        return Design(numbers, cost.evidence + evidence)


def _inside_layer(model: DesignModel, surface: Array, rate: float) -> Design:
    """The linear law under which s loses `rate` times the sample time of itself each sample."""
    transition, effect, _, _ = model.sampled
    steering = np.linalg.pinv(surface @ effect, rtol=1e-10)
    kept = (1 - rate * model.method.sample_time) * np.eye(len(transition))
    found = observed(model, steering @ surface @ (transition - kept))
    return Design({**found.numbers, "transition": transition, "steering": steering}, found.evidence)


def _default_rate(model: DesignModel, surface: Array, regulator: Array) -> float:
    """Equivalent control leans on the modes' frequencies, unless reaching outruns the lowest."""
    rate = _REACHING * model.crossover(regulator)
    if model.mode_frequencies.size and not model.is_measured:
        rate = max(rate, 2 * model.mode_frequencies.min())
    found = {}
    for slower in min(rate, _MOST_IN_A_SAMPLE * model.fastest) / np.array([1, 2, 4]):
        controller = observed_controller(_inside_layer(model, surface, slower).numbers)
        found[slower] = disk_margin(model, controller, model.whole)
        if found[slower] >= GOOD_DISK_MARGIN:
            break
    return float(max(found, key=lambda each: found[each]))


def sliding_feedback(plant: Plant, numbers: Designed) -> Feedback:
    observer = Compensator.read(numbers, "observer")
    surface, layer = numbers["surface"], numbers["layer"]
    # An input without limits has no natural k, and a constant one could take for ever from afar.
    most_slowing = np.inf if np.isfinite(plant.input_limits).all() else 4

    def step(memory: Expr, now: Errors) -> LawOutput:
        state, memory = observer.step(memory, now)
        s = surface @ braked(state, now, numbers)
        drifted = surface @ braked(numbers["transition"] @ state, now, numbers)
        # All of s is scaled alike, so that the torque keeps its direction outside the layer.
        outside = ca.fmin(ca.fmax(1, ca.norm_inf(s / layer)), most_slowing)
        wanted = s - float(numbers["reached"]) * s / outside
        return LawOutput(numbers["steering"] @ (wanted - drifted), memory, s / layer)

    labels = plant.effort.labels
    channels = [Channel("sliding_variable", "", labels, [-1, 1])]
    adds = [*observer_stage(observer), *braking_curve(plant)]
    return Feedback(step, len(observer.a), channels, adds=adds)


class SlidingMode(SlidingTuning, LinearMethod):
    """It follows the optimal sliding surface to the target."""

    method: Literal["sliding_mode"] = "sliding_mode"
    linear: ClassVar[bool] = False

    def check(self, plant: Plant) -> None:
        super().check(plant)
        self.check_rate(self.sample_time)

    def near_rest(self, numbers: Designed) -> Mapping[str, System]:
        return {"": observed_controller(numbers)}

    def feedback(self, plant: Plant, numbers: Designed) -> Feedback:
        return sliding_feedback(plant, numbers)
