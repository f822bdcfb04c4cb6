"""The state as it will be when the present command arrives: a Smith predictor over the dead time."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.estimation.filter import Filter, Update
from ctrldesign.evidence import AddedStage
from ctrldesign.plants.plant import Plant
from ctrldesign.synthesis import prediction


def build(seen: Plant, sample_time: float, steps: Array) -> Filter:
    """`seen` is the plant as the law sees it. An observer before it knows the steady load too."""
    predict = prediction.model(seen, sample_time, steps)

    def step(
        memory: Expr,
        measurement: Expr,
        state: Expr,
        health: Expr,
        in_transit: Sequence[Expr],
        change_under: Callable[[Sequence[Expr]], Expr] | None,
    ) -> Update:
        ahead = state
        if change_under:
            ahead = state + change_under(in_transit)
        else:
            for command in in_transit:
                ahead = predict(ahead, health * command, seen.parameters)
        measurement = measurement + seen.measure(ahead) - seen.measure(state)
        return Update(memory, {"measurement": measurement, "state": ahead})

    added = AddedStage(
        "Smith predictor",
        f"The inputs have a dead time of up to {seen.actuation.dead_times.max():g} {seen.time_unit}. The "
        "law acts on the state as the model predicts it for the time when the command arrives.",
        "predictor = false",
    )
    return Filter("prediction", step, ["measurement", "state"], np.zeros(0), adds=[added])
