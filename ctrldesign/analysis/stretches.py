"""The stretches of a scenario in which one target, one condition and one load hold."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.analysis.holding import Holding, Load, sound_condition
from ctrldesign.analysis.run_agreement import History
from ctrldesign.arrays import Array, flat
from ctrldesign.methods.base.method import Method
from ctrldesign.plants.faults import Condition
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.case import Case
from ctrldesign.simulation.dispersion import Drawn
from ctrldesign.simulation.faults import FaultSchedule
from ctrldesign.simulation.targets.timeline import Leg
from ctrldesign.symbolic.calls import over_rows

_INSTANTS = 512  # at which a load is probed
_NEAR_AN_EXTREME = 0.1  # of the load's range
_GOLDEN = (5**0.5 - 1) / 2  # they are in step with no ripple


class Stretch(NamedTuple):
    name: str
    start: float
    end: float
    leg: Leg
    holding: Holding


def stretches(
    plant: Plant, method: Method, case: Case, drawn: Drawn, history: History | None
) -> Iterator[Stretch]:
    """A `history` tells what momentum a fault finds in its wheel, and what a detector makes of it."""
    scenario, sample_time = case.scenario, method.sample_time
    schedule = FaultSchedule(plant, case.health(plant), drawn.faults, sample_time)
    entries, function = scenario.timeline(plant).entries, scenario.disturbance_function(plant)
    several = len({leg.target.tobytes() for leg in entries}) > 1
    for leg in entries:
        faults = sample_time * schedule.starts
        edges = np.unique([leg.start, *faults[(faults > leg.start) & (faults < leg.end)], leg.end])
        for start, end in pairwise(edges.tolist()):
            sample = int(np.ceil(start / sample_time - 1e-9))
            condition = Condition(*schedule.packed(sample))._replace(
                gain=np.ones(plant.actuator_count)
            )
            believed = _believed(plant, method, case, condition, history, end)
            state = drawn.start
            if history and not history.diverged and (earlier := faults[faults <= start]).size:
                state = history.states[history.rows(earlier.max(), end).start]
            load = Load(repr(scenario.disturbance), function) if function else Load()
            holding = Holding(state, leg.target, condition, believed, load)
            holding = holding._replace(
                load=load._replace(time=_typical_time(plant, holding, start, end))
            )
            words = [case.name, *([f"target {leg.number}"] if several else []), *_faults(holding)]
            yield Stretch(", ".join(words), start, end, leg, holding)


class Extreme(NamedTuple):
    """An instant at which a load that varies in time is furthest out, and how long it stays near there."""

    time: float
    dwell: float
    is_parametric: bool  # whether it is its dependence on the state that varies


def extremes(plant: Plant, stretch: Stretch) -> list[Extreme]:
    """The two of the load's value, and the two of its Jacobian in the state."""
    load, state = stretch.holding.load, ca.SX.sym("x", len(plant.states))
    if not (load.function and load.varies):
        return []
    time, resting = ca.SX.sym("t"), _resting(plant, stretch.holding)
    value = load.function(time, state)
    found = []
    for is_parametric, varying in [(False, value), (True, ca.vec(ca.jacobian(value, state)))]:
        function = ca.Function("varying", [time, state], [ca.densify(varying)])

        def at(times: Array, function: ca.Function = function) -> Array:
            return np.nan_to_num(over_rows(function, times[:, None], resting))

        found += [
            Extreme(*each, is_parametric) for each in _furthest(at, stretch.start, stretch.end)
        ]
    return found


def _furthest(
    at: Callable[[Array], Array], start: float, end: float
) -> Iterator[tuple[float, float]]:
    """The time and the dwell at each end of the direction in which these values vary most."""
    times = np.append(_instants(start, end), end)
    values = at(times)
    if not (span := np.linalg.norm(np.ptp(values, axis=0))):
        return
    along = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)[0][:, 0]
    offsets = (end - start) * np.geomspace(1e-6, 1, _INSTANTS)
    for index in sorted([along.argmin(), along.argmax()], key=lambda each: times[each]):
        dwell = 0.0
        for nearby in (np.maximum(times[index] - offsets, start), times[index] + offsets):
            has_left = np.linalg.norm(at(nearby) - values[index], axis=1) > _NEAR_AN_EXTREME * span
            dwell += abs(nearby[has_left.argmax() if has_left.any() else -1] - times[index])
        yield float(times[index]), float(dwell)


def _typical_time(plant: Plant, holding: Holding, start: float, end: float) -> float:
    """The instant of the second half at which the load is nearest its median there."""
    if not (holding.load.function and holding.load.varies):
        return 0.0
    times = _instants((start + end) / 2, end)
    values = np.nan_to_num(
        over_rows(holding.load.function, times[:, None], _resting(plant, holding))
    )
    apart = (values - np.median(values, axis=0)) / np.maximum(np.ptp(values, axis=0), 1e-300)
    return float(times[np.linalg.norm(apart, axis=1).argmin()])


def _instants(start: float, end: float) -> Array:
    return start + (end - start) * (np.arange(1, _INSTANTS + 1) * _GOLDEN % 1)


def _resting(plant: Plant, holding: Holding) -> Array:
    return flat(plant.resting_at(ca.DM(holding.target))[0])


def _believed(
    plant: Plant,
    method: Method,
    case: Case,
    condition: Condition,
    history: History | None,
    end: float,
) -> Condition:
    """A detector believes what it did at the end of the stretch. Unflown, it finds every fault."""
    believed = sound_condition(plant)
    if case.scenario.tells(method.fault_detection):
        believed = believed._replace(strength=condition.strength)
    if not method.fault_detection:
        return believed
    if history is None or history.health_estimate is None or history.bias_estimate is None:
        return condition
    last = max(history.rows(0, end).stop - 1, 0)
    strength = np.minimum(believed.strength, history.health_estimate[last])
    return believed._replace(strength=strength, bias=history.bias_estimate[last])


def _faults(holding: Holding) -> list[str]:
    (health, bias, *_), believed = holding.condition, holding.believed
    failed = [str(i + 1) for i in np.flatnonzero(health == 0)]
    noun = "wheels" if len(failed) > 1 else "wheel"
    words = [f"{noun} {', '.join(failed)} failed"] if failed else []
    words += [f"wheel {i + 1} at {100 * health[i]:g} %" for i in np.flatnonzero(health % 1)]
    words += [f"wheel {i + 1} biased" for i in np.flatnonzero(bias)]
    missed = ((health < 1) & (believed.strength == 1)) | ((bias != 0) & (believed.bias == 0))
    return [*words, "unnoticed"] if missed.any() else words
