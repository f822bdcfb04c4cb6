"""The norm that a design bounds, taken on the loop that flies."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ctrldesign.analysis.linear_loop import LinearLoop
from ctrldesign.arrays import Array, Expr
from ctrldesign.estimation.filter import Filter, Update
from ctrldesign.methods.base.method import LoopSignals, Norm
from ctrldesign.plants.plant import Plant
from ctrldesign.synthesis.linearised import linearised
from ctrldesign.synthesis.realisation import System


def probe(plant: Plant, size: int) -> Filter:
    """Its memory is a noise on what the law sees, after the other filters."""

    def step(noise: Expr, state: Expr, measurement: Expr) -> Update:
        state, measurement = plant.effort.disturbed(state, measurement, noise)
        return Update(noise, {"state": state, "measurement": measurement})

    return Filter("probe", step, ["state", "measurement"], np.zeros(size))


def gamma(loop: LinearLoop, norm: Norm, seen: Plant) -> float:
    resting, effort, true = loop.plant, seen.effort, linearised(seen)
    forces, count = norm.disturbance(true), resting.plant.actuator_count
    pushed = loop.embedding @ resting.pushed(effort.kept().T @ forces)
    states = effort.kept() @ resting.deviations @ loop.embedding.T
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
