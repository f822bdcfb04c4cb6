"""Super-twisting control on a nonsingular terminal sliding surface."""

from __future__ import annotations

import math
from typing import Annotated, Literal, NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import eigh

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.errors import SpecError
from ctrldesign.estimation import mode_observer
from ctrldesign.evidence import AddedStage, Channel, Check, Evidence, Table
from ctrldesign.methods.base.law import GYROSCOPIC_CANCELLING, Law, LawInput, LawOutput
from ctrldesign.methods.base.loop_poles import is_stable, loop_poles
from ctrldesign.methods.base.method import Design, Method
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.allocation import allocate
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.plants.spacecraft.scales import accelerations, fastest_bandwidth
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE
from ctrldesign.spec.quantities import Flag, Frequency, Positive, Unit, Weight
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.layout import Layout

_BRAKING_SHARE = 0.8  # of the torque, asked for by the surface a quarter turn from the target
_REACHING_BAND = math.radians(1)  # this far off the surface, the reaching term asks for all of it
# The most frequency times sample time of a mode whose torque is cancelled. At 0.25, an error of 2 %
# in that frequency can make the loop unstable.
_SLOW_MODE = 0.1
# An undamped mode beyond the samples' reach grows at any gain. Then softness buys nothing.
_AT_REST = 1e-9  # rad, or rad/s
_WHOLE = 2.0**400  # times this, any square that counts is a whole number
_SOFTNESS = (1.0, 0.5, 0.25, 1.0)
_DETUNINGS = (0.8, 0.9, 0.95, 1.05, 1.1, 1.2)
_GAINS = ("alpha", "g1", "g2", "bandwidth")
_GAIN_CAP = AddedStage(
    "gain cap",
    "The ideal law's gains are infinite on its surface, and would chatter when sampled. They are "
    "capped by the key bandwidth, and the integral stops while the torque saturates.",
)


class _Memory(NamedTuple):
    integral: Expr
    estimates: Expr  # the mode observer's memory, if there is one
    started: Expr  # likewise


class SuperTwisting(Method):
    """S = e + sig(e', k) / alpha, and e'' = -(alpha / k) sig(e', 2 - k) - g1 sig(S, 1/2) - F.

    F' = g2 sign(S), and sig(x, a) = |x|^(a - 1) x. The gains are in radians and seconds.
    """

    method: Literal["super_twisting"] = "super_twisting"
    k: Annotated[float, Unit(above=1, below=2)] = 1.4
    """The surface's exponent."""
    alpha: Positive | None = None
    """The surface's speed. By default, the torque limit can brake along it from a quarter turn."""
    g1: Positive | None = None
    """The reaching gain. By default, full torque 1 deg off the surface."""
    g2: Weight | None = None
    """The integral gain. By default, from `g1`, `bandwidth` and the torque limit."""
    bandwidth: Frequency | None = None
    """Caps the gains, which are infinite on the surface. By default, what sampling allows."""
    cancel_modes: Flag = False
    """Cancels the slow modes' estimated torque, so the hub holds still but stops damping them."""

    def check(self, plant: Plant) -> None:
        super().check(plant)
        if self.cancel_modes and not self._cancelled(as_spacecraft(plant)).any():
            raise SpecError(
                f"the plant has no mode below {_SLOW_MODE / self.sample_time:.3g} rad/s, the most "
                "that these samples can follow. Shorten sample_time, or remove this key.",
                "cancel_modes",
            )

    def design(self, plant: Plant) -> Design:
        plant = as_spacecraft(plant)
        observer = mode_observer.design(plant, self.sample_time) if self.cancel_modes else {}
        for softness in [1.0] if self.bandwidth else _SOFTNESS:
            gains = self._gains(plant, self._softness * softness)
            numbers = {**observer, **{key: np.array(each) for key, each in gains.items()}}
            if is_stable(loop_poles(plant, self, numbers), self.sample_time):
                break
        asked = self._braking(gains["alpha"]) / accelerations(plant.vehicle)[0]
        label = "Braking along the surface at 90 deg, as a share of the torque"
        notes = ["Super-twisting control on a terminal sliding surface, with its gains capped."]
        if asked > 1:
            notes.append(
                f"The surface asks for {asked:.3g} times the braking that the actuators have, so a "
                "large slew will overshoot. Lower alpha, or leave it out."
            )
        header = ["k", "alpha", "g1", "g2", "bandwidth"]
        table = Table(
            "Gains, in radians and seconds",
            header,
            [[self.k, *gains.values()]],
            "Defaults are filled in.",
        )
        evidence = Evidence(notes, [Check(label, asked, "", asked <= 1)], [table])
        return Design(numbers, evidence + self._fragility(plant, numbers))

    def _fragility(self, plant: SpacecraftPlant, numbers: Designed) -> Evidence:
        """Cancelling a mode at the wrong frequency can drive it."""
        if not self.cancel_modes:
            return Evidence()
        decays = [-loop_poles(plant, self, numbers, each)[0].real for each in _DETUNINGS]
        header = ["True frequencies", *(f"{each - 1:+.0%}" for each in _DETUNINGS)]
        title = "Slowest decay if the modes' frequencies are off"
        note = "Cancelling the modes' torque needs their frequencies: a negative decay is unstable."
        return Evidence(
            [note],
            tables=[
                Table(
                    title,
                    header,
                    [["Decay, 1/s", *decays]],
                    "This leaves out the navigation filter.",
                )
            ],
        )

    def _braking(self, alpha: float) -> float:
        """The deceleration on the surface, a quarter turn from the target."""
        return float(alpha ** (2 / self.k) * (math.pi / 2) ** (2 / self.k - 1) / self.k)

    def _gains(self, plant: SpacecraftPlant, softness: float) -> dict[str, float]:
        acceleration, vehicle = accelerations(plant.vehicle)[0], plant.vehicle
        relief = float(eigh(vehicle.hub_inertia, self._inertia(plant))[0][0]) / vehicle.hub_share
        bandwidth = self.bandwidth or softness * relief * fastest_bandwidth(
            plant.vehicle, self.sample_time
        )
        alpha = self.alpha or (_BRAKING_SHARE * acceleration / self._braking(1.0)) ** (self.k / 2)
        g1 = self.g1 or acceleration / math.sqrt(_REACHING_BAND)
        g2 = self.g2
        if g2 is None:
            g2 = min(
                acceleration**1.5 / 20,  # ten slews of a radian to grow to the whole torque
                g1**2 / (8 * bandwidth),  # what the reaching term can keep stable
                _REACHING_BAND * bandwidth**3 / 32,  # a soft loop winds up and overshoots
            )
        return dict(zip(_GAINS, [alpha, g1, g2, bandwidth], strict=True))

    def _cancelled(self, plant: SpacecraftPlant) -> Array:
        """1 for each mode whose torque is cancelled."""
        slow = plant.vehicle.modes.frequencies * self.sample_time < _SLOW_MODE
        return slow * float(self.cancel_modes)

    def _inertia(self, plant: SpacecraftPlant) -> Array:
        """What is left to accelerate once the cancelled modes' torque is met."""
        cancelled = plant.vehicle.modes.keep(np.flatnonzero(self._cancelled(plant)).tolist())
        return plant.vehicle.inertia - cancelled.inertia

    def _modal_torque(self, plant: SpacecraftPlant, state: Expr, voltages: Expr) -> Expr:
        """The cancelled modes' torque on the hub, half a sample on: the mean over the hold."""
        modes, rates = plant.vehicle.modes, state[plant.modal_rates]
        midway = state[plant.modal] + self.sample_time / 2 * rates
        restoring = modes.frequencies**2 * midway + modes.damping @ rates
        restoring -= ca.DM(modes.patch_forces.T) @ voltages
        return (modes.coupling.T * self._cancelled(plant)) @ restoring

    def law(self, plant: Plant, numbers: Designed) -> Law:
        craft = as_spacecraft(plant)
        model, k, inertia = craft.model, self.k, self._inertia(craft)
        alpha, g1, g2, bandwidth = (float(numbers[key]) for key in _GAINS)
        observer = mode_observer.build(craft, numbers) if self.cancel_modes else None
        layout = Layout(_Memory(3, len(observer.memory), 1) if observer else _Memory(3, 0, 0))

        def step(memory: Expr, now: LawInput) -> LawOutput:
            last = layout.unpack(memory)
            reference = now.reference.states[:, 0]
            turn = rotations.relative(now.state[ATTITUDE], reference[ATTITUDE])
            rate = now.state[RATE] - rotations.matrix(turn).T @ reference[RATE]
            lead = _length(rate) ** (k - 1) / alpha
            surface = rotations.rotation_vector(turn) + lead * rate
            # Each added term caps one gain, and vanishes as the bandwidth grows.
            lag = k * lead + 1 / bandwidth
            reaching = g1 * surface / (ca.sqrt(_length(surface)) + 2 * g1 * lag / bandwidth)
            twisting = g2 * surface / (_length(surface) + 16 * g2 * lag / bandwidth**2 + 1e-30)
            gyroscopic = [ca.cross(x[RATE], model.momentum(x)) for x in (now.state, reference)]
            torque = (
                -inertia @ (rate / lag + reaching + last.integral) + gyroscopic[0] - gyroscopic[1]
            )
            estimates = last.estimates
            if observer:
                state, first = craft.sensing.state_from(now.measurement), ca.logic_not(last.started)
                update = observer.step(estimates, state, now.health, now.last_command, first)
                estimates, voltages = update.memory, now.last_command[craft.voltages, 0]
                torque -= self._modal_torque(craft, update.gives["state"], voltages)
            planned = now.reference.commands[:, 0]
            asked = planned + allocate(model.vehicle, torque, now.health)
            unsaturated = ca.norm_inf(asked / model.input_limits[1]) < 1
            integral = last.integral + ca.if_else(unsaturated, self.sample_time * twisting, 0)
            kept = _Memory(integral, estimates, np.ones(layout.sizes.started))
            return LawOutput(planned, ca.vertcat(*kept), surface, effort=torque)

        return Law(
            step,
            np.zeros(layout.size),
            channels=[Channel("sliding_variable", "rad", "xyz", plotted=False)],
            settling_time=k / (k - 1) * alpha ** (-1 / k) + 12 / bandwidth,
            adds=[*(observer.adds if observer else []), _GAIN_CAP, GYROSCOPIC_CANCELLING],
        )


def _length(vector: Expr) -> Expr:
    """With a derivative of zero at rest, where its roots would turn rounding into any slope at all."""
    square = ca.sumsqr(vector)
    flat = ca.floor(square * _WHOLE) / _WHOLE  # the same number, with no derivative
    return ca.sqrt(ca.if_else(square < _AT_REST**2, flat, square) + 1e-60)
