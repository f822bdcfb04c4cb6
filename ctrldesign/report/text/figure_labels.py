"""Labels taken out of a figure, for Typst to set as it sets the rest of the page.

matplotlib before 3.11 neither joins nor orders letters, and within an SVG Typst draws boxes for a
label that mixes fonts.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any
from xml.etree import ElementTree

_TEXT = "{http://www.w3.org/2000/svg}text"
_NUMBER = r"(-?[\d.]+(?:e[-+]?\d+)?)"
_ABOUT_ITS_ANCHOR = re.compile(rf"rotate\({_NUMBER} {_NUMBER} {_NUMBER}\)")
_MOVED = re.compile(rf"translate\({_NUMBER} {_NUMBER}\)(?: rotate\({_NUMBER}\))?")
_SHARE_BEFORE_ANCHOR = {"start": 0.0, "middle": 0.5, "end": 1.0}


def lifted(svg: str, is_wanted: Callable[[str], bool]) -> dict[str, Any]:
    """The figure without the wanted labels, and those, with lengths as shares of its width."""
    root = ElementTree.fromstring(svg)
    width, labels = float(root.attrib["viewBox"].split()[2]), []
    for element in root.iter(_TEXT):
        if is_wanted(element.text or ""):
            labels.append(_label(element, width))
            element.text = None
    return {"svg": ElementTree.tostring(root, "unicode"), "labels": labels}


def _label(element: ElementTree.Element, width: float) -> dict[str, Any]:
    style = dict(re.findall(r"([\w-]+): ([^;]+)", element.get("style", "")))
    transform = element.get("transform", "")
    if found := _ABOUT_ITS_ANCHOR.fullmatch(transform):
        angle, x, y = found.groups()
    elif found := _MOVED.fullmatch(transform):
        x, y, angle = found.groups("0")
    if not (found and "font-size" in style):
        raise RuntimeError(f"matplotlib now writes a label in another way: {element.attrib}")
    return {
        "text": element.text,
        "x": float(x) / width,
        "y": float(y) / width,
        "size": float(style["font-size"].removesuffix("px")) / width,
        "angle": float(angle),
        "before": _SHARE_BEFORE_ANCHOR[style.get("text-anchor", "start")],
        "weight": int(style.get("font-weight", 400)),
        "colour": style.get("fill", "#000000"),
    }
