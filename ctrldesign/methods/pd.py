"""Quaternion feedback, the baseline."""

from __future__ import annotations

from typing import ClassVar, Literal

import casadi as ca
import numpy as np

from ctrldesign.arrays import Designed, Expr
from ctrldesign.evidence import Check, Evidence
from ctrldesign.methods.base.law import GYROSCOPIC_CANCELLING, Law, LawInput, LawOutput
from ctrldesign.methods.base.method import Design, Method
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import RATE, RATE_ERROR, TURN
from ctrldesign.spec.quantities import Frequency, Positive


class Pd(Method):
    """Quaternion feedback: torque = -J (w0^2 2 q_v + 2 z w0 w) + w x H."""

    method: Literal["pd"] = "pd"
    bandwidth: Frequency | None = None
    """w0. By default, from the torque limit and sample time."""
    damping: Positive = 0.9
    """The damping ratio z."""

    needs_wheels_or_torquers: ClassVar[bool] = False

    def design(self, plant: Plant) -> Design:
        bandwidth = self.bandwidth or self.scales(plant).bandwidth
        evidence = Evidence(
            ["Quaternion feedback with the same poles on each axis, shared by least squares."],
            [Check("Natural frequency", bandwidth, "1/s")],
        )
        return Design({"bandwidth": np.array(bandwidth)}, evidence)

    def law(self, plant: Plant, numbers: Designed) -> Law:
        model, bandwidth = as_spacecraft(plant).model, float(numbers["bandwidth"])

        def step(_: Expr, now: LawInput) -> LawOutput:
            reference = now.reference.states[:, 0]
            error = model.difference(model.geometry.aligned(now.state, reference), reference)
            wanted = -bandwidth * (bandwidth * error[TURN] + 2 * self.damping * error[RATE_ERROR])
            gyroscopic = [ca.cross(x[RATE], model.momentum(x)) for x in (now.state, reference)]
            torque = model.vehicle.inertia @ wanted + gyroscopic[0] - gyroscopic[1]
            return LawOutput(now.reference.commands[:, 0], effort=torque)

        return Law(step, settling_time=6 / bandwidth, adds=[GYROSCOPIC_CANCELLING])
