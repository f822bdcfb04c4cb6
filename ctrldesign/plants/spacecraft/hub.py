"""The hub and its modes: the equations of motion, which sum what the parts give."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.plants.spacecraft.part import Effect, Hub, Named
from ctrldesign.plants.spacecraft.vehicle import Vehicle, frame_rate
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.algebra import solve_definite

Shapes = tuple[tuple[str, tuple[int, ...]], ...]  # a name and a shape for each


class PartShape(NamedTuple):
    """All that the equations depend on. Vehicles whose parts have the same shapes share them."""

    effect: Callable[[Hub, Named], Effect]
    states: Shapes
    inputs: Shapes
    parameters: Shapes


class Motion(NamedTuple):
    dynamics: ca.Function
    momentum: ca.Function  # (x, parameters) -> the total, in body axes
    implicit: ca.Function  # (x, u, d, parameters, w') -> x', and the unbalanced torque
    feels_outside_torque: bool  # with no command and no disturbance


class HubParameters(NamedTuple):
    """They lead the plant's `parameters`, and the parts' follow."""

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


@cache
def equations_of_motion(modes: int, parts: tuple[PartShape, ...]) -> Motion:
    """The dynamics of x = (q, w, the parts' states, n, n'), and the total momentum H in body axes.

    H = J w + B' n' + the parts' momenta
    J w' + B' n'' = -w x H + the parts' torques + d
    n'' + C n' + K n = -B w' + the parts' modal forces
    """
    t, q, w, d = ca.SX.sym("t"), ca.SX.sym("q", 4), ca.SX.sym("w", 3), ca.SX.sym("d", 3)
    n, n_rate = ca.SX.sym("n", modes), ca.SX.sym("n_rate", modes)
    shapes = HubParameters((3, 3), (modes, 3), (modes, 1), (modes, modes), (1, 1))
    J, B, frequencies, C, orbit_rate = numbers = [ca.SX.sym("p", *shape) for shape in shapes]
    summed = _summed(Hub(t, q, w, J, orbit_rate), parts)

    momentum = J @ w + B.T @ n_rate + summed.momentum
    torque = summed.reaction + summed.outside_torque + d - ca.cross(w, momentum)
    restoring = C @ n_rate + frequencies**2 * n - summed.modal_force
    hub, on_hub = J - B.T @ B, torque + B.T @ restoring

    def derivative(acceleration: Expr) -> Expr:
        turning = rotations.derivative(q, w - frame_rate(q, orbit_rate))
        bending = -restoring - B @ acceleration
        return ca.vertcat(turning, acceleration, *summed.derivatives, n_rate, bending)

    x, u = ca.vertcat(q, w, *summed.states, n, n_rate), ca.vcat(summed.inputs)
    p, a = ca.veccat(*numbers, *summed.parameters), ca.SX.sym("acceleration", 3)
    solved = ca.densify(derivative(solve_definite(hub, ca.SX.eye(3)) @ on_hub))
    unforced = ca.substitute(ca.SX(summed.outside_torque), u, ca.SX.zeros(u.shape))
    names = ["t", "x", "u", "disturbance", "parameters"]
    return Motion(
        ca.Function("spacecraft", [t, x, u, d, p], [solved], names, ["xdot"]),
        ca.Function("momentum", [x, p], [momentum]),
        ca.Function("implicit", [x, u, d, p, a], _at_start(t, derivative(a), hub @ a - on_hub)),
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
    modal_force: Expr


def _summed(hub: Hub, parts: tuple[PartShape, ...]) -> _Sum:
    states, inputs, parameters, derivatives, effects = [], [], [], [], []
    for part in parts:
        shapes = part.states + part.inputs + part.parameters
        own = {name: ca.SX.sym(name, *shape) for name, shape in shapes}
        effects.append(effect := part.effect(hub, own))
        states += [own[name] for name, _ in part.states]
        inputs += [own[name] for name, _ in part.inputs]
        parameters += [own[name] for name, _ in part.parameters]
        derivatives += [effect.derivatives[name] + ca.SX(*shape) for name, shape in part.states]
    return _Sum(
        states,
        inputs,
        parameters,
        derivatives,
        momentum=sum(each.momentum for each in effects),
        reaction=sum(each.reaction for each in effects),
        outside_torque=sum(each.outside_torque for each in effects),
        modal_force=sum(each.modal_force for each in effects),
    )


def _at_start(time: Expr, *expressions: Expr) -> list[Expr]:
    return ca.substitute(list(expressions), [time], [ca.SX(0)])
