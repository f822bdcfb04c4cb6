"""A spacecraft's steady outside torque, and its state as a law with no delay and no lag would see it.

A Kalman filter estimates that torque and the modes. If the actuators lag by T, the state x + T x'
moves as x would without the lag. That state is then carried through the commands that a late
measurement does not show yet. So the law's own poles are those of the loop with neither.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from ctrldesign.arrays import Designed, Expr
from ctrldesign.estimation.filter import Estimate, Filter
from ctrldesign.plants.spacecraft.allocation import allocate
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE, RIGID
from ctrldesign.symbolic.integrators import runge_kutta, zero_order_hold
from ctrldesign.symbolic.layout import split
from ctrldesign.synthesis.discrete import kalman_gain

_MOST_MODES = 12
_MODAL_NOISE = 1.0  # times the force that the torque's noise puts on a mode
_RATE_NOISE = 1.0  # times the change that the torque's noise makes in a sample


def design(plant: SpacecraftPlant, sample_time: float, load_rate: float, late: bool) -> Designed:
    """On (w, n, n', outside torque). The torque's error decays at about `load_rate`, in 1/s."""
    modes = plant.vehicle.modes
    coupling = np.linalg.norm(modes.coupling, axis=1)
    felt = (coupling > 1e-6 * coupling.max(initial=0)) & (modes.frequencies * sample_time < np.pi)
    kept = [i for i in np.argsort(modes.frequencies) if late and felt[i]][:_MOST_MODES]
    vehicle = replace(plant.vehicle, modes=modes.keep(kept), orbit_rate=0.0)
    a, _, b, _ = plant.with_vehicle(vehicle).jacobians()
    rows = np.r_[3:RIGID, RIGID + plant.wheel_count : len(a)]
    a, b, count = a[np.ix_(rows, rows)], b[rows], len(kept)
    torques = vehicle.inertia / np.trace(vehicle.inertia)  # the same acceleration about each axis
    forces = a[:, 3 : 3 + count] / vehicle.modes.frequencies**2
    forces = _MODAL_NOISE * forces * np.linalg.norm(b[3 + count :] @ torques, axis=1)
    step, effect = zero_order_hold(a, np.hstack([b, forces]), sample_time)
    transition = np.block([[step, effect[:, :3]], [np.eye(3, len(a) + 3, len(a))]])
    share = min(load_rate * sample_time, 0.2)
    pushed = block_diag(np.hstack([effect[:, :3] @ torques, effect[:, 3:]]), share * torques)
    noise = (_RATE_NOISE * sample_time / np.trace(vehicle.inertia)) ** 2 * np.eye(3)
    seen = np.eye(3, len(transition))
    return {
        "predictor_transition": transition,
        "predictor_gain": kalman_gain(transition, seen, pushed @ pushed.T, noise, converged=True),
        "predictor_slope": np.hstack([a, b])[3:],
        "predictor_rocking": np.linalg.solve(vehicle.inertia, vehicle.modes.coupling.T),
    }


def build(plant: SpacecraftPlant, numbers: Designed, sample_time: float) -> Filter:
    transition, gain, modal_slope, rocking = (
        ca.sparsify(ca.DM(numbers[f"predictor_{key}"]))
        for key in ("transition", "gain", "slope", "rocking")
    )
    model, count = plant.model, rocking.size2()
    vehicle, size, inertia = model.vehicle, len(model.states), model.vehicle.inertia

    def net(command: Expr, known: Estimate, state: Expr) -> Expr:
        torque = known.health * (command[: plant.actuator_count] + known.offset)
        if "friction" not in numbers:
            return torque
        rubbing = vehicle.actuators.with_friction(torque, state[model.wheels], sample_time)
        return (known.health > 0) * rubbing

    def moved(state: Expr, torque: Expr, outside: Expr) -> Expr:
        return runge_kutta(
            lambda x: model.dynamics(0, x, torque, outside, model.parameters), state, sample_time
        )

    def rocked(state: Expr, modes: Expr) -> Expr:
        """From the hub's state to that of the rigid vehicle with the same momentum."""
        if not count:
            return state
        shift = ca.vertcat(rocking @ modes[:count], rocking @ modes[count:])
        return model.displaced(state, ca.vertcat(shift, ca.DM.zeros(plant.wheel_count)))

    def step(memory: Expr, known: Estimate) -> tuple[Expr, Estimate, Expr]:
        before, estimate = split(memory, [size, transition.size1()])
        state = known.state[:size]
        # The rigid model gives the torque that acted, the gyroscopic and gravity's included.
        before = ca.if_else(known.first, state, before)
        rigid = moved(before, net(known.last_command, known, before), 0)
        torque = inertia @ (rigid - before)[RATE] / sample_time
        predicted = transition @ estimate + ca.vertcat(transition[:-3, -3:] @ torque, 0, 0, 0)
        estimate = predicted + gain @ (state[RATE] - predicted[:3])
        estimate = ca.if_else(known.first, ca.vertcat(state[RATE], 0 * estimate[3:]), estimate)
        _, modes, outside = split(estimate, [3, 2 * count, 3])
        load = -allocate(vehicle, outside, known.health)
        kept = ca.vertcat(state, estimate)
        if not (plant.lag or known.since):
            return kept, replace(known, load=load), ca.SX(0, 1)

        mean = rocked(state, modes)
        if plant.lag:
            slope = model.dynamics(
                0, mean, net(known.actuator_output, known, mean), outside, model.parameters
            )
            modes += plant.lag * modal_slope @ ca.vertcat(0, 0, 0, modes, inertia @ slope[RATE])
            change = ca.vertcat(model.relative_rate(mean), slope[ATTITUDE.stop :])
            mean = model.displaced(mean, plant.lag * change)
        for command in known.since:
            after = moved(mean, net(command, known, mean), outside)
            torque = inertia @ (after - mean)[RATE] / sample_time
            modes, mean = transition[3:-3, :] @ ca.vertcat(0, 0, 0, modes, torque), after
        state = model.cleaned(rocked(mean, -modes))[0]
        measurement = ca.vertcat(state, known.measurement[size:, 0])
        now = ca.vertcat(state, known.state[size:, 0])
        return kept, replace(known, measurement=measurement, state=now, load=load), ca.SX(0, 1)

    return Filter(step, np.append(model.rest_state, np.zeros(transition.size1())))
