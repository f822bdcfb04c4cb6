"""Right-to-left text within the report's sentences, by the isolates of Unicode's annex 9.

Left alone, a Persian name draws the next number or name into its own direction. A finished
sentence does not show where a name ends, so what the user typed is looked for in it.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence

_LEFT_TO_RIGHT = "\N{LEFT-TO-RIGHT ISOLATE}"
_RIGHT_TO_LEFT = "\N{RIGHT-TO-LEFT ISOLATE}"
_END = "\N{POP DIRECTIONAL ISOLATE}"
_ISOLATES = re.compile("[\u2066-\u2069]")
# The blocks of the right-to-left scripts, and then the marks that set a direction.
_TURNING = (
    "[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc\U00010800-\U00010fff\U0001e800-\U0001efff"
    "\u200f\u202a-\u202e]"
)
_BRACKETED = rf"[(«]{_TURNING}[^()«»]*[)»]"
_OWN_NUMBER = r" \d+(?!\w|\.\d| [A-Za-z%])"  # at the end of a phrase: one that has no unit
_RUN = rf"{_TURNING}(?:[\W\d_]*?(?:{_BRACKETED}|{_TURNING}))*(?:{_OWN_NUMBER})?"
_GOES_ON = rf"[^\W_]|\.\d|[ _\d\u200c]*{_TURNING}"  # then a text has only begun
_NAME = rf"(?:[\w\u200c]|{_TURNING})+"
_OUTNUMBERED = 2  # times as many words: a Persian sentence may well start with "PID"


def has_right_to_left(text: str) -> bool:
    return not text.isascii() and bool(re.search(_TURNING, text))


class Formula(str):
    """It runs from left to right whatever its names are, or a - b would be drawn as b - a."""


class Isolator:
    """Marks where each of these typed texts begins and ends, wherever it stands."""

    def __init__(self, typed: Sequence[str]) -> None:
        self._formulas = [each for each in typed if isinstance(each, Formula)]
        lines = (line.strip() for each in typed for line in _plain(each).splitlines())
        found = set(filter(has_right_to_left, lines))
        found |= {each.replace("_", " ") for each in found}  # as a signal's name is printed
        self._typed = sorted(found, key=lambda each: (-len(each), each))
        self._any = _pattern(self._typed)
        self._from_the_right = _pattern(filter(_reads_from_the_right, self._typed))

    def __call__(self, text: str) -> str:
        if text.isascii():
            return text
        return "".join(map(self._line, _plain(text).splitlines(keepends=True)))

    def _line(self, line: str) -> str:
        """An isolate ends with its line."""
        if not has_right_to_left(line):
            return line
        (whole,) = line.splitlines()
        piece = whole.strip(" \N{HORIZONTAL ELLIPSIS}")
        if any(piece in each for each in self._typed):  # a label that was wrapped or cut short
            return self._isolated(whole) + line[len(whole) :]
        return self._any.sub(lambda found: self._isolated(found[0]), line)

    def _is_a_formula(self, text: str) -> bool:
        """Or the piece of one that a label was cut to, or one that is printed without its _."""
        piece = text.strip(" \N{HORIZONTAL ELLIPSIS}").replace("_", " ")
        is_a_name = not re.search("[-+*/^<>=(]", piece)
        return not is_a_name and any(piece in each.replace("_", " ") for each in self._formulas)

    @staticmethod
    def _name(name: str) -> str:
        return f"{_RIGHT_TO_LEFT}{name}{_END}" if _side(name) == "R" else name

    def _isolated(self, text: str) -> str:
        if self._is_a_formula(text):
            names = re.sub(_NAME, lambda found: self._name(found[0]), text)
            return f"{_LEFT_TO_RIGHT}{names}{_END}"
        if _reads_from_the_right(text):
            return f"{_RIGHT_TO_LEFT}{text}{_END}"
        within = self._from_the_right.sub(rf"{_RIGHT_TO_LEFT}\g<0>{_END}", text)
        return f"{_LEFT_TO_RIGHT}{within}{_END}"


def _pattern(typed: Iterable[str]) -> re.Pattern[str]:
    """It finds the first of these that fits, or else any run of right-to-left words."""
    known = "|".join(map(re.escape, typed)) or "(?!)"
    return re.compile(rf"(?:{known})(?!{_GOES_ON})|{_RUN}", re.IGNORECASE)


def _plain(text: str) -> str:
    """A user's own isolate, if it lacked its partner, would end ours or leave it open."""
    return _ISOLATES.sub("", text)


def _reads_from_the_right(text: str) -> bool:
    """As its first word does, unless the other direction has far more words."""
    words = [side for word in text.split() if (side := _side(word))]
    right, left = words.count("R"), words.count("L")
    if words[:1] == ["R"]:
        return left <= _OUTNUMBERED * right
    return right > _OUTNUMBERED * left


def _side(word: str) -> str:
    kinds = map(unicodedata.bidirectional, word)
    return next((kind.replace("AL", "R") for kind in kinds if kind in ("L", "R", "AL")), "")
