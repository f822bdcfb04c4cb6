"""The single loops that an engineer draws, and their crossover frequencies."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from ctrldesign.analysis.break_points import Break, Place
from ctrldesign.analysis.linear_loop import LinearLoop
from ctrldesign.synthesis.broken_loops import first_crossover


class Figure(NamedTuple):
    """`where` names the loop or the mode that sets it. Without a value, it says why there is none."""

    value: float | None
    where: str = ""


def single_loops(ways: Mapping[Place, Break | str]) -> Break:
    """On the body axes where those can be turned one at a time, and otherwise at the actuators."""
    found = ways.get("axes"), ways["actuators"]
    return next(each for each in found if isinstance(each, Break))


def crossovers(loop: LinearLoop, ways: Mapping[Place, Break | str]) -> list[Figure]:
    """Of each single loop. One through a patch steers nothing, and does not count."""
    broken, steering = single_loops(ways), loop.plant.plant.actuator_count
    return [
        Figure(first_crossover(broken.loops, index), point.name)
        for index, point in enumerate(broken.points)
        if point.out[:, :steering].any()
    ]


def crossover_frequency(loop: LinearLoop, ways: Mapping[Place, Break | str]) -> Figure:
    """The least of them. A loop that has no gain at all is the slowest there can be."""
    found = crossovers(loop, ways)
    if lacking := [each.where for each in found if each.value is None]:
        return Figure(None, f"the loop's gain at {lacking[0]} never falls through 1")
    return min(found, default=Figure(None, "no steering actuator works"))
