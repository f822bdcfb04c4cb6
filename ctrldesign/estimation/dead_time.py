"""The state as it will be when the present command arrives: a Smith predictor over the dead time."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.estimation.filter import Filter, Update
from ctrldesign.estimation.forecast import Advance, Forecast, PartModels
from ctrldesign.evidence import AddedStage
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic.loops import scalar

UNROLLED = 100  # samples: as straight-line code, more would take minutes to compile


def build(seen: Plant, sample_time: float, steps: Array, forecaster: Advance | None) -> Filter:
    """`seen` is the plant as the law sees it.

    `forecaster` is the model of an observer before it, which knows the steady load too.
    """
    late = seen.actuation.sampled_dead_times(sample_time).held_back()
    advance = forecaster or PartModels(seen, sample_time, steps)
    (samples, _), gives = late.shortest, ["measurement", "state"]
    whole, is_unrolled = samples * len(late.shares), samples <= UNROLLED

    def at_arrival(end: Expr, remainder: Expr, model: Forecast, now: list[Expr]) -> list[Expr]:
        """The measurement and the state, given the model's state after the whole samples."""
        measurement, state = now
        if remainder.size2():
            end = advance(end, remainder, model.given)
        ahead = state + (end - model.start) if forecaster else end
        return [measurement + seen.measure(ahead) - seen.measure(state), ahead]

    def step(
        memory: Expr, measurement: Expr, state: Expr, health: Expr, queued: Expr, forecast: Forecast
    ) -> Update:
        model = forecast if forecaster else Forecast(state, ca.DM(seen.parameters))
        delivered = health * queued if queued.size2() else queued
        end = _after(samples, advance, model, delivered[:, :whole])
        ahead = scalar(at_arrival, end, delivered[:, whole:], model, [measurement, state])
        return Update(memory, dict(zip(gives, ahead, strict=True)))

    first = ""
    if len(set(late.fractions)) > 1:
        spread = np.ptp(np.add(late.whole, late.fractions)) * sample_time
        first = (
            " That is the time for the input that arrives first. The others follow up to "
            f"{f'{spread:.3g} {seen.time_unit}'.strip()} later, which the law does not allow for."
        )
    added = AddedStage(
        "Smith predictor",
        f"The inputs have a dead time of up to {seen.actuation.dead_times.max():g} {seen.time_unit}. The "
        f"law acts on the state as the model predicts it for the time when the command arrives.{first}",
        "predictor = false",
    )
    symbol = ca.SX if is_unrolled else ca.MX
    return Filter(
        "prediction", step, gives, np.zeros(0), symbol=symbol, is_scalar=is_unrolled, adds=[added]
    )


def _after(samples: int, advance: Advance, model: Forecast, delivered: Expr) -> Expr:
    """On MX symbols this is a loop, whose code does not grow with the samples."""
    if not samples:
        return model.start
    state, given = (ca.SX.sym("argument", *each.shape) for each in model)
    inputs = ca.SX.sym("inputs", delivered.size1(), delivered.size2() // samples)
    after = ca.densify(ca.vertcat(advance(state, inputs, given), given))
    sample = ca.Function("sample_ahead", [ca.vertcat(state, given), inputs], [after])
    return sample.fold(samples)(ca.vertcat(*model), delivered)[: state.size1()]
