"""Each run's attitude as a CCSDS attitude ephemeris message (AEM), in keyword-value notation.

It is version 1.0, which states the direction of the rotation and the place of the scalar part.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from datetime import date

import numpy as np
from anyascii import anyascii

from ctrldesign.errors import SpecError, under
from ctrldesign.export.records import runs_with_stems
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import require_spacecraft
from ctrldesign.spec.dates import required_date
from ctrldesign.verification.execution.findings import Findings
from ctrldesign.verification.metrics.runs import Run

_ORBITS_OWN = "epoch"  # the word for the epoch of a dated orbit
_LONGEST_TEXT = 200  # the standard allows 254 characters in a line


def start_of(text: str, plant: Plant) -> np.datetime64:
    """The time that `text` names, if this plant's runs can be written from it."""
    with under("aem"):
        spacecraft = require_spacecraft(
            plant, "only a spacecraft has an attitude to write. Leave this option out."
        )
        if not (ephemeris := spacecraft.vehicle.ephemeris):
            return _typed(text)
        own = np.datetime64(ephemeris.epoch.replace(tzinfo=None), "us")
        if text != _ORBITS_OWN and _typed(text) != own:
            raise SpecError(
                f"the runs start at the orbit's epoch, {ephemeris.epoch:%Y-%m-%dT%H:%M:%S}, and their "
                f'attitudes hold for no other time. Give the word "{_ORBITS_OWN}".'
            )
        return own


def _typed(text: str) -> np.datetime64:
    day, seconds, is_leap_second = required_date(str(text))
    if is_leap_second or day < date(2, 1, 1).toordinal():
        raise SpecError(f'"{str(text)[:40]}" is no date, or is a leap second. Give another.')
    return np.datetime64(date.fromordinal(day)) + np.timedelta64(round(1e6 * seconds), "us")


def files(findings: Findings, start: str) -> Iterator[tuple[str, bytes]]:
    """One for each run that has a history."""
    first = start_of(start, findings.plant)
    frame = "LVLH" if findings.plant.targets.frame == "orbit" else "EME2000"
    for run, stem in runs_with_stems(findings):
        if run.traces:
            yield f"runs/{stem}.aem", _message(run, findings.study.title, frame, first)


def _message(run: Run, title: str, frame: str, start: np.datetime64) -> bytes:
    epochs = np.datetime_as_string(start + np.round(1e6 * run.times).astype("timedelta64[us]"))
    # The standard's rotation of frame A into frame B has the numbers of our body to reference.
    quaternions = run["q"] / np.linalg.norm(run["q"], axis=1, keepdims=True) + 0.0
    flown = f"{run.controller} on {run.case}"
    lines = [
        "CCSDS_AEM_VERS = 1.0",
        f"COMMENT Simulated: {_ascii(flown)}",
        *_as_typed(flown),
        f"CREATION_DATE = {np.datetime64('now')}",
        "ORIGINATOR = ctrldesign",
        "",
        "META_START",
        *_as_typed(title),
        f"OBJECT_NAME = {_ascii(title)}",
        "OBJECT_ID = UNKNOWN",
        f"REF_FRAME_A = {frame}",
        "REF_FRAME_B = SC_BODY_1",
        "ATTITUDE_DIR = A2B",
        "TIME_SYSTEM = UTC",
        f"START_TIME = {epochs[0]}",
        f"STOP_TIME = {epochs[-1]}",
        "ATTITUDE_TYPE = QUATERNION",
        "QUATERNION_TYPE = LAST",
        "META_STOP",
        "",
        "DATA_START",
        *(
            f"{when} {x:.15f} {y:.15f} {z:.15f} {w:.15f}"
            for when, (x, y, z, w) in zip(epochs, quaternions.tolist(), strict=True)
        ),
        "DATA_STOP\n",
    ]
    return "\n".join(lines).encode("ascii")


def _ascii(text: str) -> str:
    """One line of printable ASCII, without the marks that a reader takes for a key or a unit."""
    spelt = anyascii(text).translate(str.maketrans("[]=", "()-"))
    return " ".join(re.sub(r"[^ -~]", " ", spelt).split())[:_LONGEST_TEXT].strip() or "UNKNOWN"


def _as_typed(text: str) -> list[str]:
    """Comments with what `_ascii` would change, as JSON strings that are to be joined."""
    if _ascii(text) == text:
        return []
    pieces = [""]
    for character in text:
        escaped = f"\\u{ord(character):04x}" if character in "[]=" else json.dumps(character)[1:-1]
        if len(pieces[-1] + escaped) > _LONGEST_TEXT:
            pieces.append("")
        pieces[-1] += escaped
    return [f'COMMENT As typed: "{each}"' for each in pieces]
