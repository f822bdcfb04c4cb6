"""The figures that a run is judged by. One that has no number says why."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from ctrldesign import spool
from ctrldesign.analysis.loop_figures import FIGURES, STABILITY_MARGIN
from ctrldesign.arrays import Array
from ctrldesign.controllers.step_parts import Status
from ctrldesign.estimation.joint_model import ESTIMATE
from ctrldesign.guidance.planner import PerformanceBound
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.vehicle import RATE
from ctrldesign.verification.metrics.constraints import STAGE_COST
from ctrldesign.verification.metrics.momentum_forecast import time_to_full_wheel
from ctrldesign.verification.metrics.no_value import Measured, NoValue
from ctrldesign.verification.metrics.observed import Observed
from ctrldesign.verification.metrics.outside_actuators import detumble_time, thruster_impulse
from ctrldesign.verification.metrics.settling import settling_time
from ctrldesign.verification.metrics.traces import plant_channels

DESIGN_METRICS = {name: unit for name, (_, unit) in FIGURES.items()} | {STABILITY_MARGIN: ""}

BOUNDS = (
    "minimum_time",
    "rigid_minimum_time",
    "closest_error",
)  # of a case, whatever the controller
# Each entry of a timeline has these, and the run has the largest.
OF_AN_ENTRY = (
    "settling_time",
    "final_error",
    "excess_error",
    "overshoot",
    "final_rate_error",
    *BOUNDS,
)
# A run with no target has none of these.
OF_THE_ERROR = (*OF_AN_ENTRY, "window_error", "jitter", "peak_error")
# A timing is the controller's, and no draw's, so a campaign takes it on its nominal run.
NOMINAL_METRICS = ("step_time",)
DETECTION_METRICS = {
    "detection_delay": ("s", "delay"),
    "false_alarms": ("", "false_alarms"),
    "missed_faults": ("", "missed"),
}
_ABSENT = NoValue("this run has none")
_NO_WINDOW = NoValue("the scenario has no window")
_NOT_ASKED = NoValue(
    "without magnetorquers or thrusters, only a scenario with detumble_below has it"
)
_NEARLY = 3 / np.pi  # of half a turn


@dataclass(frozen=True)
class Metric:
    unit: str
    measure: Callable[[Observed], Measured]
    needs_window: bool = False
    applies: Callable[[Observed], bool] = lambda _: True  # if not, the run does not list it
    otherwise: NoValue = _ABSENT  # what a requirement then finds
    outlives_divergence: bool = False  # true of what does not depend on how the run ended


@lru_cache(maxsize=8)
def metrics_for(plant: Plant) -> dict[str, Metric]:
    """Every metric that a run of this plant has."""
    angle, second = plant.error_unit, plant.time_unit
    channels = {channel.name: channel for channel in plant_channels(plant)}
    impulse = f"{plant.input_channels[0].unit} {second}" if plant.input_channels[0].unit else ""
    found = {
        "settling_time": Metric(second, settling_time),
        "minimum_time": Metric(
            second, partial(_least_time, "minimum_time"), outlives_divergence=True
        ),
        "final_error": Metric(angle, lambda run: run.size("error")[-1]),
        "closest_error": Metric(angle, _closest_error, outlives_divergence=True),
        "excess_error": Metric(angle, _excess_error),
        "overshoot": Metric(angle, _overshoot),
        "window_error": Metric(angle, partial(_peak_in_window, "error"), needs_window=True),
        "jitter": Metric(angle, _jitter, needs_window=True),
        "control_effort": Metric(impulse, _control_effort),
    }
    if "rate_error" in channels:
        in_window = partial(_peak_in_window, "rate_error")
        found["final_rate_error"] = Metric("rad/s", lambda run: run.size("rate_error")[-1])
        found["window_rate_error"] = Metric("rad/s", in_window, needs_window=True)
    if "vibration" in channels:
        found["rigid_minimum_time"] = Metric(
            second, partial(_least_time, "rigid_minimum_time"), outlives_divergence=True
        )
        found["residual_vibration"] = Metric("rad", partial(_peak_in_window, "vibration"))
    if "tip_deflection" in channels:
        found["residual_tip_deflection"] = Metric("m", partial(_peak_in_window, "tip_deflection"))
    found["final_estimate_error"] = Metric(
        angle,
        _final_estimate_error,
        applies=_estimates,
        otherwise=NoValue("this controller estimates no state"),
    )
    if plant.actuation.wheel_count:
        found |= {name: _of_detection(*each) for name, each in DETECTION_METRICS.items()}
        if np.isfinite(plant.state_limits[1][RATE.stop :]).any():
            found["time_to_full_wheel"] = Metric(second, time_to_full_wheel)
    if plant.targets.frame:
        found["detumble_time"] = Metric(
            second, detumble_time, applies=_may_detumble, otherwise=_NOT_ASKED
        )
    if plant.actuation.pulsed:
        found["thruster_impulse"] = Metric("N s", thruster_impulse)
    if plant.limits.cones:
        found["cone_clearance"] = Metric(
            "rad", lambda run: run.between_samples(run.extremes.cone_clearance)
        )
    for name, channel in channels.items():
        if channel.plotted and (name, channel.unit) not in [
            ("angle", "rad"),
            ("cone_clearance", "rad"),
        ]:
            found[f"peak_{name}"] = Metric(channel.unit, partial(_peak, name))
    found |= {name: each for name, each in _of_formulas(plant).items() if name not in found}
    return found | {
        "saturated_time": Metric(second, _saturated_time),
        "plans": Metric("", lambda run: len(run.flight.plans)),
        "solver_failures": Metric("", _solver_failures),
        "limit_violations": Metric("", _limit_violations),
        "step_time": Metric("s", lambda run: run.step_time or NoValue("this run was not timed")),
    }


def _of_formulas(plant: Plant) -> dict[str, Metric]:
    """Those of typed costs and constraints, and of the signals that a formula may name."""
    found, names = {}, plant.formula_names
    if names:  # a cost is a formula in these
        found["cost"] = Metric(
            "",
            lambda run: run.traces[STAGE_COST].values[:-1].sum(),
            applies=lambda run: run.has_cost,
            otherwise=NoValue("this controller has no typed cost"),
        )
        found["optimality_gap"] = Metric(
            "",
            _optimality_gap,
            applies=lambda run: run.optimality_gap is not None,
            otherwise=NoValue("this controller has no solver that stops early"),
        )
    if plant.limits.constraints:
        found["constraint_margin"] = Metric(
            "",
            lambda run: run.between_samples(run.extremes.constraints.least_margins.min()),
        )
    signals = set(names) & {*plant.states, *plant.measurements}
    for channel in plant_channels(plant):
        if channel.plotted and channel.name in signals:
            found[f"final_{channel.name}"] = Metric("", partial(_final, channel.name))
    for name in plant.named_parameters:
        found[f"final_{name}{ESTIMATE}"] = Metric(
            "",
            partial(_final, name + ESTIMATE),
            applies=partial(_has, name + ESTIMATE),
            otherwise=NoValue(f"this controller does not estimate {name}"),
        )
    return found


def _final(channel: str, run: Observed) -> float:
    return float(run.traces[channel].values[-1, 0])


def _has(channel: str, run: Observed) -> bool:
    return channel in run.traces


def measured(metrics: Mapping[str, Metric], run: Observed) -> dict[str, Measured]:
    """Those that apply to this run."""
    absent = inapplicable(metrics, run)
    return {name: _measured(each, run) for name, each in metrics.items() if name not in absent}


def inapplicable(metrics: Mapping[str, Metric], run: Observed) -> dict[str, NoValue]:
    found = {name: each.otherwise for name, each in metrics.items() if not each.applies(run)}
    if run.scenario.window is None:
        found |= {name: _NO_WINDOW for name, each in metrics.items() if each.needs_window}
    return found


def _measured(metric: Metric, run: Observed) -> Measured:
    if run.flight.diverged and not metric.outlives_divergence:
        return NoValue(run.flight.law_failure or "the run diverged")
    value = metric.measure(run)
    spool.release()
    if isinstance(value, NoValue | int):
        return value
    return float(value) + 0.0 if np.isfinite(value) else NoValue("it is not finite in this run")


def _jitter(run: Observed) -> Measured:
    if run.extremes.jitter is None and run.flight.resolved:
        return NoValue("the window is shorter than two of the integrator's steps")
    return run.between_samples(run.extremes.jitter)


def _least_time(name: str, run: Observed) -> Measured:
    if (time := getattr(run.bound, name)) is not None:
        return time
    if run.bound.reachable is False:
        return NoValue("the target is out of reach", never=True)
    return _why_no_bound(run.bound)


def _closest_error(run: Observed) -> Measured:
    closest = run.bound.closest_error
    if closest is None and run.bound.reachable is False:
        return _why_no_bound(replace(run.bound, neglected="", untimed=""))
    return _why_no_bound(run.bound) if closest is None else closest


def _why_no_bound(bound: PerformanceBound) -> NoValue:
    if bound.unknown:
        return NoValue(bound.unknown)
    if cause := bound.neglected or bound.untimed:
        return NoValue(f"no minimum time is known: {cause}")
    reason = bound.reason.removesuffix(".")
    return NoValue(reason[:1].lower() + reason[1:] or "no bound was found for this case")


def _of_detection(unit: str, name: str) -> Metric:
    return Metric(
        unit,
        lambda run: getattr(run.detection, name),
        applies=lambda run: bool(run.detection),
        otherwise=NoValue("this controller has no fault_detection"),
    )


def _may_detumble(run: Observed) -> bool:
    return run.flight.plant.actuation.has_outside_actuators or bool(run.scenario.detumble_below)


def _estimates(run: Observed) -> bool:
    return any(trace.channel.estimates for trace in run.traces.values())


def _excess_error(run: Observed) -> Measured:
    closest = 0.0 if run.bound.reachable is None else run.bound.closest_error
    if closest is None:
        return _closest_error(run)
    error = run.size("error")
    # Closer than the closest place of rest, the vehicle is only passing by.
    passing = closest - error[-1] > run.band
    if passing:
        return NoValue("it ends closer than it can rest, so it is only passing by")
    return error[-1] - closest


def _final_estimate_error(run: Observed) -> Measured:
    """The largest error at the end among the estimates that have the unit of the error."""
    last = run.flight.last_sample
    misses = [
        abs(trace.values[last] - run.traces[trace.channel.estimates].values[last]).max()
        for trace in run.traces.values()
        if trace.channel.estimates
        and trace.channel.unit == run.flight.plant.error_unit
        and trace.channel.estimates not in run.flight.plant.named_parameters
    ]
    return max(misses) if misses else NoValue("no estimate has the unit of the error")


def _overshoot(run: Observed) -> Measured:
    """How far it goes past the target, on the side away from its start."""
    least, most = run.extremes.along[:, run.rows]
    # Near half a turn the error's axis flips sign, and the vehicle may come either way round.
    error, half_turn = run.size("error"), run.flight.plant.targets.half_turn
    near = np.maximum.accumulate(error < half_turn / 2)
    least, most = least[near], most[near]
    if error[0] > _NEARLY * half_turn and most.size and most[0] < 0:
        least = -most
    return run.between_samples(float(np.max(-least, initial=0.0)))


def _peak_in_window(channel: str, run: Observed) -> Measured:
    return run.between_samples(run.extremes.in_window.get(channel))


def _peak(channel: str, run: Observed) -> Measured:
    return run.between_samples(run.extremes.peaks[channel])


def _control_effort(run: Observed) -> Measured:
    flight, count = run.flight, run.flight.plant.actuator_count
    if not count or (run.uses_outside_actuators and not flight.commands[:, :count].any()):
        return NoValue("it counts wheels and torquers, and only rods or thrusters acted")

    def effort(rows: slice) -> Array:
        beside_the_trim = flight.commands[rows] - run.trim[rows]
        return abs(beside_the_trim[:, :count]).sum(axis=1)

    return float(spool.computed(effort, flight.commands)[:-1] @ np.diff(flight.times))


def _saturated_time(run: Observed) -> float:
    flight, (lower, upper) = run.flight, run.flight.plant.input_limits
    lower = lower.copy()
    lower[flight.plant.actuation.pulsed] = -np.inf  # a thruster that is off is not saturated
    near = 1e-6 * flight.plant.input_scale
    at_a_limit = ((flight.commands <= lower + near) | (flight.commands >= upper - near)).any(axis=1)
    return float(np.asarray(at_a_limit)[:-1] @ np.diff(flight.times))


def _optimality_gap(run: Observed) -> Measured:
    gap = run.optimality_gap or 0.0
    return NoValue("the solver failed, so the optimum is not known") if np.isnan(gap) else gap


def _solver_failures(run: Observed) -> int:
    unplanned = sum(bool(plan.failure or plan.shortfall) for plan in run.flight.plans)
    return run.flight.count(Status.SOLVER_FAILED | Status.BAD_MEASUREMENT) + unplanned


def _limit_violations(run: Observed) -> Measured:
    """Samples that broke a limit or a constraint, or in which the law foresaw that one would."""
    foreseen = run.flight.statuses.astype(int) & Status.LIMIT_VIOLATED > 0
    return run.between_samples(int(np.logical_or(run.extremes.beyond_limits, foreseen).sum()))
