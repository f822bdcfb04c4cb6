"""H-infinity output feedback, synthesised for the sampled plant."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Annotated, Literal

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.errors import DesignError, SpecError
from ctrldesign.evidence import AddedStage, Check, Evidence, Scaling, numbered
from ctrldesign.methods.base.law import LawOutput
from ctrldesign.methods.base.method import Design
from ctrldesign.methods.base.weights import Weights
from ctrldesign.methods.hinf.generalised_plants import MixedSensitivity, Rejection
from ctrldesign.methods.linear.checks import NOMINAL, stable_loop
from ctrldesign.methods.linear.design_model import DesignModel, Pushes, cost_norm
from ctrldesign.methods.linear.law import Compensator, Errors, Feedback, braking_curve
from ctrldesign.methods.linear.method import LinearMethod
from ctrldesign.methods.linear.state_feedback import observer_frequency
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.vehicle import TURN
from ctrldesign.spec.quantities import Frequency, Positive, Unit, Weight
from ctrldesign.spec.settings import Settings
from ctrldesign.symbolic.layout import split, with_leading
from ctrldesign.synthesis.discrete import cost_to_go
from ctrldesign.synthesis.frequency_response import Response
from ctrldesign.synthesis.hinf.hinfsyn import hinfsyn
from ctrldesign.synthesis.hinf.sampled import advanced, closed_loop
from ctrldesign.synthesis.linearised import Linearised
from ctrldesign.synthesis.realisation import System

_MIXED = ("bandwidth", "peak", "steady_error", "effort", "roll_off", "input_disturbance")
_DISTURBANCE = ("weights", "disturbance_size", "noise")
_HOPELESS = 50  # a gamma at which the weights no longer shape the loop
_UNWINDING = 0.5  # the least decay of a saturated controller's states, as a share of the crossover
_ANTI_WINDUP = AddedStage(
    "anti-windup",
    "While the effort that is sent differs from the one asked for, the difference corrects the "
    "controller's states. A new target also resets them, so that it gives no kick.",
)


class HinfTuning(Settings):
    """The H-infinity problem. A key marked "Mixed" or "Disturbance" belongs to that form."""

    form: Literal["mixed_sensitivity", "disturbance"] | None = None
    """Bounds on S, KS and T, or the least gain from disturbance and noise to a quadratic cost. By
    default the latter, unless a "Mixed" key is given."""
    bandwidth: Frequency | None = None
    """Mixed: sensitivity is small below this. The default scales with the plant."""
    peak: Annotated[float, Unit(above=1)] | None = None
    """Mixed: the most sensitivity at any frequency: 2 by default."""
    steady_error: Annotated[float, Unit(least=1e-8, below=1)] | None = None
    """Mixed: the most at rest: 1e-4 by default."""
    effort: Positive | None = None
    """Mixed: the most input per unit of error. By default, 20 times the plant's need at the
    bandwidth."""
    roll_off: Frequency | None = None
    """Mixed: T falls above this. By default T has no weight."""
    input_disturbance: Weight | None = None
    """Mixed: its effect at the bandwidth, which prevents pole cancellation. By default 0.15 with
    unstable or lightly damped poles, else 0."""
    weights: Weights | None = None
    """Disturbance: by default, those of `lqr`."""
    disturbance_size: Positive | None = None
    """Disturbance: in the input's unit. By default, a full effort."""
    noise: Positive | None = None
    """Disturbance: scales the sensors' noise. At 1, the estimate is about four times as fast as the
    loop."""
    solver: Literal["auto", "riccati", "lmi"] = "auto"
    """The `method` of `hinfsyn`."""
    tolerance: Positive | None = None
    """Gamma's excess over the least, from 1e-6 to 10: by default 5 %, or 30 % in the disturbance
    form. Less raises the gain."""

    @property
    def mixed(self) -> bool:
        given = any(getattr(self, key) is not None for key in _MIXED)
        return self.form == "mixed_sensitivity" or (self.form is None and given)

    def check_form(self, sample_time: float) -> None:
        for key in _DISTURBANCE if self.mixed else _MIXED:
            if getattr(self, key) is not None:
                own = ", ".join(_MIXED if self.mixed else _DISTURBANCE)
                raise SpecError(f"this key belongs to the other form. This form takes {own}.", key)
        if (self.bandwidth or 0) * sample_time > 1:
            cause = "no sampled loop is faster than 1 / sample_time. Lower this, or sample faster."
            raise SpecError(cause, "bandwidth")
        if self.roll_off and self.bandwidth and self.roll_off <= self.bandwidth:
            raise SpecError("S and T cannot both be small. Put this above bandwidth.", "roll_off")

    def synthesised(self, model: DesignModel) -> Design:
        sample_time, cost = model.method.sample_time, model.cost(self.weights)
        regulator = model.regulator(cost)
        crossover, approach = model.crossover(regulator), model.approach_rate(regulator)
        problem: MixedSensitivity | Rejection
        sizes: Array
        if self.mixed:
            problem = self._mixed(model, self.bandwidth or _default_bandwidth(model, crossover))
            disturbed, crossover, approach = model.whole, problem.bandwidth, problem.bandwidth / 2
            evidence = Evidence([_mixed_note(problem)], scalings=[_unit_gain(model, problem)])
            sizes = np.ones(len(disturbed.e.T))
        else:
            disturbed, sizes, problem = self._rejection(model, regulator, cost.r)
            note = "The least gain from the disturbance and the sensors' noise to the root of the cost."
            scaling = _exogenous_sizes(sizes, problem)
            evidence = Evidence([note], scalings=[scaling]) + cost.evidence
        tolerance = self.tolerance or (0.05 if self.mixed else 0.3)
        posed = problem.plant(model.reduce(disturbed).sampled(model.plant, sample_time), cost.q)
        found, added = self._solved(posed, problem.shape, sample_time, tolerance)
        gamma = Response(closed_loop(posed, found), sample_time).peak()
        if model.measures_rates and not self.mixed:
            earlier = Response(closed_loop(posed, advanced(found)), sample_time)
            if earlier.poles.real.max() < 0 and earlier.peak() < 1.01 * gamma:
                found, gamma = advanced(found), earlier.peak()
        if self.mixed and gamma > _HOPELESS:
            raise DesignError(
                f"the limits are missed by a factor of {gamma:.3g}. A zero near rest or in the right "
                "half-plane caps the bandwidth, and an unstable pole needs more of it. Change "
                'bandwidth or steady_error, or use form = "disturbance".'
            )
        stable_loop(model, problem.unscaled(found), model.whole, NOMINAL)
        checks = [Check("Gamma of the problem that was solved, on the design model", gamma)]
        given = len(model.whole.e.T)  # the others are forces on the modes

        pushes = Pushes(sizes, disturbed.e[:, given:])

        def posed_on(true: Linearised, reduced: bool) -> System:
            true = true._replace(e=pushes(true))
            true, q = (model.reduce(true), cost.q) if reduced else (true, cost.whole_q)
            return problem.plant(true.sampled(model.plant, sample_time), q)

        if isinstance(problem, MixedSensitivity):
            norm = problem.norm()
        else:
            norm = cost_norm(cost, pushes, np.diag(problem.noise))
        found, own = self.refined(model, found, posed_on)
        evidence, checks = evidence + Evidence(own.notes), list(own.checks) or checks
        controller, whole = problem.unscaled(found), disturbed.sampled(model.plant, sample_time)
        evidence += Evidence(added, checks, charts=problem.charts(whole, found))
        compensator = self._conditioned(model, controller, crossover)
        return Design(
            {**compensator.numbers("hinf"), "hinf_approach": np.array(approach)}, evidence, norm
        )

    def refined(
        self, model: DesignModel, found: System, posed_on: Callable[[Linearised, bool], System]
    ) -> tuple[System, Evidence]:
        """A better controller than the nominal one. `posed_on` poses the problem on another plant."""
        return found, Evidence()

    def _solved(
        self, posed: System, shape: tuple[int, int], sample_time: float, tolerance: float
    ) -> tuple[System, list[str]]:
        """The sampled controller of u = K y, and what was added to make the problem regular."""
        import control

        found = hinfsyn(control.ss(*posed, sample_time), *shape, self.solver, tolerance=tolerance)
        return System(*control.ssdata(found.K)), found.notes

    def _rejection(
        self, model: DesignModel, regulator: Array, r: Array
    ) -> tuple[Linearised, Array, Rejection]:
        linear, sizes = model.linear, model.plant.effort.sizes
        if not linear.e.any():
            raise DesignError("no disturbance acts on the plant. Give E, or leave it out.")
        if self.disturbance_size:
            sizes = np.full(len(linear.e.T), self.disturbance_size)
        elif not np.array_equal(linear.e, linear.b):
            ratio = np.linalg.norm(linear.b * sizes) / np.linalg.norm(linear.e)
            sizes = np.full(len(linear.e.T), ratio)
        disturbed, noise = model.disturbed_and_noisy(sizes, observer_frequency(model, regulator))
        return disturbed, sizes, Rejection((self.noise or 1.0) * noise, r)

    def _mixed(self, model: DesignModel, bandwidth: float) -> MixedSensitivity:
        """Scales the plant to a gain of about 1 at the bandwidth."""
        linear, (outputs, inputs) = model.linear, model.unit_gain_scaling(bandwidth)
        effort = 20.0
        if self.effort:
            inputs = np.linalg.norm(inputs, 2) * np.eye(
                len(inputs)
            )  # one limit, in the user's units
            effort = self.effort / float(inputs[0, 0] * outputs[0, 0])
        poles = model.plant.stepping.poles(linear.a)
        delicate = (poles.real >= -0.1 * abs(poles) - 1e-3 * bandwidth).any()
        return MixedSensitivity(
            outputs,
            inputs,
            bandwidth,
            self.peak or 2.0,
            self.steady_error or 1e-4,
            effort,
            self.roll_off,
            0.15 * delicate if self.input_disturbance is None else self.input_disturbance,
            model.method.sample_time,
        )

    def _conditioned(self, model: DesignModel, controller: System, crossover: float) -> Compensator:
        """The same controller, corrected by the effort sent less the effort asked.

        The correction is the least that makes its slow states decay: the rest cannot wind up.
        """
        a, b, c, d = controller
        decay, sizes = _UNWINDING * crossover * model.method.sample_time, model.plant.effort.sizes
        seen, identity = c / sizes[:, None], np.eye(len(a))
        stirred = (
            1e-2 * b / np.linalg.norm(seen @ np.linalg.solve((1 + 10 * decay) * identity - a, b))
        )
        noise = np.eye(len(d))
        spread = cost_to_go(a.T * math.exp(decay), seen.T, stirred @ stirred.T, noise, 12 / decay)
        by_effort = a @ np.linalg.solve(seen @ spread @ seen.T + noise, seen @ spread).T / sizes
        a, b = a - by_effort @ c, b - by_effort @ d
        # A new target finds the controller as if the error had always been there: no kick.
        steady = np.linalg.solve(identity - a, b)
        return Compensator(a, b, c, d, by_effort, model.on_new_target(steady, self.mixed))


def _default_bandwidth(model: DesignModel, crossover: float) -> float:
    """A loop faster than a mode would have to cancel it, and would rely on its frequency."""
    return float(np.min(model.mode_frequencies / 8, initial=crossover / 2))


def _mixed_note(problem: MixedSensitivity) -> str:
    return (
        f"Mixed sensitivity, with a bandwidth of {problem.bandwidth:.4g} rad/s, a peak of "
        f"{problem.peak:g}, a steady error of {problem.steady_error:g} and an input disturbance of "
        f"{problem.input_disturbance:g}. Every limit is met to within the factor gamma."
    )


def _unit_gain(model: DesignModel, problem: MixedSensitivity) -> Scaling:
    inputs = zip(model.plant.effort.labels, np.diag(problem.inputs), strict=True)
    return Scaling(
        "signals of gamma",
        "The outputs and each input are divided by these sizes, which give the plant a least gain of "
        f"about 1 at the bandwidth. In those units the limit on K S is {problem.effort:.3g}.",
        {"outputs": 1 / problem.outputs[0, 0]} | dict(inputs),
    )


def _exogenous_sizes(disturbances: Array, problem: Rejection) -> Scaling:
    return Scaling(
        "signals of gamma",
        "Gamma is the gain from disturbances and noises of these sizes. Unless disturbance_size is "
        "given, a disturbance is as strong as a full effort. The noises set the estimate's speed, "
        "and the key noise multiplies them.",
        numbered("disturbance", disturbances) | numbered("noise", problem.noise),
    )


def hinf_controller(numbers: Designed) -> System:
    compensator = Compensator.read(numbers, "hinf")
    return compensator.closed_by(np.eye(len(compensator.d)))


def hinf_feedback(plant: Plant, numbers: Designed, sample_time: float) -> Feedback:
    compensator, rate = Compensator.read(numbers, "hinf"), float(numbers["hinf_approach"])
    sizes = [len(compensator.a), 3]

    def step(memory: Expr, now: Errors) -> LawOutput:
        own, offset = split(memory, sizes)
        if now.excess:
            # The controller differentiates the error, so the excess comes off it through a lag.
            error, shift = now.output[TURN], now.shift[TURN]
            excess = now.excess(error, rate)
            jump = excess - now.excess(error - shift, rate)
            change = -math.expm1(-rate * sample_time) * (excess - offset - jump)
            output = now.output - ca.vertcat(offset + jump, change / sample_time)
            now = replace(now, output=output, shift=with_leading(now.shift, shift - jump))
            offset += jump + change
        effort, own = compensator.step(own, now)
        return LawOutput(effort, ca.vertcat(own, offset))

    return Feedback(step, sum(sizes), adds=[*braking_curve(plant), _ANTI_WINDUP])


class Hinf(HinfTuning, LinearMethod):
    """H-infinity output feedback."""

    method: Literal["hinf"] = "hinf"

    def check(self, plant: Plant) -> None:
        super().check(plant)
        self.check_form(self.sample_time)

    def near_rest(self, numbers: Designed) -> Mapping[str, System]:
        return {"": hinf_controller(numbers)}

    def feedback(self, plant: Plant, numbers: Designed) -> Feedback:
        return hinf_feedback(plant, numbers, self.sample_time)
