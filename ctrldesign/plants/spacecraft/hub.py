"""The hub and its modes: the equations of motion, which sum what the parts give."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.environment import surroundings
from ctrldesign.plants.spacecraft.part import Hub
from ctrldesign.plants.spacecraft.part_effects import PartShape, checked_effect
from ctrldesign.plants.spacecraft.vehicle import Vehicle, frame_rate
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.algebra import solve_definite


class Motion(NamedTuple):
    dynamics: ca.Function
    momentum: ca.Function  # (x, parameters) -> the total, in body axes
    implicit: ca.Function  # (x, u, d, parameters, w') -> x', and the unbalanced torque
    outside_torques: ca.Function  # (t, x, u, parameters) -> a column for each part
    feels_outside_torque: bool  # with the steering actuators idle, and no disturbance


class HubParameters(NamedTuple):
    """The hub's share of the plant's `parameters`."""

    inertia: Expr
    coupling: Expr
    frequencies: Expr
    damping: Expr
    orbit_rate: Expr

    @classmethod
    def of(cls, vehicle: Vehicle) -> HubParameters:
        modes = vehicle.modes
        return cls(
            vehicle.inertia, modes.coupling, modes.frequencies, modes.damping, vehicle.orbit_rate
        )

    def joined(self, of_parts: Sequence[Expr]) -> list[Expr]:
        """The pieces of the plant's `parameters`, in the released order. The first of the parts'
        is the steering actuators' axes."""
        axes, *others = of_parts
        modes = [self.coupling, self.frequencies, self.damping]
        return [self.inertia, axes, *modes, *others, self.orbit_rate]


@cache
def equations_of_motion(modes: int, parts: tuple[PartShape, ...], dampers: bool) -> Motion:
    """The dynamics of x = (q, w, the parts' states, n, n'), and the total momentum H in body axes.

    The first part with inputs is the steering actuators. Without `dampers` that join modes, C is
    diagonal, and its other entries among the parameters are not read.

    H = J w + B' n' + h, where h is the sum of the parts' momenta
    J w' + B' n'' = -w x H - h' + the parts' outside torques + d
    n'' + C n' + K n = -B w' + the parts' modal forces
    """
    t, q, w, d = ca.SX.sym("t"), ca.SX.sym("q", 4), ca.SX.sym("w", 3), ca.SX.sym("d", 3)
    n, n_rate = ca.SX.sym("n", modes), ca.SX.sym("n_rate", modes)
    shapes = HubParameters((3, 3), (modes, 3), (modes, 1), (modes, modes), (1, 1))
    numbers = HubParameters(*(ca.SX.sym("p", *shape) for shape in shapes))
    J, B, frequencies, C, orbit_rate = numbers
    C = C if dampers else ca.project(C, ca.Sparsity.diag(modes))
    around = ca.SX.sym("surroundings", surroundings.LAYOUT.size)
    summed = _summed(Hub(t, q, w, J, orbit_rate, surroundings.LAYOUT.unpack(around)), parts, modes)

    momentum = J @ w + B.T @ n_rate + summed.momentum
    torque = summed.reaction + summed.outside_torque + d - ca.cross(w, momentum)
    restoring = C @ n_rate + frequencies**2 * n - summed.modal_force
    hub, on_hub = J - B.T @ B, torque + B.T @ restoring

    def derivative(acceleration: Expr) -> Expr:
        turning = rotations.derivative(q, w - frame_rate(q, orbit_rate))
        bending = -restoring - B @ acceleration
        return ca.vertcat(turning, acceleration, *summed.derivatives, n_rate, bending)

    x, u = ca.vertcat(q, w, *summed.states, n, n_rate), ca.vcat(summed.inputs)
    p, a = ca.veccat(*numbers.joined(summed.parameters)), ca.SX.sym("acceleration", 3)
    if any(each.needs_environment for each in parts):
        p = ca.vertcat(p, around)
    solved = ca.densify(derivative(solve_definite(hub, ca.SX.eye(3)) @ on_hub))
    steering = summed.inputs[0]
    unforced = ca.substitute(summed.outside_torque, steering, ca.SX.zeros(steering.shape))
    names = ["t", "x", "u", "disturbance", "parameters"]
    return Motion(
        ca.Function("spacecraft", [t, x, u, d, p], [solved], names, ["xdot"]),
        ca.Function("momentum", [x, p], [momentum]),
        ca.Function("implicit", [x, u, d, p, a], _at_start(t, derivative(a), hub @ a - on_hub)),
        ca.Function("outside_torques", [t, x, u, p], [ca.densify(summed.outside_torques)]),
        feels_outside_torque=not unforced.is_zero(),
    )


class _Sum(NamedTuple):
    """The parts' symbols, in order, and their effects added up."""

    states: list[Expr]
    inputs: list[Expr]
    parameters: list[Expr]
    derivatives: list[Expr]
    momentum: Expr
    reaction: Expr
    outside_torque: Expr
    outside_torques: Expr  # a column for each part
    modal_force: Expr


def _summed(hub: Hub, parts: tuple[PartShape, ...], modes: int) -> _Sum:
    states, inputs, parameters, derivatives, effects = [], [], [], [], []
    for part in parts:
        own = part.symbols()
        effects.append(effect := checked_effect(part, hub, own, modes))
        states += [own[name] for name, _ in part.states]
        inputs += [own[name] for name, _ in part.inputs]
        parameters += [own[name] for name, _ in part.parameters]
        derivatives += [effect.derivatives[name] for name, _ in part.states]
    momentum = sum(each.momentum for each in effects)
    momentum_rate = ca.SX(3, 1)
    if states:
        momentum_rate = ca.jtimes(momentum, ca.vcat(states), ca.vcat(derivatives))
    return _Sum(
        states,
        inputs,
        parameters,
        derivatives,
        momentum=momentum,
        reaction=-momentum_rate,
        outside_torque=sum(each.outside_torque for each in effects),
        outside_torques=ca.hcat([each.outside_torque for each in effects]),
        modal_force=sum(each.modal_force for each in effects),
    )


def _at_start(time: Expr, *expressions: Expr) -> list[Expr]:
    return ca.substitute(list(expressions), [time], [ca.SX(0)])
