"""The linear-quadratic regulator."""

from __future__ import annotations

from typing import Literal

from ctrldesign.evidence import Evidence
from ctrldesign.methods.base.method import Design
from ctrldesign.methods.base.weights import Weights
from ctrldesign.methods.linear.design_model import DesignModel
from ctrldesign.methods.linear.state_feedback import StateFeedback, observed

_LOAD_RATE = 1 / 3  # of the loop's bandwidth


class Lqr(StateFeedback):
    """The gain that minimises a quadratic cost on the sampled linear model."""

    method: Literal["lqr"] = "lqr"
    weights: Weights | None = None
    """The cost of one sample. By default, scaled from the plant."""

    def synthesised(self, model: DesignModel) -> Design:
        cost = model.cost(self.weights)
        found = observed(model, model.regulator(cost))
        note = "The discrete Riccati equation gives the gain, for an input held over each sample."
        return Design(found.numbers, Evidence([note]) + cost.evidence + found.evidence)

    def load_rate(self, bandwidth: float) -> float:
        """With `weights` and no `integral_time`, it is the textbook's regulator and no more."""
        default = _LOAD_RATE * bandwidth if self.weights is None else 0.0
        return super().load_rate(bandwidth) or default
