"""Findings as results.json, one CSV a run, and one .ctrl a controller."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Iterator
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np

from ctrldesign import progress, spool
from ctrldesign.analysis.analysed_design import DesignOutcome
from ctrldesign.analysis.loop_figures import AT_A_BREAK, LoopFigures
from ctrldesign.analysis.mode_peaks import ModePeak
from ctrldesign.analysis.robust_stability import Robustness
from ctrldesign.analysis.uncertain_loop import UncertainLoop
from ctrldesign.evidence import Evidence
from ctrldesign.export.folder import Content
from ctrldesign.export.names import cell, file_stems
from ctrldesign.export.thinning import thinned
from ctrldesign.verification.execution.findings import Findings
from ctrldesign.verification.metrics.runs import Run
from ctrldesign.verification.requirements.campaigns import CONFIDENCE, Campaign

FORMAT = 1
_LIBRARIES = ["ctrldesign", "casadi", "numpy", "scipy", "control", "cvxpy"]


def versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES}


def files(findings: Findings) -> Iterator[tuple[str, Content]]:
    """Each file's path within the output folder, and its content."""
    designs, runs = {}, []
    for (name, outcome), stem in zip(
        findings.designs.items(), file_stems(findings.designs), strict=True
    ):
        designs[name] = _design(findings, name, outcome)
        if outcome.controller and not findings.study.controllers[name].why_not_stored:
            designs[name]["file"] = f"controllers/{stem}.ctrl"
            yield designs[name]["file"], outcome.controller._saved.as_bytes()
    for run, stem in runs_with_stems(findings):
        path = f"runs/{stem}.csv"
        runs.append(_run(run) | {"file": path if run.traces else None})
        runs[-1]["judged"] = all(run is not each for each in findings.worst_plants)
        if run.traces:
            yield path, _history(run, findings.study.history_rows)
    document = {
        "format": FORMAT,
        "title": findings.study.title,
        "passed": findings.passed,
        "errors": findings.errors,
        "warnings": findings.warnings,
        "designs": designs,
        "requirements": [asdict(verdict) for verdict in findings.requirements],
        "runs": runs[len(findings.campaigns) :],
        "campaigns": list(map(_campaign, findings.campaigns, runs)),
        "spec_sha256": findings.digest,
        "versions": versions(),
    }
    yield "results.json", as_json(document)


def runs_with_stems(findings: Findings) -> Iterator[tuple[Run, str]]:
    """Every run, with the name that its files take."""
    flown = [*findings.all_runs, *findings.worst_plants]
    return zip(flown, file_stems(map(_run_name, flown)), strict=True)


def _design(findings: Findings, name: str, outcome: DesignOutcome) -> dict[str, Any]:
    settings = findings.study.controllers[name]
    evidence = outcome.evidence or Evidence()
    return {
        "method": settings.method,
        "settings": settings.as_table(),
        "error": outcome.error,
        **asdict(findings.standings[name]),
        "notes": list(evidence.notes),
        "checks": [asdict(check) for check in evidence.checks],
        "listings": {each.title: "\n".join(each.lines) for each in evidence.listings},
        "stages": [asdict(stage) for stage in evidence.stages],
        "stages_left_out": settings.left_out(findings.plant),
        "scalings": [asdict(scaling) for scaling in evidence.scalings],
        "loops": [
            {"scenario": each.scenario, "case": each.case, "stable": each.loop.stable}
            | _figures(each.loop)
            | _robustness(findings, each.loop.robustness)
            | _over_uncertainty(findings, each.over_uncertainty)
            for each in findings.loops[name] or []
        ],
    }


def _figures(loop: LoopFigures) -> dict[str, Any]:
    return {
        "figures": dict(loop.figures),
        "margins": loop.margins_at,
        "set_by": {name: loop.where(name) for name in AT_A_BREAK if loop.figures.get(name)}
        | {name: where for name, where in loop.set_by.items() if loop.value(name) is not None},
        "modes": list(map(_mode, loop.modes)),
        "notes": [*loop.notes, *loop.caveats],
    } | _of_the_orbit(loop)


def _of_the_orbit(loop: LoopFigures) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if loop.frozen_at is not None:
        frozen = [name for name in loop.figures if loop.is_frozen(name)]
        found["frozen"] = {"time": loop.frozen_at, "figures": frozen}
    if orbit := loop.orbit:
        found["over_an_orbit"] = {
            "multiplier": orbit.multiplier,
            "orbits": orbit.orbits,
            "reason": orbit.reason or None,
        }
    return found


def _mode(peak: ModePeak) -> dict[str, Any]:
    keys = ("name", "frequency", "attenuation", "stabilisation")
    return {key: getattr(peak, key) for key in keys}


def _over_uncertainty(findings: Findings, found: UncertainLoop | None) -> dict[str, Any]:
    if found is None:
        return {}
    worst = [
        sought._asdict()
        | {
            "value": each.loop.value(sought.metric, sought.at),
            "stable": each.loop.stable,
            "plant": each.values(findings.plant),
        }
        for sought, each in found.worst.items()
    ]
    modes = [_mode(each.worst) | {"frequencies": each.frequencies} for each in found.modes]
    return {"over_uncertainty": {"plants": found.plants, "worst": worst, "modes": modes}}


def _robustness(findings: Findings, found: Robustness | None) -> dict[str, Any]:
    if found is None:
        return {}
    quantities = [
        {
            "name": each.name,
            "proved": [each.value(-found.margin), each.value(found.margin)],
            "worst": None if found.worst is None else each.value(found.worst[index]),
            "share": None if found.shares is None else found.shares[index],
        }
        for index, each in enumerate(findings.plant.variation.uncertain)
    ]
    bounds = {
        "margin": found.margin,
        "at_most": found.at_most,
        "frequency": found.frequency,
        "no_loop": found.no_loop or None,
    }
    return {"robustness": bounds | {"is_proof": not found.doubt, "quantities": quantities}}


def _campaign(campaign: Campaign, nominal: dict[str, Any]) -> dict[str, Any]:
    return {key: nominal[key] for key in ("controller", "scenario", "failed_wheels")} | {
        "runs": campaign.runs,
        "passed": campaign.passed,
        "pass_rate_bound": campaign.pass_rate_bound,
        "confidence": CONFIDENCE,
        "worst_runs": campaign.worst,
        "drivers": {metric: asdict(driver) for metric, driver in campaign.drivers.items()},
        "nominal": nominal,
    }


def _run(run: Run) -> dict[str, Any]:
    keys = ["controller", "scenario", "failed_wheels", "reachable", "diverged", "metrics"]
    keys += ["number", "seed", "draws", "faults"]
    notes = list(filter(None, [run.limitation, *run.forbidden, *run.notes]))
    entries = [
        {key: getattr(each, key) for key in ("at", "reachable", "metrics")} for each in run.targets
    ]
    plan = [asdict(check) for check in run.plan.checks]
    return (
        {key: getattr(run, key) for key in keys}
        | {
            "notes": notes,
            "law_failure": run.law_failure or None,
            "plan": plan,
            "plan_from_the_ground": bool(run.from_the_ground),
            "missing": {
                name: {"reason": each.reason, "never": each.never}
                for name, each in run.missing.items()
                if name in run.metrics
            },
        }
        | ({"targets": entries} if entries else {})
        | ({"budget": asdict(run.budget)} if run.budget else {})
    )


def _run_name(run: Run) -> str:
    failed = ["failed_" + "_".join(map(str, run.failed_wheels))] if run.failed_wheels else []
    numbered = [f"run_{run.number}"] if run.number else []
    return "-".join([run.controller, run.scenario, *failed, *numbered])


def _history(run: Run, most_rows: int | None) -> Iterator[bytes]:
    header = ["t"] + [
        f"{column} [{trace.channel.unit}]" if trace.channel.unit else column
        for trace in run.traces.values()
        for column in trace.channel.columns
    ]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(cell, header))
    yield text.getvalue().encode()
    parts = [run.times[:, None], *(trace.values for trace in run.traces.values())]
    kept = thinned(parts, most_rows) if most_rows else None
    line = b",".join([b"%.12g"] * len(header)) + b"\n"
    with progress.activity("row", len(run.times)) as activity:
        for rows in spool.blocks(np.broadcast_to(0.0, (len(run.times), len(header)))):
            chosen = rows if kept is None else kept[(kept >= rows.start) & (kept < rows.stop)]
            values = np.hstack([each[chosen] for each in parts]) + 0.0
            yield (line * len(values)) % tuple(values.ravel().tolist())
            activity.done = rows.stop


def as_json(document: dict[str, Any]) -> bytes:
    return json.dumps(plain(document), indent=1, allow_nan=False).encode()


def plain(value: Any) -> Any:
    """NumPy's scalars as Python's, and null for a number that is not finite."""
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
