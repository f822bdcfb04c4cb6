"""What all figures share: colours, the grid of panels, axes and legends."""

from __future__ import annotations

import io
import logging
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from ctrldesign.export.names import xml_text
from ctrldesign.report.text.fonts import BASE, FontChoice, choose_fonts

WIDTH = 7.1  # inches
_LEGEND_COLUMNS = 4
_CONTROLLERS = [
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#7B3294",
    "#8C510A",
]
SIGNALS = ["#1B2A41", "#B8336A", "#6A994E", "#C9A227", "#8E7DBE", "#7F7F7F", "#4ECDC4", "#A0522D"]
LIMIT: dict[str, Any] = {"color": "#444444", "linestyle": (0, (4, 2)), "linewidth": 0.6}
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "ctrldesign",
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 7,
    "axes.titlesize": 7.5,
    "axes.titley": 1.0,
    "axes.titlepad": 3,
    "axes.linewidth": 0.5,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#E6E6E6",
    "grid.linewidth": 0.4,
    "lines.linewidth": 0.9,
    "legend.frameon": False,
    "legend.fontsize": 6.5,
    "legend.handlelength": 1.3,
    "xtick.major.size": 2,
    "ytick.major.size": 2,
}


def colours(controllers: Sequence[str]) -> dict[str, str]:
    return {name: _CONTROLLERS[i % len(_CONTROLLERS)] for i, name in enumerate(controllers)}


@contextmanager
def style(texts: Iterable[str] = ()) -> Iterator[FontChoice]:
    """Every figure here is drawn within this, which sets the user's own settings aside.

    It has fonts for these texts. In a report matplotlib only measures text, and Typst shapes and
    draws it. So what no font has is warned of once, with its remedy, when the report is set.
    """
    choice = choose_fonts(texts)
    others = (_family(each.path) for each in choice.fonts.values())
    families = {"font.family": [BASE, *dict.fromkeys(filter(None, others))]}
    fonts_log = logging.getLogger("matplotlib.font_manager")
    with matplotlib.style.context(["default", _STYLE | families]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        fonts_log.addFilter(_is_not_about_weight)
        try:
            yield choice
        finally:
            fonts_log.removeFilter(_is_not_about_weight)


def _is_not_about_weight(record: logging.LogRecord) -> bool:
    """Many fonts have no bold face, and the regular one serves."""
    return "font weight" not in str(record.msg)


@cache
def _family(path: str) -> str:
    """matplotlib's name for this font, which it then knows. It cannot use one made of pictures."""
    with suppress(OSError, RuntimeError):
        known = len(fontManager.ttflist)
        fontManager.addfont(path)
        return fontManager.ttflist[known].name
    return ""


def panels(
    rows: int,
    columns: int,
    height: float,
    top: float,
    gap: float = 0.4,
    right: float = 0.1,
    across: float = 0.42,
) -> tuple[Figure, Any]:
    """A grid with margins in inches. matplotlib's own layout would take most of the report's time."""
    total, left, bottom = rows * (height + gap) - gap + top + 0.38, 0.72, 0.38
    width = (WIDTH - left - right - across * (columns - 1)) / columns
    figure = Figure(figsize=(WIDTH, total))
    margins = {"left": left / WIDTH, "right": 1 - right / WIDTH, "bottom": bottom / total}
    spacing = {"top": 1 - top / total, "hspace": gap / height, "wspace": across / width}
    return figure, figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins | spacing)


def as_svg(figure: Figure) -> str:
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata={"Date": None})
    return xml_text(text.getvalue())


def named(legend: Any, labels: Sequence[str]) -> None:
    # matplotlib drops a label that starts with an underscore, unless it is set afterwards.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def controller_legend(figure: Figure, handles: Sequence[Artist], names: Sequence[str]) -> None:
    legend = figure.legend(handles, ["x"] * len(names), loc="upper center", ncols=_LEGEND_COLUMNS)
    named(legend, names)


def legend_height(controllers: int) -> float:
    """The inches that the rows of `controller_legend` take."""
    return 0.16 * math.ceil(controllers / _LEGEND_COLUMNS)


def logarithmic(axes: Axes, axis: Any) -> None:
    (axes.set_xscale if axis is axes.xaxis else axes.set_yscale)("log")
    axis.set_major_locator(LogLocator(numticks=6))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(tick))


def tick(value: float, _: object) -> str:
    text = f"{value:.6g}"
    if 0 < abs(value) < 0.01:
        digits, power = f"{value:.3e}".split("e")
        text = f"{float(digits):g}e{power}"
    return text.replace("e-0", "e-").replace("e+0", "e").replace("-", "\N{MINUS SIGN}")
