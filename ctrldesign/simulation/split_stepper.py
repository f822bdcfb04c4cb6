"""A plant's motion over a span of time within which late commands arrive."""

from __future__ import annotations

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.plants.dead_times import SAME_INSTANT
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.stepper import Stepper
from ctrldesign.symbolic.layout import split


class SplitStepper:
    """A Stepper for each part of the span, in turn.

    `sample` is like a Stepper's. Its held input and its weights are the parts', one after another.
    """

    def __init__(
        self,
        plant: Plant,
        spans: Sequence[float],
        steps: Sequence[int],
        disturbance: ca.Function | None,
    ) -> None:
        self.parts = [
            Stepper(plant, span, count, disturbance, simulated=True)
            for span, count in zip(spans, steps, strict=True)
        ]
        self.layout = self.parts[0].layout
        self.sample = self._in_turn() if self.parts[1:] else self.parts[0].sample

    def weights(self, plant: Plant) -> Array:
        return np.concatenate([each.weights(plant) for each in self.parts])

    def _in_turn(self) -> ca.Function:
        inputs, sizes = ([each.step.size1_in(i) for each in self.parts] for i in (1, 3))
        start, _, parameters, _ = self.parts[0].step.mx_in()
        held, weights = ca.MX.sym("held", sum(inputs)), ca.MX.sym("weights", sum(sizes))
        end = start
        for part, command, own in zip(
            self.parts, split(held, inputs), split(weights, sizes), strict=True
        ):
            end = part.sample(end, command, parameters, own)
        return ca.Function("in_parts", [start, held, parameters, weights], [end])


def steps_in(shares: Sequence[float], steps: int) -> list[int]:
    """For these shares of a span, with no step longer than if the whole took so many."""
    return [max(math.ceil((share - SAME_INSTANT) * steps), 1) for share in shares]
