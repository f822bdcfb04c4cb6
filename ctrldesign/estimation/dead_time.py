"""The state as it will be when the present command arrives: a Smith predictor over the dead time."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.estimation.filter import Filter, Update
from ctrldesign.estimation.forecast import Forecast, PartModels
from ctrldesign.evidence import AddedStage
from ctrldesign.plants.plant import Plant

_UNROLLED = 100  # samples: as straight-line code, more would take long to compile and differentiate


def build(seen: Plant, sample_time: float, steps: Array) -> Filter:
    """`seen` is the plant as the law sees it. An observer before it knows the steady load too."""
    late = seen.actuation.sampled_dead_times(sample_time).held_back()
    predict, (samples, _) = PartModels(seen, sample_time, steps), late.shortest

    def step(
        memory: Expr,
        measurement: Expr,
        state: Expr,
        health: Expr,
        in_transit: Sequence[Expr],
        forecast: Forecast | None,
    ) -> Update:
        model = forecast or Forecast(state, ca.SX(seen.parameters), predict)
        delivered = [health * each for each in in_transit]
        end = _after_whole_samples(model, delivered[:samples])
        for remainder in delivered[samples:]:
            end = model.advance(end, remainder, model.given)
        ahead = state + (end - model.start) if forecast else end
        measurement = measurement + seen.measure(ahead) - seen.measure(state)
        return Update(memory, {"measurement": measurement, "state": ahead})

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
    # Like a solver, a loop is linearised by differences.
    symbol = ca.MX if samples > _UNROLLED else ca.SX
    gives = ["measurement", "state"]
    return Filter("prediction", step, gives, np.zeros(0), symbol=symbol, adds=[added])


def _after_whole_samples(model: Forecast, delivered: Sequence[Expr]) -> Expr:
    if not delivered:
        return model.start
    state, inputs, given = (
        ca.SX.sym("argument", *each.shape) for each in (model.start, delivered[0], model.given)
    )
    carried = ca.vertcat(state, given)
    after = ca.vertcat(model.advance(state, inputs, given), given)
    sample = ca.Function("sample_ahead", [carried, inputs], [ca.densify(after)])
    loop = sample.fold(len(delivered))
    arguments = loop.mx_in()
    options = {"never_inline": len(delivered) > _UNROLLED}
    ahead = ca.Function("dead_time_ahead", arguments, [loop(*arguments)], options)
    return ahead(ca.vertcat(model.start, model.given), ca.hcat(delivered))[: state.size1()]
