"""A spacecraft's numbers, and its equations of motion."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import eigh

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.plants.spacecraft.actuators import Actuators
from ctrldesign.plants.spacecraft.cones import Edge
from ctrldesign.structures.modes import Modes
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.algebra import solve_definite

ATTITUDE, RATE = slice(0, 4), slice(4, 7)  # in the state and in the measurement
RIGID = 6  # the attitude and the rate, as deviations


@dataclass(frozen=True)
class Vehicle:
    """`inertia` is the whole undeformed vehicle's. `orbit_rate` is zero without an orbit."""

    inertia: Array
    actuators: Actuators
    modes: Modes
    orbit_rate: float
    max_rate: Array
    boresight: Array | None = None  # the one body axis that must point, if the roll is free
    cones: tuple[Edge, ...] = ()

    @property
    def across(self) -> Array:
        """The projection on the turns that count as an error."""
        return np.eye(3) - (0 if self.boresight is None else np.outer(*[self.boresight] * 2))

    @property
    def hub_inertia(self) -> Array:
        return self.inertia - self.modes.inertia

    @property
    def hub_share(self) -> float:
        """The least share of the inertia, over all axes, that a sudden torque meets."""
        return float(eigh(self.hub_inertia, self.inertia, eigvals_only=True)[0])

    def free_frequencies(self) -> Array:
        """The frequencies at which the vehicle rings when its hub is free to turn."""
        coupling = self.modes.coupling
        mass = np.eye(len(self.modes)) - coupling @ np.linalg.solve(self.inertia, coupling.T)
        return np.sqrt(eigh(np.diag(self.modes.frequencies**2), mass, eigvals_only=True))

    def parameters(self) -> Array:
        """The `parameters` of `equations_of_motion`."""
        return np.concatenate([flat(part) for part in self.parameter_parts()])

    def parameter_parts(self) -> list[Expr]:
        modes = self.modes
        parts = [self.inertia, self.actuators.axes, modes.coupling, modes.frequencies]
        return [*parts, modes.damping, modes.patch_forces, self.orbit_rate]

    def stretched(self, transform: Array) -> Vehicle:
        """The vehicle with the inertia T J T'. The modes keep their share, so the hub's stays."""
        modes = replace(self.modes, coupling=self.modes.coupling @ transform.T)
        return replace(self, inertia=transform @ self.inertia @ transform.T, modes=modes)

    def retuned(self, frequency_scale: Array | float, damping_scale: Array | float) -> Vehicle:
        """The vehicle with factors on its modes' frequencies and damping ratios."""
        root = np.sqrt(np.ones(len(self.modes)) * frequency_scale * damping_scale)
        modes = replace(
            self.modes,
            frequencies=self.modes.frequencies * frequency_scale,
            damping=self.modes.damping * np.outer(root, root),
        )
        return replace(self, modes=modes)


def frame_rate(attitude: Expr, orbit_rate: Expr) -> Expr:
    """The reference frame's own rate, in body axes: it turns about its -y."""
    return -orbit_rate * rotations.matrix(attitude)[1, :].T


class Motion(NamedTuple):
    dynamics: ca.Function
    momentum: ca.Function
    implicit: ca.Function  # (x, u, d, parameters, w') -> the slope, and the unbalanced torque


@cache
def equations_of_motion(inputs: int, wheels: int, modes: int, patches: int = 0) -> Motion:
    """The dynamics of x = (q, w, h, n, n'), and the total momentum H in body axes.

    H = J w + B' n' + D h          J w' + B' n'' = -w x H + D u + d + gravity gradient
    h' = -u                        n'' + C n' + K n = -B w' + P' voltages
    """
    sizes = {"q": 4, "w": 3, "h": wheels, "n": modes, "n_rate": modes}
    q, w, h, n, n_rate = state = [ca.SX.sym(name, size) for name, size in sizes.items()]
    shapes = [(3, 3), (3, inputs), (modes, 3), (modes, 1), (modes, modes)]
    shapes += [(patches, modes), (1, 1)]
    J, D, B, frequencies, C, P, orbit_rate = numbers = [ca.SX.sym("p", *shape) for shape in shapes]
    t, u, d = ca.SX.sym("t"), ca.SX.sym("u", inputs), ca.SX.sym("d", 3)
    voltages = ca.SX.sym("voltages", patches)

    momentum = J @ w + B.T @ n_rate + D[:, :wheels] @ h
    nadir = rotations.matrix(q)[2, :].T
    torque = D @ u + d - ca.cross(w, momentum) + 3 * orbit_rate**2 * ca.cross(nadir, J @ nadir)
    restoring = C @ n_rate + frequencies**2 * n - P.T @ voltages
    hub, on_hub = J - B.T @ B, torque + B.T @ restoring

    def slope(acceleration: Expr) -> Expr:
        turning = rotations.derivative(q, w - frame_rate(q, orbit_rate))
        return ca.vertcat(
            turning, acceleration, -u[:wheels, 0], n_rate, -restoring - B @ acceleration
        )

    x, p, command = ca.vertcat(*state), ca.veccat(*numbers), ca.vertcat(u, voltages)
    names, a = ["t", "x", "u", "disturbance", "parameters"], ca.SX.sym("acceleration", 3)
    solved = slope(solve_definite(hub, ca.SX.eye(3)) @ on_hub)
    return Motion(
        ca.Function("spacecraft", [t, x, command, d, p], [solved], names, ["xdot"]),
        ca.Function("momentum", [x, p], [momentum]),
        ca.Function("implicit", [x, command, d, p, a], [slope(a), hub @ a - on_hub]),
    )
