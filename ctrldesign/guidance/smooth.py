"""Guidance along a smooth turn about the eigenaxis, with a shaper if one is wanted."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Annotated, Any, Literal

import casadi as ca
import numpy as np
from pydantic import model_validator
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array, flat
from ctrldesign.errors import DesignError, SpecError, under
from ctrldesign.evidence import Chart, Check, Curve, Evidence
from ctrldesign.guidance.plan import Guidance, Plan, Situation
from ctrldesign.guidance.reachability import actuated_directions
from ctrldesign.guidance.sampling import require_few_samples
from ctrldesign.guidance.shapers import EI_TOLERANCE, Kind, Shaper, input_shaper
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft, require_spacecraft
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE
from ctrldesign.spec.quantities import ONE_OR_LIST, Duration, Flag, Numbers, Unit, one_each
from ctrldesign.spec.settings import Settings
from ctrldesign.symbolic.integrators import zero_order_hold
from ctrldesign.symbolic.sampling import whole_samples

_SHARE = 0.8  # of each limit, for a turn whose duration is not given
_DEFAULT_MODES = 3
_STEP = Shaper(np.zeros(1), np.ones(1))


class Shaping(Settings):
    """An input shaper. Its kind alone will do, as in `shaper="zv"`."""

    kind: Kind = "time_optimal"
    """The shortest shaper for all modes, or one-mode shapers convolved."""
    frequencies: Annotated[Numbers, Unit("rad/s", ONE_OR_LIST, above=0)] | None = None
    """By default, the cantilever frequencies of the three modes that deflect the hub most."""
    dampings: Annotated[Numbers, Unit("", ONE_OR_LIST, least=0, below=1)] | None = None
    """By default zero, or those modes' own."""
    robust: Flag = False
    """For "time_optimal": also zeroes the residual's slope in frequency."""

    @model_validator(mode="before")
    @classmethod
    def _by_name(cls, table: Any) -> Any:
        return {"kind": table} if isinstance(table, str) else table

    def modes(self, plant: SpacecraftPlant) -> tuple[Array, Array]:
        """The frequencies and damping ratios to cancel."""
        modes = plant.vehicle.modes
        own: Array | float = 0.0
        if self.frequencies is not None:
            frequencies = np.atleast_1d(self.frequencies)
        elif modes:
            shares = np.diag(
                modes.coupling @ np.linalg.solve(plant.vehicle.inertia, modes.coupling.T)
            )
            loudest = np.sort(np.argsort(-shares / modes.frequencies**2)[:_DEFAULT_MODES])
            frequencies = modes.frequencies[loudest]
            own = np.minimum(np.diag(modes.damping)[loudest] / (2 * frequencies), 0.9)
        else:
            raise SpecError("the plant has no modes to take these from. Give them.", "frequencies")
        dampings = own if self.dampings is None else self.dampings
        return frequencies, one_each(dampings, len(frequencies), "frequencies", "dampings")

    def shaper(self, plant: SpacecraftPlant) -> Shaper:
        return input_shaper(*self.modes(plant), self.robust, self.kind)


class Smooth(Guidance):
    """A rest-to-rest eigenaxis turn, whose acceleration is one period of a sine."""

    kind: Literal["smooth"] = "smooth"
    duration: Duration | None = None
    """Including the shaper's delay. By default, what 80 % of each limit allows."""
    shaper: Shaping | None = None
    """Shapes the profile."""

    def check(self, plant: Plant) -> None:
        cause = 'a smooth turn needs a spacecraft. Use "minimum_time" or "none".'
        spacecraft = require_spacecraft(plant, cause)
        if self.shaper:
            with under("shaper"):
                self.shaper.modes(spacecraft)
                if self.shaper.robust and self.shaper.kind != "time_optimal":
                    raise SpecError("only the time-optimal shaper has this. Remove it.", "robust")

    def plan(self, plant: Plant, situation: Situation, sample_time: float) -> Plan:
        plant = as_spacecraft(plant)
        if actuated_directions(plant, situation.health).shape[1] < 3:
            raise DesignError('a turn about the eigenaxis needs three axes. Use "minimum_time".')
        if float(plant.error(ca.DM(situation.state), ca.DM(situation.target))) < 1e-9:
            return Plan.hold(plant, situation)
        nearest = plant.targets.nearest(ca.DM(situation.state), ca.DM(situation.target))
        shaper, situation = self._shaper(plant), replace(situation, target=flat(nearest))
        base = self.duration - shaper.duration if self.duration else 4 * sample_time
        for _ in range(40):
            states, commands = _turn(plant, situation, shaper, base, sample_time)
            torque, others = _shares(plant.model, states, commands)
            slower = max(math.sqrt(torque / _SHARE), others / _SHARE)
            if self.duration or slower <= 1:
                break
            base *= max(slower, 1.02)
        checks = [
            Check("Plan", base + shaper.duration, "s"),
            Check("Share of torque", torque, passed=torque <= 1),
        ]
        return Plan(states, commands, evidence=Evidence(checks=checks))

    def evidence(self, plant: Plant, sample_time: float) -> Evidence:
        plant = as_spacecraft(plant)
        if not self.shaper:
            return Evidence()
        shaper, (frequencies, dampings) = self._shaper(plant), self.shaper.modes(plant)
        left = max(map(shaper.residual_vibration, frequencies, dampings))
        allowed = 1e-6 + (EI_TOLERANCE if self.shaper.kind == "ei" else 0.0)
        sweep = np.linspace(0.5 * frequencies.min(), 1.5 * frequencies.max(), 400).tolist()
        shares = [100 * shaper.residual_vibration(each, dampings[0]) for each in sweep]
        curves = [Curve("Residual", sweep, shares), Curve("5 %", sweep[::399], [5, 5], "limit")]
        impulses = Curve("", shaper.times.tolist(), shaper.amplitudes.tolist(), "stems")
        return Evidence(
            checks=[
                Check("The shaper's delay", shaper.duration, "s"),
                Check("Largest share of vibration left in its modes", left, passed=left <= allowed),
            ],
            charts=[
                Chart(
                    "The shaper's impulses",
                    "Time, s",
                    "Share of the command",
                    [impulses],
                    caption="The command is convolved with these impulses.",
                ),
                Chart(
                    "Its sensitivity",
                    "Frequency, rad/s",
                    "Vibration left, %",
                    curves,
                    caption="The wider a dip, the more error in that mode's frequency it tolerates.",
                ),
            ],
        )

    def _shaper(self, plant: SpacecraftPlant) -> Shaper:
        shaper = self.shaper.shaper(plant) if self.shaper else _STEP
        if self.duration and shaper.duration >= self.duration:
            raise DesignError(
                f"the shaper alone takes {shaper.duration:.4g} s, and the turn has "
                f"{self.duration:.4g} s. Lengthen the duration, or shape fewer modes."
            )
        return shaper


def _turn(
    plant: SpacecraftPlant, situation: Situation, shaper: Shaper, base: float, sample_time: float
) -> tuple[Array, Array]:
    """The hub's path, and by inverse dynamics the commands that follow it, modes included."""
    require_few_samples(base + shaper.duration, sample_time)
    times = np.arange(whole_samples(base + shaper.duration, sample_time) + 1) * sample_time
    phase = 2 * np.pi * np.clip(np.subtract.outer(times, shaper.times) / base, 0, 1)
    progress = (phase - np.sin(phase)) @ shaper.amplitudes / (2 * np.pi)
    speed = (1 - np.cos(phase)) @ shaper.amplitudes / base
    start, vehicle = Rotation.from_quat(situation.state[ATTITUDE]), plant.vehicle
    turn = (start.inv() * Rotation.from_quat(situation.target)).as_rotvec()
    attitudes = start * Rotation.from_rotvec(np.outer(progress, turn))
    rates = np.outer(speed, turn) - attitudes.apply([0, vehicle.orbit_rate, 0], inverse=True)
    body = (
        rates @ vehicle.inertia + _modal_momentum(plant, rates, sample_time) + plant.bias_momentum
    )
    if plant.wheel_count:  # what the body gains, the wheels lose: the total is fixed in space
        total = start.apply(plant.momentum_of(situation.state))
        impulses = np.diff(body - attitudes.apply(total, inverse=True), axis=0)
    else:
        gyroscopic = np.cross(rates, body)
        impulses = np.diff(body, axis=0) + (gyroscopic[1:] + gyroscopic[:-1]) * sample_time / 2
    strength = vehicle.actuators.max_torque
    shared = strength[:, None] * np.linalg.pinv(
        vehicle.actuators.axes * strength * situation.health
    )
    commands = np.vstack([impulses @ shared.T / sample_time, 0 * strength])
    spent = (np.cumsum(commands, axis=0) - commands) * situation.health * sample_time
    momenta = situation.state[plant.wheels] - spent[:, : plant.wheel_count]
    return np.hstack([attitudes.as_quat(), rates, momenta]), commands


def _modal_momentum(plant: SpacecraftPlant, rates: Array, sample_time: float) -> Array:
    """B' n' at each sample, for modes that start at rest on a hub with these rates."""
    modes, momenta = plant.vehicle.modes, np.zeros_like(rates)
    count = len(modes)
    if count:
        a = np.block(
            [
                [np.zeros((count, count)), np.eye(count)],
                [-np.diag(modes.frequencies**2), -modes.damping],
            ]
        )
        step, effect = zero_order_hold(
            a, np.vstack([0 * modes.coupling, -modes.coupling]), sample_time
        )
        state = np.zeros(2 * count)
        for k, acceleration in enumerate(np.diff(rates, axis=0) / sample_time, start=1):
            state = step @ state + effect @ acceleration
            momenta[k] = state[count:] @ modes.coupling
    return momenta


def _shares(model: SpacecraftPlant, states: Array, commands: Array) -> tuple[float, float]:
    """The largest share that a plan takes of the torque, and of the room in any state's limit."""
    moved = states - states[0]
    slack = np.maximum(
        model.state_limits[1] - np.sign(moved) * states[0], 1e-3 * model.state_limits[1]
    )
    return float((abs(commands) / model.input_limits[1]).max()), float((abs(moved) / slack).max())
