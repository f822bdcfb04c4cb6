"""What a load changes in the loop as a stretch goes on, and whether a frozen loop can stand for that."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ctrldesign.analysis.holding import Holding
from ctrldesign.analysis.linear_loop import LinearLoop
from ctrldesign.analysis.loop_analysis import LoopAnalyser
from ctrldesign.analysis.rest_point import NoLoop
from ctrldesign.analysis.run_agreement import History
from ctrldesign.analysis.stretches import Stretch, extremes
from ctrldesign.arrays import Array
from ctrldesign.plants.plant import Plant

# Each is a pole's move, as a share of its decay rate.
_SAME_POLE = 0.01
_PUMPS = 0.2  # a stiffness that swings in step with a mode takes up to half its move from the decay


@dataclass
class LoadChanges:
    holdings: list[tuple[str, Holding]] = field(default_factory=list)  # further cases, by name
    too_fast: str = ""  # why no frozen loop stands for the stretch
    is_parametric: bool = False


def changes_of_load(
    analyser: LoopAnalyser, plant: Plant, stretch: Stretch, history: History | None
) -> LoadChanges:
    """An extreme counts where it moves a pole, and lasts for as long as that pole takes to act."""
    holding, instants = stretch.holding, extremes(plant, stretch)
    found = LoadChanges(is_parametric=any(each.is_parametric for each in instants))
    stores = holding.load.function is not None and plant.actuation.wheel_count > 0
    if not (instants or (stores and history)):
        return found
    if isinstance(typical := analyser.loop(plant, holding), NoLoop):
        return found
    for each in instants:
        frozen = holding._replace(load=holding.load._replace(time=each.time))
        moves, rates = _moves(typical, analyser.loop(plant, frozen))
        lasts = each.dwell * rates >= 1
        if each.is_parametric and (moves[~lasts] > _PUMPS).any():
            found.too_fast = (
                "the load's dependence on the state varies too much and too fast for the poles of any "
                "one instant to stand for it"
            )
        elif (moves[lasts] > _SAME_POLE).any():
            found.holdings.append((f"load at t = {each.time:.5g}", frozen))
    if stores and history and not history.diverged:
        last = max(history.rows(stretch.start, stretch.end).stop - 1, 0)
        filled = holding._replace(start=history.states[last])
        if (_moves(typical, analyser.loop(plant, filled))[0] > _SAME_POLE).any():
            found.holdings.append(("with the momentum that the load leaves", filled))
    return found


def _moves(one: LinearLoop, other: LinearLoop | NoLoop) -> tuple[Array, Array]:
    """For each pole that outlasts a sample: how far it has moved, and the rate at which it acts.

    Without a loop, the first one's median pole tells how soon the plant would notice.
    """
    sample_time = one.sample_time
    if isinstance(other, NoLoop):
        rates = abs(one.poles.real)
        lasting = rates[rates * sample_time < 1]
        return np.array([np.inf]), np.array(
            [np.median(lasting) if lasting.size else 1 / sample_time]
        )
    slow = other.poles[other.poles.real * sample_time > -1]
    apart = abs(slow[:, None] - one.poles)
    rates = np.maximum(abs(slow.real), abs(one.poles[apart.argmin(axis=1)].real))
    return apart.min(axis=1) / (rates + 1e-7 / sample_time), rates
