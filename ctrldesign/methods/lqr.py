"""The linear-quadratic regulator."""

from __future__ import annotations

from typing import Literal

from ctrldesign.arrays import Array
from ctrldesign.evidence import Check, Evidence
from ctrldesign.methods.base.method import Design
from ctrldesign.methods.base.weights import Weights
from ctrldesign.methods.linear.design_model import Cost, DesignModel
from ctrldesign.methods.linear.state_feedback import StateFeedback, observed
from ctrldesign.synthesis.discrete import FOR_EVER, riccati_error

_LOAD_RATE = 1 / 3  # of the loop's bandwidth
_SOLVED = 1e-3  # of the gain's norm


def _against_riccati(model: DesignModel, cost: Cost, gain: Array) -> Evidence:
    a, b, _, _ = model.sampled
    error = riccati_error(a, b, cost.q, cost.r, gain)
    if error is None:
        note = (
            "That equation has no stabilising solution within double precision: a mode that does not "
            "decay is beyond the inputs' reach, or has no weight. So the gain is the optimum over "
            f"{FOR_EVER:.2g} samples."
        )
        return Evidence([note])
    label = "Distance of the gain from the Riccati equation's, as a share"
    return Evidence(checks=[Check(label, error, passed=error < _SOLVED)])


class Lqr(StateFeedback):
    """The optimal gain for the sampled linear model."""

    method: Literal["lqr"] = "lqr"
    weights: Weights | None = None
    """The stage cost."""

    def synthesised(self, model: DesignModel) -> Design:
        cost = model.cost(self.weights)
        gain = model.regulator(cost)
        found = observed(model, gain)
        note = "The discrete Riccati equation gives the gain, for an input held over each sample."
        solved = Evidence([note]) + _against_riccati(model, cost, gain)
        return Design(found.numbers, solved + cost.evidence + found.evidence)

    def load_rate(self, bandwidth: float) -> float:
        """With `weights` and no `integral_time`, it is the textbook's regulator and no more."""
        default = _LOAD_RATE * bandwidth if self.weights is None else 0.0
        return super().load_rate(bandwidth) or default
