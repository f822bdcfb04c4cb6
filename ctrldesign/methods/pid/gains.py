"""A PID's numbers: as they are saved, and as they are typed in a spec."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctrldesign.arrays import Array, Designed
from ctrldesign.methods.pid.filters import Kind, Section

TERMS = ("kp", "ki", "kd")
_DIGITS = 4


class Gains(NamedTuple):
    """Each has an entry for each axis."""

    kp: Array
    ki: Array
    kd: Array
    filters: Sequence[Sequence[Section]]

    @classmethod
    def read(cls, numbers: Designed) -> Gains:
        kp, ki, kd = (numbers[name] for name in TERMS)
        filters = [
            [Section(*row) for row in numbers[f"filters_{i}"].tolist()] for i in range(len(kp))
        ]
        return cls(kp, ki, kd, filters)

    def numbers(self) -> dict[str, Array]:
        width = len(Section._fields)
        filters = {
            f"filters_{i}": np.array(own, dtype=float).reshape(-1, width)
            for i, own in enumerate(self.filters)
        }
        return {name: getattr(self, name) for name in TERMS} | filters

    def as_typed(self, labels: Sequence[str]) -> list[str]:
        """The lines of a spec that give this controller."""
        lines = [f"{name} = [{', '.join(map(_number, getattr(self, name)))}]" for name in TERMS]
        axes = defaultdict(list)
        for label, own in zip(labels, self.filters, strict=True):
            for place, section in enumerate(own):
                axes[section, own[:place].count(section)].append(label)
        if not axes:
            return lines
        tables = [
            f"  {{ {_keys(section, [] if len(own) == len(labels) else own)} }},"
            for (section, _), own in axes.items()
        ]
        return [*lines, "filters = [", *tables, "]"]


def rounded(value: float) -> float:
    """To the digits that are printed, so that what is pasted back is what was verified."""
    return float(f"{value:.{_DIGITS}g}")


def rounded_section(section: Section) -> Section:
    depth = 10 ** (rounded(20 * math.log10(section.depth)) / 20)
    return Section(section.kind, rounded(section.frequency), rounded(section.damping), depth)


def _keys(section: Section, axes: Sequence[str]) -> str:
    kind = "notch" if section.kind == Kind.NOTCH else "low_pass"
    keys = [f'kind = "{kind}"', f'frequency = "{_number(section.frequency)} rad/s"']
    if section.kind != Kind.FIRST_ORDER:
        keys.append(f"damping = {_number(section.damping)}")
    if section.kind == Kind.NOTCH:
        keys.append(f'depth = "{_number(20 * math.log10(section.depth))} dB"')
    if axes:
        keys.append(f"axes = {json.dumps(list(axes), ensure_ascii=False)}")
    return ", ".join(keys)


def _number(value: float) -> str:
    return f"{value + 0.0:.10g}"
