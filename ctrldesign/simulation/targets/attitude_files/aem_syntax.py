"""A CCSDS attitude ephemeris message as keys and lines of data, from either of its notations."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from xml.parsers import expat

from ctrldesign.errors import SpecError
from ctrldesign.simulation.targets.attitude_files.source import Keys, Source, split_time

_VERSION = "CCSDS_AEM_VERS"
_FOLLOWS = {
    "META_START": ("header", "DATA_STOP"),
    "META_STOP": ("META_START",),
    "DATA_START": ("META_STOP",),
    "DATA_STOP": ("DATA_START",),
}
# The elements of an attitudeState, in the order that a line of version 2 has, with their units.
_ELEMENTS = {
    **dict.fromkeys(["Q1", "Q2", "Q3", "QC"], ""),
    **dict.fromkeys(["Q1_DOT", "Q2_DOT", "Q3_DOT", "QC_DOT"], "1/s"),
    **dict.fromkeys(["ANGLE_1", "ANGLE_2", "ANGLE_3"], "deg"),
    **dict.fromkeys(["ANGLE_1_DOT", "ANGLE_2_DOT", "ANGLE_3_DOT"], "deg/s"),
    **dict.fromkeys(["ANGVEL_X", "ANGVEL_Y", "ANGVEL_Z"], "deg/s"),
    **dict.fromkeys(["SPIN_ALPHA", "SPIN_DELTA", "SPIN_ANGLE"], "deg"),
    "SPIN_ANGLE_VEL": "deg/s",
    **{"NUTATION": "deg", "NUTATION_PER": "s", "NUTATION_PHASE": "deg"},
    **{"MOMENTUM_ALPHA": "deg", "MOMENTUM_DELTA": "deg", "NUTATION_VEL": "deg/s"},
}
_PLACES = {name: place for place, name in enumerate(_ELEMENTS)}


@dataclass
class Block:
    """One segment. Each line of data is an epoch, and the text of its numbers."""

    keys: Keys
    lines: list[int] = field(default_factory=list)
    epochs: list[str] = field(default_factory=list)
    values: list[str] = field(default_factory=list)
    # What XML says by its names, and a line leaves to the keys.
    elements: tuple[str, ...] = ()
    angle_axes: str = ""
    rate_axes: str = ""


@dataclass
class Message:
    header: Keys
    blocks: list[Block] = field(default_factory=list)


def is_aem(start: str) -> bool:
    return bool(re.search(rf"{_VERSION}|<(\w+:)?aem[\s>]", start, re.IGNORECASE))


def parsed(text: str, source: Source) -> Message:
    return _Xml(source).read(text) if text.lstrip().startswith("<") else _from_kvn(text, source)


def _from_kvn(text: str, source: Source) -> Message:
    message, part, line = Message(Keys(source, 1)), "header", 1
    for line, content in source.lines(text):
        word = content.upper()
        if word.startswith("COMMENT"):
            continue
        if part in _FOLLOWS.get(word, ()):
            part = word
            if word == "META_START":
                message.blocks.append(Block(Keys(source, line)))
        elif part == "DATA_START" and word not in _FOLLOWS:
            block = message.blocks[-1]
            epoch, values = split_time(content)
            block.lines.append(line)
            block.epochs.append(epoch)
            block.values.append(values)
        elif "=" in content and part in ("header", "META_START"):
            name, value = content.split("=", 1)
            keys = message.header if part == "header" else message.blocks[-1].keys
            keys.add(line, name.strip(), value)
        else:
            raise source.error(
                line, f'"{content[:40]}" does not belong here. Check the lines round it.'
            )
    if part != "DATA_STOP":
        raise source.error(line, "the file ends before DATA_STOP. Is it whole?")
    return message


class _Xml:
    """It streams, since a day's message is hundreds of megabytes."""

    def __init__(self, source: Source) -> None:
        self._source, self._message = source, Message(Keys(source, 1))
        self._parser = parser = expat.ParserCreate("utf-8")
        parser.buffer_text = True
        self._text, self._attributes = list[str](), dict[str, str]()
        parser.CharacterDataHandler = self._text.append
        parser.StartElementHandler, parser.EndElementHandler = self._opened, self._closed
        parser.StartDoctypeDeclHandler = self._refuse_a_doctype
        self._open, self._state = list[str](), dict[str, str]()
        self._axes = {"ROTATIONANGLES": dict[str, str](), "ROTATIONRATES": dict[str, str]()}
        self._blank_lines = self._messages = 0
        self._is_leaf = False

    def read(self, text: str) -> Message:
        content = text.lstrip()
        self._blank_lines = text.count("\n", 0, len(text) - len(content))
        try:
            self._parser.Parse(content.rstrip("\x1a").encode(), True)
        except expat.ExpatError as error:
            cause = f"this is not XML ({expat.ErrorString(error.code)}). Is the file whole?"
            raise self._source.error(error.lineno + self._blank_lines, cause) from None
        return self._message

    @property
    def _line(self) -> int:
        return self._parser.CurrentLineNumber + self._blank_lines

    def _error(self, cause: str) -> SpecError:
        return self._source.error(self._line, cause)

    def _refuse_a_doctype(self, *_: object) -> None:
        raise self._error("a message has no DOCTYPE. Remove it.")

    def _opened(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2].upper()
        self._text.clear()
        self._attributes = {key.lower(): value for key, value in attributes.items()}
        self._is_leaf = True
        if name == "AEM":
            self._messages += 1
            if self._messages > 1:
                raise self._error("this is a second attitude ephemeris. Give each its own file.")
            self._message.header.add(self._line, _VERSION, self._attributes.get("version", ""))
        elif self._open == ["NDM"] and name not in ("COMMENT", "MESSAGE_ID"):
            self._source.warn(
                self._line, f"the {name[:40]} beside the attitude ephemeris is ignored."
            )
        elif name == "SEGMENT" and "AEM" in self._open:
            self._message.blocks.append(Block(Keys(self._source, self._line)))
        self._open.append(name)

    def _closed(self, _: str) -> None:
        name, is_leaf, self._is_leaf = self._open.pop(), self._is_leaf, False
        if "AEM" not in self._open or name == "COMMENT":
            return
        in_a_segment = "SEGMENT" in self._open
        if name == "ATTITUDESTATE" and in_a_segment:
            self._add_the_state(self._message.blocks[-1])
        elif is_leaf and "ATTITUDESTATE" in self._open:
            self._add_to_the_state(name, "".join(self._text).strip())
        elif is_leaf and self._text:
            keys = self._message.blocks[-1].keys if in_a_segment else self._message.header
            keys.add(self._line, name, "".join(self._text))

    def _add_to_the_state(self, name: str, value: str) -> None:
        if (parent := self._open[-1]) in self._axes and name.startswith("ROTATION"):  # version 1
            number, is_angle = name.removeprefix("ROTATION"), parent == "ROTATIONANGLES"
            axis = self._attributes.get("angle" if is_angle else "rate", "")
            self._axes[parent][number] = axis[:1].upper()
            name = f"ANGLE_{number}" if is_angle else f"ANGLE_{number}_DOT"
        if name != "EPOCH" and name not in _ELEMENTS:
            self._source.warn(self._line, f'the element "{name[:40]}" is ignored.')
            return
        if name in self._state:
            raise self._error(f"{name} is given twice in one attitudeState. Keep one.")
        if (unit := self._attributes.get("units")) and unit.lower() != _ELEMENTS.get(name):
            wanted = _ELEMENTS.get(name) or "no unit"
            raise self._error(
                f'{name} is in "{unit[:40]}", and the standard has {wanted}. Convert it.'
            )
        self._state[name] = value

    def _add_the_state(self, block: Block) -> None:
        block.epochs.append(self._state.pop("EPOCH", ""))
        elements = tuple(sorted(self._state, key=_PLACES.__getitem__))
        angles, rates = ("".join(each[key] for key in sorted(each)) for each in self._axes.values())
        if not block.lines:
            block.elements, block.angle_axes, block.rate_axes = elements, angles, rates
        if (elements, angles, rates) != (block.elements, block.angle_axes, block.rate_axes):
            raise self._error("this attitudeState has other elements than the first. Correct it.")
        block.lines.append(self._line)
        block.values.append(" ".join(self._state[each] for each in elements))
        for each in (self._state, *self._axes.values()):
            each.clear()
        self._source.require_few(len(block.lines))
