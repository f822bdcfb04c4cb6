"""What differs between the controllers besides the method, so that no comparison is confounded unnoticed."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ctrldesign.methods.base.method import OPTIONAL_STAGES
from ctrldesign.report.blocks import Block, Cell, paragraph, table
from ctrldesign.report.wording import number, quantity, settings_in_words
from ctrldesign.verification.execution.findings import Findings

_ELSEWHERE = (
    "method",
    "sample_time",
    "guidance",
    "weights",
    "fault_detection",
    "strain_rate_feedback",
    *OPTIONAL_STAGES,
)
_LONGEST = 160


def differences(findings: Findings, palette: Mapping[str, str]) -> list[Block]:
    terms = {name: _terms(findings, name) for name in findings.designs}
    if len(terms) < 2:
        return []
    first = next(iter(terms.values()))
    unequal = [key for key in first if any(each[key] != first[key] for each in terms.values())]
    equal = "; ".join(
        f"{key.lower()}: {first[key][0]}" for key in first if key not in unequal and first[key][0]
    )
    if not unequal:
        return [paragraph(f"The controllers differ in nothing. They share {equal}.")]
    rows = [
        [Cell(name, colour=palette[name]), *(own[key][0] or "none" for key in unequal)]
        for name, own in terms.items()
    ]
    caption = "A difference between two controllers' results may come from any column in which they differ."
    if equal:
        caption += f" All have the same {equal}."
    return [table(["Controller", *unequal], rows, "What differs between the controllers", caption)]


def _terms(findings: Findings, name: str) -> dict[str, tuple[str, object]]:
    """Each aspect in words, and whole, since the words round and shorten it."""
    plant, method = findings.plant, findings.study.controllers[name]
    evidence, settings = findings.designs[name].evidence, method.as_table()
    defaults = type(method.guidance).model_fields
    guidance = {
        key: value
        for key, value in settings["guidance"].items()
        if key != "kind" and getattr(method.guidance, key) != defaults[key].default
    }
    budget = guidance.pop("max_torque", None)
    weights = list(evidence.weights) if evidence else []
    listed = " | ".join(
        ", ".join(f"{key} {number(value, 3)}" for key, value in each.items() if value)
        for each in weights
    )
    limits = [f"plans within {settings_in_words(budget)} N m" if budget else "the plant's"]
    if np.isfinite(plant.state_limits).any():
        planned = (
            "only in the plan" if method.guidance.kind == "minimum_time" else "not constrained"
        )
        limits.append(f"states {'constrained in the law' if method.constrains_states else planned}")
    if plant.limits.cones:
        planned = (
            "only in the plan" if method.guidance.kind == "minimum_time" else "not known to it"
        )
        limits.append(f"cones {'constrained in the law' if method.constrains_states else planned}")
    if plant.limits.constraints or plant.actuation.rate_limits:
        planned = (
            "only in the plan" if method.guidance.kind == "minimum_time" else "not known to it"
        )
        limits.append(f"constraints {'in the law' if method.constrains_states else planned}")
    detection = ["fault detection"] if method.fault_detection else []
    sensors = [*detection, *method.further_sensors()]
    if latency := plant.sensing.latency(method.sample_time):
        sensors.append(f"{quantity(latency, plant.time_unit)} late")
    sensors += [f"no {stage}" for stage in method.left_out(plant)]
    everyone = findings.study.controllers.values()
    others = {
        key: value
        for key, value in settings.items()
        if key not in _ELSEWHERE and key in method.model_fields_set
    }
    if variations := others.get("variations"):
        others["variations"] = variations if len(variations) < 3 else f"{len(variations)} plants"
    for key in [
        key for key in others if all(each.as_table().get(key) == others[key] for each in everyone)
    ]:
        del others[key]
    if others.get("momentum_management") is False:  # in words, what is false is left out
        others["momentum_management"] = "false"
    controller = findings.designs[name].controller
    if (
        controller
        and "bandwidth" in type(method).model_fields
        and "bandwidth" in controller._saved.numbers
    ):
        others["bandwidth"] = f"{number(float(controller._saved.numbers['bandwidth']), 3)} rad/s"
    kind = method.guidance.kind.replace("_", " ")
    return {
        # Two Python functions cannot be compared, so they count as different.
        "Method": (f"custom, {settings['law']}", name)
        if "law" in settings
        else (method.method, None),
        "Guidance": (
            _short(f"{kind}, {settings_in_words(guidance)}") if guidance else kind,
            guidance,
        ),
        "Weights": (
            _short(listed),
            [[number(value, 9) for value in each.values()] for each in weights],
        ),
        "Sample time": (
            quantity(method.sample_time, plant.time_unit, digits=6),
            method.sample_time,
        ),
        "Limits": (", ".join(limits), budget),
        "Sensors": (", ".join(["the plant's", *sensors]), None),
        "Integral action": (_integral_action(findings, name), None),
        "Other settings": (_short(settings_in_words(others)), others),
    }


def _integral_action(findings: Findings, name: str) -> str:
    """Read off the loop: with it, a steady load at the actuators leaves no steady error."""
    analyser = findings.designs[name].analyser
    found = analyser.nominal.rejects_steady_load if analyser else None
    return {True: "yes", False: "no", None: "not known"}[found]


def _short(text: str) -> str:
    return text if len(text) <= _LONGEST else text[:_LONGEST].rsplit(", ", 1)[0] + ", …"
