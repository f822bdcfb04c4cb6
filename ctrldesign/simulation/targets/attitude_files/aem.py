"""A CCSDS attitude ephemeris message (504.0-B, versions 1 and 2), as KVN or XML."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.simulation.targets.attitude_files import frames
from ctrldesign.simulation.targets.attitude_files.aem_syntax import Block, parsed
from ctrldesign.simulation.targets.attitude_files.aem_types import AttitudeData, Direction
from ctrldesign.simulation.targets.attitude_files.rows import Asked, Content, Rows
from ctrldesign.simulation.targets.attitude_files.source import Keys, Source
from ctrldesign.spec import dates

_BODY = re.compile(r"(SC_?)?BODY(_?\w{1,3})?")
_OF_THE_HEADER = ["CREATION_DATE", "ORIGINATOR", "CLASSIFICATION", "MESSAGE_ID"]
_OF_A_SEGMENT = [
    *("OBJECT_NAME", "OBJECT_ID", "CENTER_NAME"),
    # These matter to some attitude types only.
    *("QUATERNION_TYPE", "EULER_ROT_SEQ", "RATE_FRAME", "ANGVEL_FRAME"),
]
_ELAPSED = ("MET", "MRT", "SCLK")
_IN_SECONDS = ("UTC", "UT1", "TAI", "GPS", "TT", "TDT", "TDB", "TCB", "TCG", "MET", "MRT", "")
_ROUNDED = 1e-3  # s, by which a key's time may miss a row's


def read(text: str, source: Source) -> Content:
    message = parsed(text, source)
    blocks = message.blocks
    if not blocks or not all(each.lines for each in blocks):
        line = next((each.keys.line for each in blocks if not each.lines), 1)
        raise source.error(
            line, "there is a message, or a segment, with no data. Is the file whole?"
        )
    version = message.header.take("CCSDS_AEM_VERS").partition(".")[0]
    if version not in ("1", "2"):
        cause = f'this is version "{version[:9]}" of the message. Write it as version 1.0 or 2.0.'
        raise message.header.error("CCSDS_AEM_VERS", cause)
    message.header.name_the_rest(_OF_THE_HEADER)
    _require_one_vehicle(blocks, source)
    clock = _Clock(blocks[0], source)
    segments = [_rows(each, clock, version == "1", source) for each in blocks]
    return Content(segments, dated=True, origin=dates.as_utc(clock.origin, clock.system))


def _require_one_vehicle(blocks: Sequence[Block], source: Source) -> None:
    def body(keys: Keys) -> list[str]:
        return list(filter(_BODY.fullmatch, map(keys.peek, ("REF_FRAME_A", "REF_FRAME_B"))))

    first = blocks[0].keys
    for keys in (each.keys for each in blocks):
        if keys.take("TIME_SYSTEM") != first.peek("TIME_SYSTEM"):
            cause = "this segment has another time system than the first. Split the file."
            raise keys.error("TIME_SYSTEM", cause)
        if len(body(keys)) == len(body(first)) == 1 and body(keys) != body(first):
            cause = "this segment has another body frame than the first. Split the file."
            raise keys.error("REF_FRAME_A", cause)
        if keys.peek("OBJECT_ID") != first.peek("OBJECT_ID"):
            text = "this segment has another OBJECT_ID than the first, and one vehicle flies both."
            source.warn(keys.line_of("OBJECT_ID"), text)


class _Clock:
    """Epochs as seconds since the first row's."""

    def __init__(self, first: Block, source: Source) -> None:
        self.system, self._source = first.keys.peek("TIME_SYSTEM"), source
        self.origin = self._dates(first.lines[:1], first.epochs[:1])[0]
        if self.system not in _IN_SECONDS:
            text = f'the seconds of the time system "{self.system[:40]}" are taken as SI seconds.'
            source.warn(first.keys.line_of("TIME_SYSTEM"), text)

    def seconds(self, lines: Sequence[int], epochs: Sequence[str]) -> Array:
        return dates.seconds_after(self.origin, self._dates(lines, epochs), self.system)

    def of_a_key(self, keys: Keys, name: str) -> float | None:
        text = keys.take(name)
        return float(self.seconds([keys.line_of(name)], [text])[0]) if text else None

    def _dates(self, lines: Sequence[int], epochs: Sequence[str]) -> list[dates.Date]:
        if self.system in _ELAPSED and ":" not in epochs[0]:
            elapsed = self._source.numbers(lines, epochs, 1, self.system)
            return [dates.Date(0, each) for each in elapsed[:, 0].tolist()]
        return self._source.dates(lines, epochs)


def _rows(block: Block, clock: _Clock, is_first_version: bool, source: Source) -> Rows:
    keys, times = block.keys, clock.seconds(block.lines, block.epochs)
    direction = _direction(keys, is_first_version)
    key = "REF_FRAME_B" if direction.body == "A" else "REF_FRAME_A"
    with source.at(keys.line_of(key)):
        reference = frames.reference(keys.peek(key), frames.OF_CCSDS)
    attitudes = AttitudeData(block, direction, is_first_version, source).of_the_body(times)
    useable = _useable(keys, times, clock, source)
    method, degree = "INTERPOLATION_METHOD", "INTERPOLATION_DEGREE"
    line = keys.line_of(method if keys.peek(method) else degree)
    asked = Asked(line, keys.take(method), keys.whole_number(degree))
    keys.name_the_rest(_OF_A_SEGMENT)
    return Rows(block.lines, times, attitudes, reference, useable, asked)


def _direction(keys: Keys, is_first_version: bool) -> Direction:
    names = {letter: keys.take(f"REF_FRAME_{letter}") for letter in "AB"}
    bodies = [letter for letter, name in names.items() if _BODY.fullmatch(name)]
    if len(bodies) != 1:
        raise keys.error(
            "REF_FRAME_A",
            f'the frames are "{names["A"][:40]}" and "{names["B"][:40]}". One must be the body\'s, such '
            "as SC_BODY_1, and the other its reference.",
        )
    # Version 2 has no such key, and always turns from A to B.
    way = keys.take("ATTITUDE_DIR") or ("" if is_first_version else "A2B")
    if way not in ("A2B", "B2A"):
        cause = "the direction of the rotation is not known. Give ATTITUDE_DIR = A2B or B2A."
        raise keys.error("ATTITUDE_DIR", cause)
    return Direction(origin=way[0], turned=way[2], body=bodies[0])


def _useable(keys: Keys, times: Array, clock: _Clock, source: Source) -> tuple[float, float]:
    ends = []
    for end, row in [("START", times[0]), ("STOP", times[-1])]:
        whole = clock.of_a_key(keys, f"{end}_TIME")
        if whole is not None and abs(whole - row) > _ROUNDED:
            text = f"{end}_TIME is {abs(whole - row):.6g} s from its row's time, and is ignored."
            source.warn(keys.line_of(f"{end}_TIME"), text)
        name = f"USABLE_{end}_TIME" if keys.peek(f"USABLE_{end}_TIME") else f"USEABLE_{end}_TIME"
        given = clock.of_a_key(keys, name)
        ends.append(float(row if given is None else np.clip(given, times[0], times[-1])))
        if given is not None and abs(given - ends[-1]) > _ROUNDED:
            text = f"{name} is {abs(given - ends[-1]):.6g} s beyond the rows, so they set the end."
            source.warn(keys.line_of(name), text)
    start, stop = ends
    if stop <= start:
        cause = "no time is both useable and within the rows. Correct the useable times."
        raise keys.error("USEABLE_START_TIME", cause)
    return start, stop
