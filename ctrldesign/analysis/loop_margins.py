"""From a linear loop to its decay rate, its margins and its gamma."""

from __future__ import annotations

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from ctrldesign.analysis.linear_loop import GROWTH, LinearLoop
from ctrldesign.analysis.loop_figures import FIGURES, LoopFigures
from ctrldesign.arrays import Array
from ctrldesign.methods.base.method import LoopSignals, Norm
from ctrldesign.plants.plant import Plant
from ctrldesign.synthesis.linearised import linearised
from ctrldesign.synthesis.margins import margins
from ctrldesign.synthesis.realisation import System

_EXACT_DELAY = 12  # samples: beyond this, a delay acts as its phase lag alone, to within 1 %


def no_figures(norm: Norm | None) -> dict[str, float | None]:
    return dict.fromkeys(name for name in FIGURES if norm or name != "gamma")


def figures_of(loop: LinearLoop, norm: Norm | None, seen: Plant) -> LoopFigures:
    """`seen` is the true plant as the law sees it."""
    dt, notes, figures = loop.sample_time, loop.plant.notes, no_figures(norm)
    decay = float(-loop.poles.real.max(initial=-700 / dt))
    sensitivity = loop.sensitivity()
    if decay * dt < -GROWTH:
        figures["decay_rate"] = decay
        return LoopFigures(False, figures, notes, loop.poles, sensitivity)
    found = margins(sensitivity)
    figures |= {
        "decay_rate": decay if decay * dt > GROWTH else 0.0,
        "gain_margin": found.gain,
        "phase_margin": found.phase,
        "delay_margin": _delay_margin(loop, found.delays),
        "disk_margin": found.disk,
        "peak_sensitivity": found.peak_sensitivity,
        "peak_complementary_sensitivity": found.peak_complementary_sensitivity,
    }
    if norm:
        figures["gamma"] = _gamma(loop, norm, seen)
    return LoopFigures(
        True, figures, notes, loop.poles, sensitivity, found, loop.rejects_steady_load()
    )


def _delay_margin(loop: LinearLoop, by_phase: Sequence[float]) -> float:
    """A short delay also changes the sampled plant's gain, so it is searched for on the poles."""
    dt, least = loop.sample_time, math.inf
    if loop.plant.plant.period:
        return min(by_phase)
    for actuator in np.argsort(by_phase).tolist():
        estimate = by_phase[actuator]
        if not loop.phases[0].c[actuator].any() or not loop.plant.strength[actuator]:
            continue
        within_a_sample = dt * np.arange(1, 8) / 8
        around = estimate * np.array([0.5, 0.7, 0.85, 0.95, 1.01, 1.05, 1.15, 1.3, 1.6, 2])
        trials = np.union1d(within_a_sample, around if estimate < _EXACT_DELAY * dt else [])
        low, high = 0.0, None
        trials = trials[trials < least]
        if least < _EXACT_DELAY * dt:
            trials = np.append(trials, least)
        for delay in trials:
            if not loop.is_stable_with_delay(actuator, 0.999 * delay):
                high = delay
                break
            low = delay
        if high is None:
            least = min(least, max(estimate, low))
            continue
        for _ in range(8):
            middle = (low + high) / 2
            low, high = (
                (middle, high) if loop.is_stable_with_delay(actuator, middle) else (low, middle)
            )
        least = min(least, low)
    return float(least)


def _gamma(loop: LinearLoop, norm: Norm, seen: Plant) -> float:
    resting, effort, true = loop.plant, seen.effort, linearised(seen)
    forces, count = norm.disturbance(true), resting.plant.actuator_count
    pushed = loop.embedding @ resting.pushed(effort.kept().T @ forces)
    states = effort.kept() @ resting.up @ loop.embedding.T
    to_effort = ca.DM(
        ca.hcat(
            [
                effort.delivered(ca.DM(each), resting.strength[:count])
                for each in np.eye(len(resting.strength))
            ]
        )
    ).full()
    noise = np.hstack([np.zeros((len(norm.noise), len(forces.T))), norm.noise])
    response = loop.response(
        [
            System(
                a,
                np.hstack([pushed, b @ norm.noise]),
                np.vstack([states, to_effort @ c]),
                np.vstack([np.zeros((len(states), noise.shape[1])), to_effort @ d @ noise]),
            )
            for a, b, c, d in loop.phases
        ]
    )

    def weighted(frequency: float, value: Array) -> Array:
        state, effort = value[: len(states)], value[len(states) :]
        return norm.weighted(frequency, LoopSignals(state, true.c @ state + noise, effort))

    at_rest = 1e-4 * response.frequencies[0]  # a weight on S may rise far below the loop's poles
    return max(
        response.peak(weighted=weighted),
        float(np.linalg.norm(weighted(at_rest, response(at_rest)), 2)),
    )
