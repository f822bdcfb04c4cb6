"""The interface of a superelement, from its bulk data: grids, coordinate systems and row order."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError
from ctrldesign.spec import limits
from ctrldesign.spec.files import Files
from ctrldesign.structures.imported.cards import Card, read_cards
from ctrldesign.structures.imported.craig_bampton import Interface
from ctrldesign.structures.imported.nastran_text import pyyeti_nastran, real

Freedom = tuple[int, int]  # a point's number and its component: 1 to 6, or 0 for a scalar point
_SYSTEMS = [f"CORD{points}{shape}" for points in "12" for shape in "RCS"]
_SETS = [
    name + form for name in ("ASET", "BSET", "CSET", "BNDFIX", "BNDFREE") for form in ("", "1")
]
_MOVERS = ["SELOC", "SEMPLN"]
_WANTED = {"GRID", "GRDSET", "SPOINT", "SECONCT", "EXTRN", *_SYSTEMS, *_SETS, *_MOVERS}
_ELSEWHERE = "List the file that defines it under grids too: INCLUDE is not followed."


class BulkData:
    def __init__(self, names: Sequence[str], files: Files) -> None:
        self._names, self._files = names, files
        self._cards = [card for name in names for card in read_cards(name, files, _WANTED)]
        self._defaults = next(iter(self._named("GRDSET")), Card("GRDSET", ""))
        self._grids = _by_number(self._named("GRID"))
        self._systems = _by_number(
            [half for card in self._named(*_SYSTEMS) for half in _halves(card)]
        )
        self._resolved: dict[int, Any] = {}
        if not self._grids:
            raise SpecError(f"there is no GRID card in {', '.join(names)}. Name the .asm file.")
        for card in self._named(*_MOVERS):
            raise card.error(
                "this moves the superelement. Remove it, and give origin and attitude."
            )

    def position(self, number: int, depth: int = 0) -> Array:
        """In the basic frame."""
        return self._table(number, 0, depth).to_numpy()[0, 1:].astype(float)

    def interfaces(self, rows: int) -> Iterator[Interface]:
        """Each order in which the matrices' rows may stand, the likeliest first."""
        freedoms = self._freedoms()
        if len(freedoms) != rows and not self._named("EXTRN"):
            freedoms = self._from_punch_file() or freedoms
        physical = [each for each in freedoms if each[1]]
        if not 0 < len(physical) <= rows or len(freedoms) not in (rows, len(physical)):
            raise SpecError(
                f"the matrices have {rows} rows, and {self._names[0]} lists {len(physical)} "
                f"interface freedoms and {len(freedoms) - len(physical)} scalar points. Check that "
                "they are from one run. If a grid has fewer than six freedoms, list the .pch file too."
            )
        points = list(dict.fromkeys(number for number, _ in physical))
        motions = {number: self._motion(number) for number in points}
        centre = np.mean([self.position(number) for number in points], axis=0)
        as_typed = {number: place for place, number in enumerate(self._grids)}
        orders = [freedoms, sorted(freedoms), sorted(physical)]
        orders.append(sorted(physical, key=lambda each: (as_typed[each[0]], each[1])))
        for order in dict.fromkeys(map(tuple, orders)):
            motion = np.array([motions[number][part - 1] for number, part in order if part])
            yield Interface([row for row, each in enumerate(order) if each[1]], motion, centre)

    def _named(self, *names: str) -> list[Card]:
        return [card for card in self._cards if card.name in names]

    def _freedoms(self) -> list[Freedom]:
        """By EXTRN if there is one, then by SECONCT, then by the sets, and else every grid."""
        if cards := self._named("EXTRN"):
            return self._known([each for card in cards for each in _pairs(card)])
        scalars = {(number, 0) for card in self._named("SPOINT") for number in card.numbered(0)}
        if cards := self._named("SECONCT"):
            if len({card.integer(0) for card in cards}) > 1:
                raise cards[-1].error("there are several superelements. Give each its own file.")
            points = [number for card in cards for number in self._connected(card)]
        elif cards := self._named(*_SETS):
            chosen = [each for card in cards for each in _pairs(card)]
            return sorted({*self._known(chosen), *scalars})
        else:
            points = sorted([*self._grids, *(number for number, _ in scalars)])
        freedoms = [
            (number, part)
            for number in points
            for part in (range(1, 7) if number in self._grids else [0])
        ]
        return list(dict.fromkeys(freedoms))

    def _connected(self, card: Card) -> list[int]:
        """SECONCT pairs the superelement's points with the assembly's, singly or in two ranges."""
        texts, points = [text for text in card.fields[8:] if text], list[int]()
        while texts:
            half = 3 if texts[1:2] == ["THRU"] else 1
            own, outer = (
                Card(card.name, card.place, texts[start : start + half]).numbered(0)
                for start in (0, half)
            )
            if len(own) != len(outer):
                raise card.error("the points are not in pairs. Check the card.")
            points += [b if b in self._grids else a for a, b in zip(own, outer, strict=True)]
            del texts[: 2 * half]
        return points

    def _known(self, freedoms: list[Freedom]) -> list[Freedom]:
        for number, part in freedoms:
            if part and number not in self._grids:
                raise SpecError(f"interface grid {number} has no GRID card. {_ELSEWHERE}")
        return list(dict.fromkeys(freedoms))

    def _from_punch_file(self) -> list[Freedom]:
        """An .asm file does not say which of a grid's freedoms were kept. The .pch beside it does."""
        stem, _, suffix = self._names[0].rpartition(".")
        if suffix.lower() == "asm":
            with suppress(SpecError):
                cards = read_cards(
                    f"{stem}.{'PCH' if suffix.isupper() else 'pch'}", self._files, {"EXTRN"}
                )
                return self._known([each for card in cards for each in _pairs(card)])
        return []

    def _motion(self, number: int) -> Array:
        """The grid's six displacements, in its own displacement system, in each rigid motion."""
        system = self._grids[number].integer(5, self._defaults.integer(5, 0))
        return pyyeti_nastran().rbgeom_uset(self._table(number, system, 0))

    def _table(self, number: int, displacement_system: int, depth: int) -> Any:
        if number not in self._grids:
            raise SpecError(f"grid {number} has no GRID card. {_ELSEWHERE}")
        card = self._grids[number]
        position_system = card.integer(1, self._defaults.integer(1, 0))
        for system in (position_system, displacement_system):
            self._resolve(system, card, depth)
        return pyyeti_nastran().addgrid(
            None,
            number,
            "b",
            position_system,
            card.reals(2, 3),
            displacement_system,
            self._resolved,
        )

    def _resolve(self, number: int, user: Card, depth: int) -> None:
        if not number or number in self._resolved:
            return
        if number not in self._systems:
            raise user.error(f"coordinate system {number} has no CORD1 or CORD2 card. {_ELSEWHERE}")
        card = self._systems[number]
        if depth > limits.CHAINED_FRAMES:
            raise card.error(
                "this system is defined in terms of itself, or of a chain of over "
                f"{limits.CHAINED_FRAMES} others. Correct it."
            )
        if card.name[4] == "1":
            outer, points = (
                0,
                np.array([self.position(card.integer(i), depth + 1) for i in (1, 2, 3)]),
            )
        else:
            outer, points = card.integer(1, 0), np.reshape(card.reals(2, 9), (3, 3))
            self._resolve(outer, card, depth + 1)
        definition = np.vstack([[number, "RCS".index(card.name[5]) + 1, outer], points])
        with np.errstate(all="ignore"):
            pyyeti_nastran().addgrid(None, 1, "b", 0, np.zeros(3), definition, self._resolved)
        axes = self._resolved[number][2:]
        if not np.allclose(axes @ axes.T, np.eye(3)) or (
            card.name[4] == "2" and len(card.fields) <= 8
        ):
            raise card.error(
                "its three points span no plane. Check them, and its continuation line."
            )


def _halves(card: Card) -> list[Card]:
    """A CORD1 card may define a second system."""
    second = [Card(card.name, card.place, card.fields[4:])]
    return [card, *second] if card.name[4] == "1" and card.text(4) else [card]


def _by_number(cards: list[Card]) -> dict[int, Card]:
    """A card may be repeated, as the .asm and the .pch file do, but not changed."""
    found: dict[int, Card] = {}
    for card in cards:
        first = found.setdefault(card.integer(0), card)
        if first is not card and _content(first) != _content(card):
            raise card.error(
                f"number {card.integer(0)} differs from that at {first.place}. Keep one."
            )
    return found


def _content(card: Card) -> tuple[str, list[float | None]]:
    return card.name, [real(card.text(i) or "0") for i in range(6 if card.name == "GRID" else 11)]


def _pairs(card: Card) -> Iterator[Freedom]:
    """The freedoms of a set: pairs of a point and its components, or components and then points."""
    if card.name.endswith("1"):
        pairs = [(number, card.text(0)) for number in card.numbered(1)]
    else:
        pairs = []
        for point, parts in zip(card.fields[::2], card.fields[1::2], strict=True):
            if point == "THRU" and pairs:
                span = Card(card.name, card.place, [str(pairs[-1][0]), "THRU", parts]).numbered(0)
                pairs += [(number, pairs[-1][1]) for number in span[1:]]
            elif point:
                pairs.append((card.whole(point), parts))
    if len(pairs) > limits.FREEDOMS:
        raise card.error(f"this is over the limit of {limits.FREEDOMS} points. Reduce the model.")
    for number, parts in pairs:
        if parts not in ("", "0") and not set(parts) <= set("123456"):
            raise card.error(
                f'"{parts[:20]}" is no list of components, such as 123456. Correct it.'
            )
        yield from ((number, int(part)) for part in sorted(parts or "0"))
