"""Quaternions from a CCSDS attitude ephemeris message (504.0-B, versions 1 and 2), as KVN or XML."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from xml.parsers import expat

from ctrldesign.errors import Complaint, SpecError
from ctrldesign.simulation.targets.attitude_table import Frame, Row, epoch, seconds_between
from ctrldesign.spec import limits

_BODY = re.compile(r"(SC_?)?BODY(_?\w{1,3})?")
_FRAMES: dict[Frame, str] = {
    "inertial": r"EME2000|J2000|[IG]CRF\d?|TEME\w*|[TM]OD\w*|MCI|ECI|CIRS|ECLIPJ2000",
    "orbit": r"LVLH(_ROTATING)?",
}
_VALUES = {
    "QUATERNION": 4,
    "QUATERNION/DERIVATIVE": 8,
    "QUATERNION/RATE": 7,
    "QUATERNION/ANGVEL": 7,
}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")


@dataclass
class _Segment:
    line: int
    keys: dict[str, tuple[int, str]] = field(default_factory=dict)
    data: list[tuple[int, list[str]]] = field(default_factory=list)

    def get(self, key: str, default: str = "") -> str:
        return self.keys.get(key, (0, default))[1].upper()


def is_aem(text: str) -> bool:
    return "CCSDS_AEM_VERS" in text[:5000].upper()


class Reader:
    def __init__(self, path: str) -> None:
        self._path = path

    def error(self, line: int, cause: str) -> SpecError:
        return SpecError([Complaint(cause, place=f"{self._path}:{line}")])

    def rows(self, text: str) -> tuple[list[Row], Frame, str]:
        """Body to reference, with times from the first row's, and that frame's kind and name."""
        xml = text.lstrip().startswith("<")
        segments = self._from_xml(text) if xml else self._from_kvn(text)
        if not segments or not all(each.data for each in segments):
            raise self.error(
                segments[-1].line if segments else 1,
                "there is a message, or a segment, with no data. Is the file whole?",
            )
        first_version = bool(re.search(r"CCSDS_AEM_VERS\s*=\s*1", text, re.IGNORECASE))
        rows, origin, frames = list[Row](), self._epoch(*self._first(segments[0])), []
        for segment in segments:
            frames.append((*self._frame(segment), segment.get("TIME_SYSTEM")))
            if frames[-1][1:] != frames[0][1:]:
                raise self.error(
                    segment.line,
                    "this segment has another frame or time system than the first. Split the file.",
                )
            found = self._rows(segment, origin, frames[-1][0], first_version and not xml, xml)
            if rows and abs(found[0].time - rows[-1].time) < 1e-6:  # segments share their ends
                rows.pop()
            rows += found
        _, frame, name, _ = frames[0]
        return [row._replace(time=row.time - rows[0].time) for row in rows], frame, name

    def _first(self, segment: _Segment) -> tuple[int, str]:
        return segment.data[0][0], segment.data[0][1][0]

    def _epoch(self, line: int, text: str) -> tuple[int, float]:
        try:
            if found := epoch(text):
                return found
        except SpecError as error:
            raise self.error(line, str(error)) from None
        raise self.error(line, f'"{text[:40]}" is no epoch. Write it as 2030-01-31T12:00:00.')

    def _frame(self, segment: _Segment) -> tuple[bool, Frame, str]:
        """Whether the quaternions turn the body into the reference frame, and that frame."""
        names = [segment.get(f"REF_FRAME_{each}") for each in "AB"]
        bodies = [bool(_BODY.fullmatch(each)) for each in names]
        line, direction = (
            segment.keys.get("REF_FRAME_A", (segment.line,))[0],
            segment.get("ATTITUDE_DIR", "A2B"),
        )
        if sum(bodies) != 1 or direction not in ("A2B", "B2A"):
            raise self.error(
                line,
                f'the frames are "{names[0][:40]}" and "{names[1][:40]}", turned "{direction[:9]}". One '
                "must be the body's, such as SC_BODY_1, and the direction A2B or B2A.",
            )
        reference = names[bodies[0]]
        for frame, pattern in _FRAMES.items():
            if re.fullmatch(pattern, reference):
                return bodies[0] == (direction == "A2B"), frame, reference
        cause = (
            f'"{reference[:40]}" is no plant\'s frame. Use LVLH, or an inertial one, as EME2000.'
        )
        raise self.error(line, cause)

    def _rows(
        self,
        segment: _Segment,
        origin: tuple[int, float],
        inverse: bool,
        needs_order: bool,
        named: bool,
    ) -> list[Row]:
        kind, order = (
            segment.get("ATTITUDE_TYPE"),
            segment.get("QUATERNION_TYPE", "" if needs_order else "LAST"),
        )
        if kind not in _VALUES:
            line = segment.keys.get("ATTITUDE_TYPE", (segment.line,))[0]
            raise self.error(
                line, f'the ATTITUDE_TYPE is "{kind[:40]}". Write the file with QUATERNION.'
            )
        if order not in ("FIRST", "LAST"):
            raise self.error(
                segment.line,
                "the scalar part's place is not known. Give QUATERNION_TYPE = FIRST or LAST.",
            )

        def time_of(key: str, default: float) -> float:
            return (
                seconds_between(origin, self._epoch(*segment.keys[key]))
                if key in segment.keys
                else default
            )

        rows, count = [], 4 if named else _VALUES[kind]
        for line, (date, *words) in segment.data:
            if len(words) != count or not all(map(_NUMBER.fullmatch, words)):
                raise self.error(
                    line, f"expected an epoch and {count} numbers, for {kind}. Correct the line."
                )
            q = [float(re.sub("[dD]", "e", each)) for each in words[:4]]
            *vector, scalar = q[1:] + q[:1] if order == "FIRST" and not named else q
            time = seconds_between(origin, self._epoch(line, date))
            rows.append(Row(line, time, [*vector, -scalar if inverse else scalar]))
        start, stop = time_of("USEABLE_START_TIME", -1e30), time_of("USEABLE_STOP_TIME", 1e30)
        if not (usable := [row for row in rows if start - 1e-6 <= row.time <= stop + 1e-6]):
            raise self.error(segment.line, "no row lies within the useable times. Correct them.")
        return usable

    def _from_kvn(self, text: str) -> list[_Segment]:
        segments, part = list[_Segment](), "header"
        follows = {"META_START": ("header", "DATA_STOP"), "META_STOP": ("META_START",)}
        follows |= {"DATA_START": ("META_STOP",), "DATA_STOP": ("DATA_START",)}
        lines = [(n, each.strip(" \t\x1a\xa0")) for n, each in enumerate(text.split("\n"), start=1)]
        self._require_few(len(lines))
        for line, content in lines:
            word = content.upper()
            if not content or word.startswith("COMMENT"):
                continue
            if part in follows.get(word, ()):
                part = word
                if word == "META_START":
                    segments.append(_Segment(line))
            elif part == "DATA_START" and word not in follows:
                segments[-1].data.append((line, content.split()))
            elif "=" not in content or part not in ("header", "META_START"):
                raise self.error(
                    line, f'"{content[:40]}" does not belong here. Check the lines round it.'
                )
            elif part == "META_START":
                key, value = (each.strip() for each in content.split("=", 1))
                if segments[-1].keys.setdefault(key.upper(), (line, value))[1] != value:
                    raise self.error(line, f"{key[:40]} is given twice. Keep one.")
        if part != "DATA_STOP":
            raise self.error(len(lines), "the file ends before DATA_STOP. Is it whole?")
        return segments

    def _from_xml(self, text: str) -> list[_Segment]:
        segments, state, pieces = list[_Segment](), dict[str, str](), list[str]()
        parser = expat.ParserCreate("utf-8")

        def opened(tag: str, _: object) -> None:
            pieces.clear()
            if tag.rpartition(":")[2] == "segment":
                segments.append(_Segment(parser.CurrentLineNumber))
                state.clear()

        def closed(tag: str) -> None:
            tag, value, line = (
                tag.rpartition(":")[2],
                "".join(pieces).strip(),
                parser.CurrentLineNumber,
            )
            pieces.clear()
            if segments and tag == "attitudeState":
                words = [state.pop(key, "") for key in ("EPOCH", "Q1", "Q2", "Q3", "QC")]
                segments[-1].data.append((line, words))
                self._require_few(len(segments[-1].data))
            elif segments and tag.isupper():
                state[tag] = value
                segments[-1].keys.setdefault(tag, (line, value))

        def refused(*_: object) -> None:
            raise self.error(parser.CurrentLineNumber, "a message has no DOCTYPE. Remove it.")

        handlers: dict[str, Callable[..., None]] = {"StartElement": opened, "EndElement": closed}
        for name, handler in (
            handlers | {"CharacterData": pieces.append, "StartDoctypeDecl": refused}
        ).items():
            setattr(parser, f"{name}Handler", handler)
        try:
            parser.Parse(text.lstrip().encode(), True)
        except expat.ExpatError as error:
            raise self.error(
                error.lineno,
                f"this is not XML ({expat.ErrorString(error.code)}). Is the file whole?",
            ) from None
        return segments

    def _require_few(self, rows: int) -> None:
        if 5 * rows > limits.CELLS:
            raise self.error(1, f"the file is over the limit of {limits.CELLS // 5} rows. Trim it.")
