"""Adaptive robust tracking (Zarourati, Mirshams and Tayefi, 2025): it learns the inertia."""

from __future__ import annotations

from typing import Annotated, Literal

import casadi as ca
import numpy as np

from ctrldesign.arrays import Designed, Expr
from ctrldesign.evidence import Channel, Evidence, Table
from ctrldesign.guidance.registry import AnyGuidance
from ctrldesign.guidance.smooth import Smooth
from ctrldesign.methods.base.law import GYROSCOPIC_CANCELLING, Law, LawInput, LawOutput
from ctrldesign.methods.base.method import Design, Method
from ctrldesign.plants.attitude import INERTIA_ENTRIES, inertia_regressor, inertia_sizes
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.allocation import allocate
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE
from ctrldesign.spec.quantities import Positive, Unit, Weight
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.algebra import clip

_LABELS = ["xx", "yy", "zz", "yz", "xz", "xy"]


class AdaptiveRobust(Method):
    """u = -F xhat - k2 r + us with r = (w - wd) + k1 e, and xhat' = Proj(G F' r)."""

    method: Literal["adaptive_robust"] = "adaptive_robust"
    guidance: AnyGuidance = Smooth()
    """The reference to track."""
    attitude_gain: Annotated[float, Unit("1/s", above=0)] | None = None
    """k1, on the error quaternion's vector part. Defaults scale with the plant."""
    feedback_gain: Annotated[float, Unit("N m s", above=0)] | None = None
    """k2, on every axis. By default, proportional to the inertia."""
    adaptation_gain: Weight | None = None
    """G, in SI units. Zero holds the estimate."""
    disturbance_bound: Annotated[float, Unit("N m", above=0)] | None = None
    """dm, the bound on the robust term us."""
    epsilon: Positive | None = None
    """The boundary layer is 4 epsilon / dm wide, in rad/s."""
    inertia_bound: Annotated[float, Unit(above=0, below=1)] = 0.5
    """How far each estimate may move, as a share of the moments."""

    def design(self, plant: Plant) -> Design:
        vehicle, natural = as_spacecraft(plant).vehicle, self.scales(plant)
        bandwidth, lightest = natural.bandwidth, np.linalg.eigvalsh(vehicle.inertia)[0]
        feedback = (
            np.eye(3) * self.feedback_gain
            if self.feedback_gain
            else 1.2 * bandwidth * vehicle.inertia
        )
        bound = self.disturbance_bound or 0.02 * float(vehicle.actuators.max_torque.min())
        # The estimate's error decays at about G a^2 / k2 under an acceleration a.
        learning = 0.2 * bandwidth**2 * lightest / natural.acceleration**2
        gains = {
            "k1": self.attitude_gain or 1.6 * bandwidth,
            "G": learning if self.adaptation_gain is None else self.adaptation_gain,
            "dm": bound,
            "layer": 4 * self.epsilon / bound
            if self.epsilon
            else 2 * bound / (bandwidth * lightest),
        }
        header = [*gains, "k2 x", "k2 y", "k2 z"]
        evidence = Evidence(
            ["The law models a rigid body. It learns six inertia terms, each within its bounds."],
            tables=[
                Table(
                    "Gains, in SI units",
                    header,
                    [[*gains.values(), *np.diag(feedback)]],
                    "Defaults are filled in.",
                )
            ],
        )
        return Design(
            {"k2": feedback} | {key: np.array(each) for key, each in gains.items()}, evidence
        )

    def law(self, plant: Plant, numbers: Designed) -> Law:
        model = as_spacecraft(plant).model
        k1, G, dm, layer = (float(numbers[key]) for key in ("k1", "G", "dm", "layer"))
        inertia = model.vehicle.inertia
        nominal, size = inertia[INERTIA_ENTRIES], inertia_sizes(inertia)
        bound = self.inertia_bound * size

        def step(estimate: Expr, now: LawInput) -> LawOutput:
            wanted, following = ca.horzsplit(now.reference.states)
            w, turn = now.state[RATE], rotations.relative(now.state[ATTITUDE], wanted[ATTITUDE])
            turn = rotations.short_way(turn)
            to_body = rotations.matrix(turn).T
            wd = to_body @ wanted[RATE]
            wd_dot = to_body @ (following - wanted)[RATE] / self.sample_time - ca.cross(w, wd)
            r = w - wd + k1 * turn[rotations.VECTOR]
            e_dot = rotations.derivative(turn, w - wd)[rotations.VECTOR]
            F = inertia_regressor(k1 * e_dot - wd_dot) - ca.skew(w) @ inertia_regressor(w)
            in_wheels = model.momentum(now.state) - inertia @ w
            torque = -F @ estimate - numbers["k2"] @ r - dm * clip(r / layer, -1, 1)
            torque += ca.cross(w, in_wheels)
            asked = allocate(model.vehicle, torque, now.health)
            unsaturated = ca.norm_inf(asked / model.input_limits[1]) <= 1
            # While the torque is short, the error says nothing about the inertia.
            learned = estimate + ca.if_else(unsaturated, self.sample_time * G * F.T @ r, 0)
            learned = clip(learned, nominal - bound, nominal + bound)
            signals = ca.vertcat(estimate, (estimate - nominal) / size)
            return LawOutput(ca.DM(model.rest_input), learned, signals, effort=torque)

        bounds = [-self.inertia_bound, self.inertia_bound]
        channels = [
            Channel("inertia_estimate", "kg m^2", _LABELS, plotted=False),
            Channel("relative_change_of_inertia_estimate", "", _LABELS, bounds),
        ]
        return Law(step, nominal, 1, channels, settling_time=12 / k1, adds=[GYROSCOPIC_CANCELLING])
