"""Where an error can enter a loop: at one actuator, on one body axis, or in all actuators together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ctrldesign.analysis.linear_loop import LinearLoop
from ctrldesign.arrays import Array
from ctrldesign.synthesis.broken_loops import BrokenLoops, CharacteristicLoci, OneAtATime
from ctrldesign.synthesis.frequency_response import Response

Place: TypeAlias = Literal["actuators", "axes", "together"]
PLACES: dict[Place, str] = {
    "actuators": "at each actuator",
    "axes": "on each body axis",
    "together": "in all actuators together",
}
TOGETHER = "all actuators together"
_COPLANAR = 1e-3  # axes typed to three digits that lie in one plane count as doing so


class BreakPoint(NamedTuple):
    """The error acts on the signals `out @ u`, which re-enter along the columns of `into`."""

    name: str
    out: Array
    into: Array


class Break(NamedTuple):
    """One way to break a loop. There is a point for each of the loops."""

    loops: BrokenLoops
    points: Sequence[BreakPoint]

    @property
    def distinct_points(self) -> list[BreakPoint]:
        return list({each.name: each for each in self.points}.values())

    def is_like(self, other: Break) -> bool:
        """Whether an error enters both at the same signals."""
        mine, theirs = ([e.into @ e.out for e in each.distinct_points] for each in (self, other))
        return len(mine) == len(theirs) and np.allclose(mine, theirs, rtol=0, atol=1e-12)


def breaks(loop: LinearLoop, sensitivity: Response) -> dict[Place, Break | str]:
    """Each way that this plant has, or why this case lacks it. S is in each actuator's full input."""
    plant, live = loop.plant.plant, loop.plant.point.live
    picked = np.eye(len(live))[live]
    names = [_spoken(name) for name, works in zip(plant.inputs, live, strict=True) if works]
    together = BreakPoint(TOGETHER, picked, picked.T)
    found: dict[Place, Break | str] = {
        "actuators": _one_at_a_time(sensitivity, plant.input_scale, names, picked, picked.T)
    }
    if (axes := plant.actuation.torque_axes) is not None:
        found["axes"] = _on_axes(sensitivity, plant.input_scale, axes * loop.plant.strength)
    found["together"] = Break(CharacteristicLoci(sensitivity), [together] * len(live))
    return found


def _on_axes(sensitivity: Response, scale: Array, torques: Array) -> Break | str:
    """`torques` is the body torque of each input. An axis about which there is none has no loop."""
    sharing = scale[:, None] * np.linalg.pinv(torques * scale, _COPLANAR)
    given = np.diag(torques @ sharing)
    whole = given > 1 - _COPLANAR
    if (given[~whole] > _COPLANAR).any() or not whole.any():
        return "the working actuators cannot turn the vehicle about one body axis at a time"
    names = [f"axis {axis}" for axis, is_whole in zip("xyz", whole, strict=True) if is_whole]
    into = sharing[:, whole] / given[whole]
    return _one_at_a_time(sensitivity, scale, names, torques[whole], into)


def _one_at_a_time(
    sensitivity: Response, scale: Array, names: Sequence[str], out: Array, into: Array
) -> Break:
    points = [BreakPoint(name, out[[i]], into[:, [i]]) for i, name in enumerate(names)]
    return Break(OneAtATime(sensitivity, out * scale, into / scale[:, None]), points)


def _spoken(name: str) -> str:
    return name.replace("torque_", "actuator ") if name.startswith("torque_") else name
