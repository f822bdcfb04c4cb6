"""An attitude file (.a) of Ansys STK."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.simulation.targets.attitude_files import frames, kinematics
from ctrldesign.simulation.targets.attitude_files.kinematics import Attitudes, Reading
from ctrldesign.simulation.targets.attitude_files.rows import Asked, Content, Rows
from ctrldesign.simulation.targets.attitude_files.source import Keys, Source, split_time
from ctrldesign.simulation.targets.table_segment import SAME_TIME
from ctrldesign.spec import dates

_PREFIX = "AttitudeTime"
_FORMATS = {  # with the numbers that follow a time
    "Quaternions": 4,
    "QuatScalarFirst": 4,
    "QuatAngVels": 7,
    "EulerAngles": 3,
    "EulerAnglesAndRates": 6,
    "YPRAngles": 3,
    "YPRAnglesAndRates": 6,
    "DCM": 9,
    "DCMAngVels": 12,
}
_SECONDS_IN = {"EPSEC": 1, "EPMIN": 60, "EPHR": 3600, "EPDAY": dates.DAY}
_SYSTEMS = {"UTCG": "UTC", "ISO-YMD": "UTC", "ISO-YD": "UTC", "TAIG": "TAI", "GPSG": "GPS"}
_SYSTEMS |= {"TDTG": "TT", "TDBG": "TDB"}
_HARMLESS = [
    *("MessageLevel", "BlockingFactor", "AttitudeDeviations", "CentralBody", "CoordinateAxesEpoch"),
    *("ScenarioEpoch", "Sequence", "TrendingControlStep", "TrendingControlTimes"),
    *("InitialQuaternion", "InitialEulerAngle", "InitialYPRAngle"),
]
_BOUNDARIES = "SegmentBoundaryTimes"
_Lines = Iterator[tuple[int, str]]


@dataclass
class _Data:
    lines: list[int] = field(default_factory=list)
    times: list[str] = field(default_factory=list)
    values: list[str] = field(default_factory=list)

    def add(self, line: int, content: str) -> None:
        time, values = split_time(content)
        self.lines.append(line)
        self.times.append(time)
        self.values.append(values)


def is_stk_attitude(start: str) -> bool:
    return bool(re.search(r"^\s*BEGIN\s+Attitude\s*(#.*)?$", start, re.IGNORECASE | re.MULTILINE))


def read(text: str, source: Source) -> Content:
    lines = _without_comments(source.lines(text))
    keys, boundaries = Keys(source, 1), _Data()
    kind = _read_keys(lines, keys, boundaries, source)
    data = _read_data(lines, keys, source)
    values = source.numbers(data.lines, data.values, _FORMATS[kind], _PREFIX + kind)
    stamps = _Data(data.lines + boundaries.lines, data.times + boundaries.times)
    seconds, origin = _seconds(stamps, keys, source)
    times, boundary_times = np.split(seconds, [len(data.lines)])
    reference, asked = _reference(keys, source), _asked(keys, kind)
    segments = []
    for rows in _segments(times, boundary_times):
        with source.among(data.lines[rows]):
            attitudes = _attitudes(kind, values[rows], keys, source)
        segments.append(Rows(data.lines[rows], times[rows], attitudes, reference, asked=asked))
    keys.name_the_rest(_HARMLESS)
    return Content(segments, dated=True, origin=origin)


def _without_comments(lines: _Lines) -> _Lines:
    for line, content in lines:
        if kept := content.partition("#")[0].strip():
            yield line, kept


def _read_keys(lines: _Lines, keys: Keys, boundaries: _Data, source: Source) -> str:
    """Up to the keyword that names the format of the data, which it returns."""
    group, line = "", 1
    for line, content in lines:
        name, *rest = content.split(None, 1)
        word, value = name.upper(), "".join(rest)
        if word.startswith(_PREFIX.upper()):
            for kind in _FORMATS:
                if word == (_PREFIX + kind).upper():
                    return kind
            known = ", ".join(_PREFIX + each for each in _FORMATS)
            raise source.error(line, f"STK's {name[:40]} is not read. Export one of: {known}.")
        if word == "BEGIN" and value.upper() != "ATTITUDE":
            group = value.upper()
            if group != _BOUNDARIES.upper():
                keys.add(line, value, "")
        elif word == "END":
            group = ""
        elif group == _BOUNDARIES.upper():
            boundaries.add(line, content)
        elif not (group or word == "BEGIN" or word.startswith("STK.V")):
            if not name[0].isalpha():
                break
            keys.add(line, name, value.removeprefix("="))
    cause = (
        "the format of the data is not named. Put a line such as AttitudeTimeQuaternions before it."
    )
    raise source.error(line, cause)


def _read_data(lines: _Lines, keys: Keys, source: Source) -> _Data:
    data, has_ended, key = _Data(), False, "NumberOfAttitudePoints"
    for line, content in lines:
        if has_ended:
            raise source.error(line, "this comes after END Attitude. Give it a file of its own.")
        has_ended = content.upper().split() == ["END", "ATTITUDE"]
        if not has_ended:
            data.add(line, content)
    stated, count = keys.whole_number(key), len(data.lines)
    if not count or not (has_ended or stated == count):
        last = data.lines[-1] if count else 1
        raise source.error(last, "the file has no data, or ends before END Attitude. Is it whole?")
    if stated and stated != count:
        outcome = (
            f"As in STK, only the first {stated} are read." if stated < count else "All are read."
        )
        source.warn(keys.line_of(key), f"{key} is {stated}, and there are {count} rows. {outcome}")
    kept = slice(stated or None)
    return _Data(data.lines[kept], data.times[kept], data.values[kept])


def _seconds(data: _Data, keys: Keys, source: Source) -> tuple[Array, dates.Date | None]:
    """With the date in UTC from which they count."""
    form = keys.take("TimeFormat") or "EPSEC"
    if system := _SYSTEMS.get(form):
        found = source.dates(data.lines, data.times)
        return dates.seconds_after(found[0], found, system), dates.as_utc(found[0], system)
    if form not in _SECONDS_IN:
        cause = f'STK\'s TimeFormat "{form[:40]}" is not read. Export the times as EpSec or UTCG.'
        raise keys.error("TimeFormat", cause)
    numbers = source.numbers(data.lines, data.times, 1, f"the TimeFormat {form}")[:, 0]
    with source.at(keys.line_of("ScenarioEpoch")):
        text = keys.take("ScenarioEpoch")
        origin = dates.as_utc(dates.required_date(text), "UTC") if text else None
    return numbers * _SECONDS_IN[form], origin


def _segments(times: Array, boundaries: Array) -> Iterator[slice]:
    """At a boundary, one row ends a segment, and it or the next starts another."""
    starts, stops = [0], []
    for boundary in np.unique(boundaries):
        if not times[0] + SAME_TIME < boundary < times[-1] - SAME_TIME:
            continue
        on_it = np.flatnonzero(abs(times - boundary) <= SAME_TIME)
        after = int(np.searchsorted(times, boundary))
        stops.append(on_it[0] + 1 if on_it.size else after)
        starts.append(on_it[-1] if on_it.size else after)
    return map(slice, starts, [*stops, len(times)])


def _reference(keys: Keys, source: Source) -> frames.Reference:
    key = "CoordinateAxes"
    if not (words := keys.take(key).split()):
        source.warn(keys.line, f"there is no {key}, so the axes are taken to be inertial.")
    name = words[1] if words[1:] and words[0] in ("AWB", "CUSTOM") else "".join(words) or "INERTIAL"
    if name == "INERTIAL":  # each central body has its own
        body = keys.take("CentralBody") or "EARTH"
        name = "ICRF" if body == "EARTH" else f"{body}_INERTIAL"
    with source.at(keys.line_of(key)):
        return frames.reference(name, frames.OF_STK)


def _asked(keys: Keys, kind: str) -> Asked:
    """STK's order is one less than the rows that are used, and each gives Hermite two conditions."""
    method = keys.take("InterpolationMethod")
    key = "InterpolationSamplesM1" if keys.peek("InterpolationSamplesM1") else "InterpolationOrder"
    order, has_rates = keys.whole_number(key), kind.endswith(("AngVels", "Rates"))
    line = keys.line_of("InterpolationMethod" if method else key)
    if order is None and not method:
        return Asked(line, is_linear_by_default=not has_rates)
    order = 1 if order is None else order
    if order and (method == "HERMITE" or (has_rates and not method)):
        return Asked(line, "HERMITE", 2 * order + 1)
    return Asked(line, method, order)


def _attitudes(kind: str, values: Array, keys: Keys, source: Source) -> Attitudes:
    if kind.startswith(("Euler", "YPR")):
        return _from_angles(kind, values, keys, source)
    if kind.startswith("DCM"):
        quaternions = kinematics.from_matrices(values[:, :9])
    else:
        quaternions = values[:, [1, 2, 3, 0]] if kind == "QuatScalarFirst" else values[:, :4]
    if not kind.endswith("AngVels"):
        return Attitudes(quaternions)
    return Attitudes(
        quaternions, [Reading("the body's angular velocity", np.radians(values[:, -3:]))]
    )


def _from_angles(kind: str, values: Array, keys: Keys, source: Source) -> Attitudes:
    is_ypr = kind.startswith("YPR")
    if not (text := keys.take("Sequence")):
        text = "321" if is_ypr else "313"
        source.warn(keys.line, f"there is no Sequence, so it is taken to be {text}, as in STK.")
    if is_ypr and sorted(text) == list("PRY"):
        text = text.translate(str.maketrans("RPY", "123"))
    with source.at(keys.line_of("Sequence")):
        sequence = kinematics.sequence_in(text)
    angles, rates = values[:, :3], values[:, 3:]
    orders = {"the derivatives of the angles": [0, 1, 2]}
    if is_ypr:
        if len(set(sequence)) < 3:
            raise keys.error(
                "Sequence", "yaw, pitch and roll need three axes. Give one such as 321."
            )
        # They turn about the reference axes, which is the reverse sequence about the moving ones.
        sequence = sequence[::-1]
        columns = ["ZYX".index(axis) for axis in sequence]
        angles = angles[:, columns]
        orders = {
            "the derivatives of yaw, pitch and roll": columns,
            "the derivatives of the angles, in the order of the Sequence": [2, 1, 0],
        }
    readings = [
        Reading(meaning, kinematics.from_euler_rates(sequence, angles, rates[:, order]))
        for meaning, order in orders.items()
        if rates.size
    ]
    quaternions = kinematics.from_euler(sequence, angles)
    return Attitudes(quaternions, readings, kinematics.unwrapped_turn(angles))
