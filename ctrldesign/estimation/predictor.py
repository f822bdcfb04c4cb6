"""A spacecraft's steady outside torque, and its state as a law with no delay and no lag would see it.

A Kalman filter estimates that torque and the modes. If the actuators lag by T, the state x + T x'
moves as x would without the lag. That state is then carried through the commands that a late
measurement does not show yet. So the law's own poles are those of the loop with neither.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from ctrldesign.arrays import Designed, Expr
from ctrldesign.estimation.delay import described_predictor
from ctrldesign.estimation.filter import Filter, Update
from ctrldesign.evidence import AddedStage
from ctrldesign.plants.spacecraft.allocation import allocate, with_stand_ins
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE, in_deviations
from ctrldesign.symbolic.integrators import runge_kutta, zero_order_hold
from ctrldesign.symbolic.layout import Layout, split, with_leading
from ctrldesign.synthesis.discrete import kalman_gain

_MOST_MODES = 12
_MODAL_NOISE = 1.0  # times the force that the torque's noise puts on a mode
_RATE_NOISE = 1.0  # times the change that the torque's noise makes in a sample
_TORQUE_OBSERVER = AddedStage(
    "torque observer",
    "A Kalman filter estimates the steady outside torque from the rates and the commands. It serves "
    "a predictor, or a law that cancels that torque, and is left out where there is neither.",
)


def design(plant: SpacecraftPlant, sample_time: float, load_rate: float, late: bool) -> Designed:
    """On (w, n, n', outside torque). The torque's error decays at about `load_rate`, in 1/s."""
    modes = plant.vehicle.modes
    coupling = np.linalg.norm(modes.coupling, axis=1)
    felt = (coupling > 1e-6 * coupling.max(initial=0)) & (modes.frequencies * sample_time < np.pi)
    kept = [i for i in np.argsort(modes.frequencies) if late and felt[i]][:_MOST_MODES]
    vehicle = replace(plant.vehicle, modes=modes.keep(kept), orbit_rate=0.0)
    reduced = plant.model.with_vehicle(vehicle)
    a, _, b, _ = reduced.jacobians()
    rows = np.r_[in_deviations(RATE), in_deviations(reduced.flexible)]
    a, b, count = a[np.ix_(rows, rows)], b[rows], len(kept)
    torques = vehicle.inertia / np.trace(vehicle.inertia)  # the same acceleration about each axis
    _rate, modal, modal_rates = np.split(np.arange(len(a)), np.cumsum([3, count]))
    forces = a[:, modal] / vehicle.modes.frequencies**2
    forces = _MODAL_NOISE * forces * np.linalg.norm(b[modal_rates] @ torques, axis=1)
    step, effect = zero_order_hold(a, np.hstack([b, forces]), sample_time)
    of_torque, of_forces = np.hsplit(effect, [b.shape[1]])
    transition = np.block([[step, of_torque], [np.zeros((3, len(a))), np.eye(3)]])
    share = min(load_rate * sample_time, 0.2)
    pushed = block_diag(np.hstack([of_torque @ torques, of_forces]), share * torques)
    noise = (_RATE_NOISE * sample_time / np.trace(vehicle.inertia)) ** 2 * np.eye(3)
    seen = np.eye(3, len(transition))
    return {
        "predictor_transition": transition,
        "predictor_gain": kalman_gain(transition, seen, pushed @ pushed.T, noise, converged=True),
        "predictor_slope": np.hstack([a, b])[np.r_[modal, modal_rates]],  # the modes' Jacobian
        "predictor_rocking": np.linalg.solve(vehicle.inertia, vehicle.modes.coupling.T),
    }


class _Estimate(NamedTuple):
    rate: Expr
    modes: Expr  # their coordinates, and then their rates
    outside_torque: Expr


def build(
    plant: SpacecraftPlant, numbers: Designed, sample_time: float, predicts: bool, stands_in: bool
) -> Filter:
    """Unless it `predicts`, it only estimates the outside torque.

    With `stands_in`, the load is also put on the lost wheels that rods or thrusters replace.
    """
    delay, lag = plant.sensing.delay_samples(sample_time) * sample_time, plant.actuation.lag
    looks_ahead = predicts and delay + lag > 0
    predictor = _Predictor(plant, numbers, sample_time, looks_ahead, stands_in)
    memory = np.append(plant.model.rest_state, np.zeros(predictor.layout.size))
    adds = (
        [_TORQUE_OBSERVER, described_predictor(delay, lag)] if looks_ahead else [_TORQUE_OBSERVER]
    )
    return Filter("prediction", predictor.step, ["measurement", "state", "load"], memory, adds=adds)


class _Predictor:
    def __init__(
        self,
        plant: SpacecraftPlant,
        numbers: Designed,
        sample_time: float,
        looks_ahead: bool,
        stands_in: bool,
    ) -> None:
        self._looks_ahead, self._stands_in = looks_ahead, stands_in
        self._actuation = plant.actuation
        self._model, self._sample_time = plant.model, sample_time
        self._has_friction = "friction" in numbers
        self._transition, self._gain, self._modal_jacobian, self._rocking = (
            ca.sparsify(ca.DM(numbers[f"predictor_{key}"]))
            for key in ("transition", "gain", "slope", "rocking")
        )
        self.layout = Layout(_Estimate(3, 2 * self._rocking.size2(), 3))

    def step(
        self,
        memory: Expr,
        measurement: Expr,
        state: Expr,
        health: Expr,
        offset: Expr,
        first: Expr,
        acted: Expr,
        in_transit: Sequence[Expr],
        actuator_output: Expr,
    ) -> Update:
        """The memory holds the last rigid state, and then an _Estimate."""
        model = self._model
        before, estimate = split(memory, [len(model.states), self.layout.size])
        hub = state[: len(model.states)]

        def net(command: Expr, rigid: Expr) -> Expr:
            torque = health * (command[: model.actuator_count] + offset)
            if not self._has_friction:
                return torque
            wheels = model.vehicle.actuators
            return wheels.net_torque(torque, rigid[model.wheels], health, self._sample_time)

        before = ca.if_else(first, hub, before)
        exerted = self._actuation.outside_torque(acted, measurement)
        torque = self._torque(before, self._moved(before, net(acted, before), exerted))
        at_start = ca.vertcat(*_Estimate(hub[RATE], ca.DM(self.layout.sizes.modes, 1), ca.DM(3, 1)))
        estimate = ca.if_else(first, at_start, self._filtered(estimate, torque, hub[RATE]))
        kept = ca.vertcat(hub, estimate)
        _, modes, outside = self.layout.unpack(estimate)
        seen_health = with_stand_ins(model.vehicle, health) if self._stands_in else health
        load = -allocate(model.vehicle, outside, seen_health)
        if not self._looks_ahead:
            return Update(kept, {"measurement": measurement, "state": state, "load": load})

        mean = self._rocked(hub, modes)
        if model.actuation.lag:
            mean, modes = self._past_the_lag(
                mean, modes, net(actuator_output, mean), outside + exerted
            )
        for command in in_transit:
            exerted = self._actuation.outside_torque(command, measurement)
            after = self._moved(mean, net(command, mean), outside + exerted)
            driven = _Estimate(np.zeros(3), modes, self._torque(mean, after))
            mean, modes = after, self.layout.unpack(self._transition @ ca.vertcat(*driven)).modes
        hub, _ = model.sensing.cleaned(self._rocked(mean, -modes))
        ahead = {"measurement": with_leading(measurement, hub), "state": with_leading(state, hub)}
        return Update(kept, {**ahead, "load": load})

    def _filtered(self, estimate: Expr, torque: Expr, measured_rate: Expr) -> Expr:
        """The known `torque` acts as the outside torque does."""
        places = self.layout.places
        driven = self._transition[: places.modes.stop, places.outside_torque] @ torque
        predicted = self._transition @ estimate + ca.vertcat(driven, np.zeros(3))
        return predicted + self._gain @ (measured_rate - predicted[places.rate])

    def _past_the_lag(
        self, mean: Expr, modes: Expr, torques: Expr, outside: Expr
    ) -> tuple[Expr, Expr]:
        model, lag = self._model, self._model.actuation.lag
        derivative = model.dynamics(0, mean, torques, outside, model.parameters)
        driven = _Estimate(np.zeros(3), modes, model.vehicle.inertia @ derivative[RATE])
        modes = modes + lag * self._modal_jacobian @ ca.vertcat(*driven)
        change = ca.vertcat(model.relative_rate(mean), derivative[ATTITUDE.stop :])
        return model.displaced(mean, lag * change), modes

    def _moved(self, rigid: Expr, torques: Expr, outside: Expr) -> Expr:
        model = self._model
        return runge_kutta(
            lambda x: model.dynamics(0, x, torques, outside, model.parameters),
            rigid,
            self._sample_time,
        )

    def _torque(self, before: Expr, after: Expr) -> Expr:
        """The mean over a sample on the rigid model, the gyroscopic and gravity's included."""
        return self._model.vehicle.inertia @ (after - before)[RATE] / self._sample_time

    def _rocked(self, hub: Expr, modes: Expr) -> Expr:
        """From the hub's state to that of the rigid vehicle with the same momentum."""
        if not modes.numel():
            return hub
        coordinates, rates = ca.vertsplit(modes, modes.size1() // 2)
        turn, rate = self._rocking @ coordinates, self._rocking @ rates
        return self._model.displaced(hub, ca.vertcat(turn, rate, np.zeros(self._model.wheel_count)))
