"""Nastran bulk data as cards, in small-field, large-field or free-field form.

pyYeti's `rdcards` drops a continuation that follows a comment or has another form, and names no line.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from ctrldesign.errors import Complaint, SpecError
from ctrldesign.spec import limits
from ctrldesign.spec.files import Files
from ctrldesign.structures.imported.nastran_text import real, text_of


@dataclass
class Card:
    """`fields` are those after the name, without the continuation marks."""

    name: str
    place: str
    fields: list[str] = field(default_factory=list)
    free: bool = False  # written with commas

    def error(self, cause: str) -> SpecError:
        return SpecError([Complaint(f"{self.name}: {cause}", place=self.place)])

    def text(self, index: int) -> str:
        return self.fields[index] if index < len(self.fields) else ""

    def integer(self, index: int, blank: int | None = None) -> int:
        return blank if blank is not None and not self.text(index) else self.whole(self.text(index))

    def whole(self, text: str) -> int:
        if not re.fullmatch(r"\+?\d{1,9}", text):
            raise self.error(f'expected a whole number, not "{text[:20]}". Check the columns.')
        return int(text)

    def reals(self, start: int, count: int) -> list[float]:
        numbers = []
        for text in map(self.text, range(start, start + count)):
            # Nastran demands the point, and without it a misaligned field would read as a number.
            number = real(text or "0") if "." in text or not text.strip("0") or self.free else None
            if number is None or not abs(number) <= limits.MAGNITUDE:
                raise self.error(
                    f'expected a number with a point, not "{text[:20]}". Check the columns.'
                )
            numbers.append(number)
        return numbers

    def numbered(self, start: int) -> list[int]:
        """The numbers from this field on, with each "a THRU b" written out."""
        found = list[int]()
        texts = iter(filter(None, self.fields[start:]))
        for text in texts:
            if text != "THRU" or not found:
                found.append(self.whole(text))
            elif 0 <= (last := self.whole(next(texts, ""))) - found[-1] <= limits.FREEDOMS:
                found += range(found[-1] + 1, last + 1)
            else:
                raise self.error(f"a range must rise, by at most {limits.FREEDOMS}. Correct it.")
        return found


def read_cards(name: str, files: Files, wanted: Collection[str]) -> Iterator[Card]:
    lines, card = text_of(files.read(name)).upper().rstrip("\x1a").split("\n"), None
    starts = (n for n, line in enumerate(lines, start=1) if re.match(r"\s*BEGIN\s+BULK", line))
    first = next(starts, 0)
    for number, whole in enumerate(lines[first:], start=first + 1):
        line = whole.partition("$")[0].expandtabs().rstrip()
        if not line:
            continue
        head, fields, free = _split(line)
        if head == "ENDDATA":
            break
        if not re.match(r"[A-Z+*]|$", head) and (card or any(each in line for each in wanted)):
            cause = "this line neither opens a card nor continues one. Write the card out in full."
            raise SpecError([Complaint(cause, place=f"{files.path(name)}:{number}")])
        if head[:1].isalpha():
            if card:
                yield card
            card = Card(head.split()[0].rstrip("*"), f"{files.path(name)}:{number}", free=free)
            if card.name in wanted and len(head.rstrip("* ").split()) > 1:
                raise card.error(
                    "the fields are not in columns of eight. Align them, or add commas."
                )
            card = card if card.name in wanted else None
        if card:
            card.fields += fields
    if card:
        yield card


def _split(line: str) -> tuple[str, list[str], bool]:
    """A line's first field, its data fields with the blanks that fill it, and whether it is free."""
    if "," not in line[:72]:
        width = 16 if "*" in line[:8] else 8
        return line[:8].strip(), [line[i : i + width].strip() for i in range(8, 72, width)], False
    head, *fields = (each.strip() for each in line.split(","))
    count = 4 if "*" in head else 8
    if real(fields[-1]) is None and (len(fields) == count + 1 or fields[-1][:1] in ("+", "*")):
        fields.pop()  # a continuation mark
    return (
        head,
        fields + [""] * (count * math.ceil(max(len(fields), 1) / count) - len(fields)),
        True,
    )
