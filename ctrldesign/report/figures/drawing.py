"""A figure as SVG, drawn only if no earlier command has drawn it from the same data."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, ParamSpec

import matplotlib as mpl
from matplotlib.figure import Figure

from ctrldesign.cache.reuse import reused
from ctrldesign.progress import step
from ctrldesign.report.figures.canvas import as_svg

Data = ParamSpec("Data")


class Drawing(NamedTuple):
    svg: str
    kinds: frozenset[str]  # of the lines in it, by their gid


def drawing(draw: Callable[Data, Figure], *data: Data.args, **named: Data.kwargs) -> Drawing:
    """`draw` must depend on its arguments alone."""

    def drawn() -> Drawing:
        figure = draw(*data, **named)
        artists = [each for axes in figure.axes for each in [*axes.lines, *axes.collections]]
        kinds = frozenset(filter(None, (each.get_gid() for each in artists)))
        return Drawing(as_svg(figure), kinds)

    step()
    fonts = mpl.rcParams["font.family"]  # by which its text is measured
    return reused("figure", lambda: (draw.__module__, draw.__name__, data, named, fonts), drawn)
