"""The room that a label takes, in Latin letters. A Chinese character takes two, and an accent none."""

from __future__ import annotations

import textwrap

from rich.cells import cell_len


def text_width(text: str) -> int:
    return cell_len(text)


def characters_in(text: str, letters: int) -> int:
    """About how many of its characters fit in that room."""
    return letters * len(text) // text_width(text) if text_width(text) else letters


def wrapped(text: str, letters: int) -> str:
    return textwrap.fill(text, characters_in(text, letters))
