"""A scenario's runs, with the metrics that are required and those that tell controllers apart."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

from ctrldesign.report.blocks import Block, Cell, label, table
from ctrldesign.report.summary import by_case, detumbles, failed_wheels
from ctrldesign.report.wording import figure_of, number, quantity, resolved, with_unit
from ctrldesign.verification.execution.findings import Findings
from ctrldesign.verification.metrics.catalogue import OF_THE_ERROR, metrics_for
from ctrldesign.verification.metrics.no_value import NoValue
from ctrldesign.verification.metrics.pointing import INDICES
from ctrldesign.verification.metrics.runs import Run
from ctrldesign.verification.requirements.judgement import shares_spare
from ctrldesign.verification.requirements.outcomes import value_of
from ctrldesign.verification.requirements.requirement import Requirement

_MOST_ROWS = 200
_MOST_COLUMNS = 12
_TABULATED = [  # the most telling first
    "settling_time",
    "final_error",
    "cost",
    "constraint_margin",
    "cone_clearance",
    "control_effort",
    "thruster_impulse",
    "limit_violations",
    "solver_failures",
    "window_error",
    "jitter",
    "peak_torque",
    "peak_rate",
    "peak_wheel_momentum",
    "peak_dipole",
    "detection_delay",
    "residual_tip_deflection",
    "window_rate_error",
    "overshoot",
    "residual_vibration",
]
_DEFINED = {
    "overshoot": "Overshoot is how far it passes the target, along the direction from which it came.",
    "control_effort": "Control effort is the integral of the commands' sizes.",
    "excess_error": "Excess error is the last error less the least at which it can rest, so a hub that "
    "still rings can show a little below zero.",
    "cone_clearance": "Cone clearance is the least angle to spare, and is negative where a cone is broken.",
    "cost": "The cost is the typed stage cost, summed over the samples.",
    "constraint_margin": "The constraint margin is the least of any constraint's.",
    "jitter": "Jitter is the error's rms about its mean.",
    "residual_vibration": "Residual vibration is the modes' deflection as a turn of a free hub, which "
    "feedback may be holding still.",
}


def metric_table(findings: Findings, scenario: str, palette: Mapping[str, str]) -> Block:
    kept = [run for run in findings.all_runs if run.scenario == scenario and run.traces]
    runs = [run for alike in by_case(kept) for run in alike][:_MOST_ROWS]
    metrics = metrics_for(findings.plant)
    covering = [each for each in findings.study.requirements if any(map(each.covers, runs))]
    required = [each.metric for each in covering if each.metric in metrics]
    telling = [name for name in _TABULATED if any(resolved(run, name) for run in runs)]
    aimed = any(run.has_target for run in runs)
    first = ["settling_time"] if aimed else []
    if any(detumbles(run, findings.study.scenarios[scenario]) for run in runs):
        first.append("detumble_time")
    most = max(_MOST_COLUMNS - 1, len(required) + 1)
    chosen = list(dict.fromkeys([*first, *required, *telling]))[:most]
    chosen.sort(key=list(metrics).index)

    def metric(name: str, run: Run) -> Cell | str:
        if name not in run.metrics or (name in OF_THE_ERROR and not run.has_target):
            return ""
        never = name in run.missing and run.missing[name].never
        missing = run.stop or ("never" if never else "none")
        value = resolved(run, name)
        text = missing if value is None else figure_of(value, metrics[name].unit)
        return judged(text, run, [each for each in covering if each.metric == name])

    def index(requirement: Requirement, run: Run) -> Cell:
        value = value_of(requirement, run)
        return judged(
            "none" if isinstance(value, NoValue) else figure_of(value, findings.plant.error_unit),
            run,
            [requirement],
        )

    def judged(text: str, run: Run, requirements: list[Requirement]) -> Cell:
        spare = [
            shares_spare(each, findings.plant, [run])[0]
            for each in requirements
            if each.covers(run)
        ]
        return Cell(text, "plain" if not spare else "good" if min(spare) >= 0 else "bad")

    columns: list[tuple[str, Callable[[Run], Cell | str]]] = [
        ("Controller", lambda run: Cell(run.controller, colour=palette[run.controller]))
    ]
    if any(run.failed_wheels for run in runs):
        columns.insert(0, ("Failed wheels", failed_wheels))
    if any(run.number for run in runs):
        columns.insert(0, ("Run", lambda run: str(run.number or "nominal")))
    columns += [(with_unit(name, metrics[name].unit), partial(metric, name)) for name in chosen]
    for each in (each for each in covering if each.metric in INDICES):
        title = with_unit(each.metric, findings.plant.error_unit).replace(
            each.metric.capitalize(), each.metric.upper()
        )
        columns.append((title, partial(index, each)))
    columns.append(("One call, µs", _call))
    caption = (
        "Green meets a requirement and red fails one. One call is the median computing time of a sample, "
        "without planning. It varies by up to a factor of two from run to run."
    )
    caption += "".join(f" {text}" for name, text in _DEFINED.items() if name in chosen)
    if "control_effort" in chosen and findings.plant.actuation.has_outside_actuators:
        caption += " The effort leaves out magnetorquers and thrusters."
    if aimed and len(names := findings.plant.targets.error_entries) > 1:
        listed = ", ".join([*names[:6], "…"] if len(names) > 6 else names)
        caption += f" The error is the largest of those in {listed}, each in its own unit."
    if window := findings.study.scenarios[scenario].window:
        span = f"{window[0]:g} to {quantity(window[1], findings.plant.time_unit)}"
        caption += f" Jitter, the residuals and the window's metrics are from {span}."
    rows = [[cell(run) for _, cell in columns] for run in runs]
    return table(
        [title for title, _ in columns],
        rows,
        f"The runs of {scenario}",
        caption,
        label("metrics", scenario),
    )


def _call(run: Run) -> str:
    return (
        number(float(number(1e6 * seconds, 2))) if (seconds := run.metrics.get("step_time")) else ""
    )
