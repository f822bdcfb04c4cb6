"""The state as it will be when the present command arrives: a Smith predictor over the dead time."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.estimation.filter import Estimate, Filter
from ctrldesign.plants.plant import Plant
from ctrldesign.synthesis import prediction


def build(seen: Plant, sample_time: float, steps: Array) -> Filter:
    """`seen` is the plant as the law sees it. An observer before it knows the steady load too."""
    predict = prediction.model(seen, sample_time, steps)

    def step(memory: Expr, known: Estimate) -> tuple[Expr, Estimate, Expr]:
        ahead = known.state
        if known.change_under:
            ahead = ahead + known.change_under(known.since)
        else:
            for command in known.since:
                ahead = predict(ahead, known.health * command, seen.parameters)
        measurement = known.measurement + seen.measure(ahead) - seen.measure(known.state)
        return memory, replace(known, state=ahead, measurement=measurement), ca.SX(0, 1)

    return Filter(step, np.zeros(0))
