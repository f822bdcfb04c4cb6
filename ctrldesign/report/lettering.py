"""The one place through which all of a report's text goes, its figures' too."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import typst

from ctrldesign.report.blocks import Block, banner
from ctrldesign.report.text.direction import Formula, Isolator, has_right_to_left
from ctrldesign.report.text.figure_labels import lifted
from ctrldesign.report.text.fonts import FontChoice, choose_fonts

_OF_FORMULAS = {"constraints", "definitions", "derivatives", "updates", "outputs", "disturbance"}
_OF_FORMULAS |= {"cost", "final_cost", *"ABCDE"}


def strings_in(data: Any, are_formulas: bool = False) -> Iterator[str]:
    """Every key and text of nested tables and lists that is not plain ASCII."""
    if isinstance(data, str):
        if not data.isascii():
            yield Formula(data) if are_formulas else data
    elif isinstance(data, Mapping):
        yield from strings_in(list(data))
        for key, each in data.items():
            yield from strings_in(each, are_formulas or key in _OF_FORMULAS)
    elif isinstance(data, list | tuple) and set(map(type, data)) != {float}:  # a model may be large
        for each in data:
            yield from strings_in(each, are_formulas)


def lettered(content: dict[str, Any], typed: Sequence[str]) -> tuple[dict[str, Any], typst.Fonts]:
    """The template's data with directions marked and fonts named, and the fonts to set it with.

    What no font has is warned of, in the log and at the top of the first page.
    """
    choice = choose_fonts(strings_in(content))
    blocks = [_without_hard_labels(each, choice) for each in content["blocks"]]
    if choice.missing:
        choice.warn()
        blocks.insert(1, banner(choice.warning, "warn"))  # after the verdict
    marked = _mapped(Isolator(typed), content | {"blocks": blocks})
    return marked | {"fonts": _coverage(choice)}, choice.available


def _mapped(change: Callable[[str], str], data: Any) -> Any:
    if isinstance(data, str):
        return change(data)
    if isinstance(data, Mapping):
        return {key: each if key == "svg" else _mapped(change, each) for key, each in data.items()}
    if isinstance(data, list | tuple):
        return [_mapped(change, each) for each in data]
    return data


def _coverage(choice: FontChoice) -> list[dict[str, str]]:
    drawn = defaultdict[str, str](str)
    for character, font in choice.fonts.items():
        drawn[font.family] += rf"\x{{{ord(character):x}}}"
    return [{"name": family, "covers": f"[{each}]"} for family, each in drawn.items()]


def _without_hard_labels(block: Block, choice: FontChoice) -> Block:
    beyond_base = {*choice.fonts, *choice.missing}

    def is_hard(text: str) -> bool:
        return has_right_to_left(text) or any(each in text for each in beyond_base)

    return block | lifted(block["svg"], is_hard) if is_hard(block.get("svg", "")) else block
