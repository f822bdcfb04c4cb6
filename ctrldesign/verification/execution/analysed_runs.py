"""A design's loops and its runs, each held against the other."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ctrldesign import spool
from ctrldesign.analysis.analysed_design import DesignOutcome
from ctrldesign.analysis.loop_cases import LoopCase, loop_cases
from ctrldesign.analysis.run_agreement import History
from ctrldesign.arrays import Array
from ctrldesign.evidence import Channel
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.case import Case
from ctrldesign.verification.execution.worst_loops import with_worst_loops
from ctrldesign.verification.metrics.runs import Run
from ctrldesign.verification.requirements.requirement import Requirement


def analysed(
    plant: Plant,
    name: str,
    outcome: DesignOutcome,
    cases: Sequence[Case],
    proved: Collection[str] | None,
    runs: Sequence[Run],
    requirements: Sequence[Requirement],
) -> tuple[list[LoopCase], list[Run]]:
    """The named design's loops, and all the runs, with those marked that dispute one."""
    nominal = {run.group: run for run in runs if run.number is None}

    def history_of(case: Case) -> History | None:
        run = nominal.get((name, case.name, case.failed_wheels))
        return _history(plant, run) if run and "axis_error" in run.traces else None

    on_decay = [e for e in requirements if e.metric == "decay_rate" and e.covers_controller(name)]
    of_decay = {case.name for case in cases if any(e.covers_scenario(case.name) for e in on_decay)}
    loops = loop_cases(plant, outcome, cases, proved, history_of, of_decay)
    disputes = {
        (name, each.flown_in.name, each.flown_in.failed_wheels): each.dispute
        for each in loops
        if each.flown_in and each.dispute
    }
    marked = [
        replace(run, dispute=disputes[run.group])
        if run.number is None and run.group in disputes
        else run
        for run in runs
    ]
    return with_worst_loops(plant, name, outcome.analyser, loops, requirements), marked


def _history(plant: Plant, run: Run) -> History:
    def stacked(channels: Sequence[Channel]) -> Array:
        return spool.joined([run.traces[each.name].values for each in channels if each.labels])

    beliefs = (run.traces.get(name) for name in ("health_estimate", "wheel_bias_estimate"))
    return History(
        run.times,
        stacked(plant.state_channels),
        run.traces["axis_error"].values,
        stacked(plant.input_channels),
        run.settle_within,
        run.diverged,
        run.full_wheel.time if run.full_wheel else np.inf,
        *(each.values if each else None for each in beliefs),
    )
