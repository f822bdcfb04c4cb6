"""Which font draws each character, and what to say of those that no font has.

DejaVu Sans comes with matplotlib. The system's fonts are looked at only for what it lacks.
"""

from __future__ import annotations

import logging
import os
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import matplotlib as mpl
import numpy as np
import typst
from fontTools.unicodedata import script, script_name
from matplotlib.ft2font import FT2Font
from numpy.typing import NDArray

BASE = "DejaVu Sans"
_FOLDERS = "CTRLDESIGN_FONTS"
_SHIPPED = Path(mpl.get_data_path(), "fonts", "ttf")
_INVISIBLE = ("Cc", "Cf", "Zl", "Zp", "Zs")
_PLACEHOLDERS = ("lastresort", "adobeblank", "adobenotdef")  # these claim every character
_SHARED_SCRIPTS = {"Latn", "Grek", "Zyyy", "Zinh", "Zzzz"}  # the report's own text has these
_CJK = {"Hani", "Hira", "Kana", "Hang", "Bopo"}
_EMOJI = range(0x1F000, 0x1FB00)
_REGULAR = 400  # a font's weight
_MOST_NAMED = 12


@dataclass(frozen=True)
class FontChoice:
    """`fonts` has the characters that DejaVu Sans is not to draw."""

    fonts: Mapping[str, typst.FontInfo]
    missing: Sequence[str]
    available: typst.Fonts

    @property
    def warning(self) -> str:
        if not self.missing:
            return ""
        named = [f"{each} (U+{ord(each):04X})" for each in self.missing[:_MOST_NAMED]]
        if more := len(self.missing[_MOST_NAMED:]):
            named.append(f"and {more} more")
        remedies = " and ".join(dict.fromkeys(map(_font_to_install, self.missing)))
        return (
            f"No font has these characters, so they are drawn as boxes: {', '.join(named)}. "
            f"Install {remedies}, or set {_FOLDERS} to a folder with a font that has them."
        )

    def warn(self) -> None:
        if self.warning:
            logging.getLogger("ctrldesign").warning("%s", self.warning)


def choose_fonts(texts: Iterable[str]) -> FontChoice:
    found = set[str]().union(*(text for text in texts if not text.isascii()))
    used = frozenset(filter(_is_drawn, found))
    base = FT2Font(str(_SHIPPED / "DejaVuSans.ttf"))
    lacking = {each for each in used if not base.get_char_index(ord(each))}
    if not lacking:
        return FontChoice({}, [], typst.Fonts(False, False, [str(_SHIPPED)]))
    folders = _users_folders()
    available = typst.Fonts(True, False, [str(_SHIPPED), *map(str, folders)])
    candidates = _candidates(available, folders)
    fonts: dict[str, typst.FontInfo] = {}
    while font := _best(candidates, lacking, folders):
        gained = _among(lacking, font)
        # Letters join only within one font, so it takes the rest of their script too.
        scripts = set(map(script, gained)) - _SHARED_SCRIPTS
        kin = {each for each in _among(used, font) if script(each) in scripts}
        fonts = dict.fromkeys(sorted(gained | kin), font) | fonts
        lacking -= gained
    return FontChoice(fonts, sorted(lacking), available)


def _is_drawn(character: str) -> bool:
    is_a_selector = "VARIATION SELECTOR" in unicodedata.name(character, "")
    return unicodedata.category(character) not in _INVISIBLE and not is_a_selector


def _users_folders() -> list[Path]:
    named = filter(None, os.environ.get(_FOLDERS, "").split(os.pathsep))
    folders = [Path(each).absolute() for each in named]
    for each in folders:
        if not each.is_dir():
            _say_once(f"{_FOLDERS} names {each}, which is no folder. Name the fonts' folder.")
    return folders


@cache
def _say_once(message: str) -> None:
    logging.getLogger("ctrldesign").warning("%s", message)


def _is_users(font: typst.FontInfo, folders: Sequence[Path]) -> bool:
    return any(Path(font.path or "").is_relative_to(each) for each in folders)


def _candidates(available: typst.Fonts, folders: Sequence[Path]) -> list[typst.FontInfo]:
    """The plainest face of each family: first the user's, and then those without serifs."""
    faces: dict[str, typst.FontInfo] = {}
    for font in sorted(
        available.fonts(), key=lambda each: (each.style != "normal", abs(each.weight - _REGULAR))
    ):
        name = font.family.replace(" ", "").lower()
        if font.family != BASE and not any(each in name for each in _PLACEHOLDERS):
            faces.setdefault(font.family, font)
    return sorted(
        faces.values(),
        key=lambda each: (
            not _is_users(each, folders),
            "Mono" in each.family,
            "Sans" not in each.family,
            not each.family.endswith(" SC"),  # of Noto's forms of Han, the most widely read
            each.family,
        ),
    )


def _best(
    candidates: Sequence[typst.FontInfo], lacking: set[str], folders: Sequence[Path]
) -> typst.FontInfo | None:
    """The first that has the most of these characters, or the first of the user's that has any."""
    best, most = None, 0
    for font in candidates:
        if most == len(lacking) or (best and _is_users(best, folders)):
            break
        if (count := len(_among(lacking, font))) > most:
            best, most = font, count
    return best


def _among(characters: Iterable[str], font: typst.FontInfo) -> set[str]:
    """Those that the font has."""
    wanted = np.array([ord(each) for each in characters])
    return set(map(chr, wanted[np.isin(wanted, _code_points(font.path, font.index))]))


@cache
def _code_points(path: str, index: int) -> NDArray[np.int32]:
    from fontTools.ttLib import TTFont

    try:
        with TTFont(path, fontNumber=index, lazy=True) as font:
            # The glyphs' own names are slow to read, and are not needed.
            font.setGlyphOrder([str(number) for number in range(font["maxp"].numGlyphs)])
            return np.array(list(font.getBestCmap() or ()), np.int32)
    except Exception:  # a damaged font raises whatever its bytes lead to
        return np.array([], np.int32)


def _font_to_install(character: str) -> str:
    code, is_a_symbol = script(character), unicodedata.category(character) in ("So", "Sk")
    is_wide = unicodedata.east_asian_width(character) in ("W", "F")
    if code == "Zzzz":
        return "the font that defines them"
    if is_a_symbol and (is_wide or ord(character) in _EMOJI):
        return "Noto Color Emoji (Debian's fonts-noto-color-emoji)"
    if code in _CJK or is_wide:
        return "Noto Sans CJK (Debian's fonts-noto-cjk)"
    if code in _SHARED_SCRIPTS:
        return "Noto Sans with its symbols (Debian's fonts-noto-core)"
    return f"Noto Sans {script_name(code)} (Debian's fonts-noto-core)"
