"""The free vehicle's modes as complex oscillators, c' = s c + g . a, driven by the rigid body.

With the mean rate v = w + inv(J) B' n', the vehicle turns as a rigid one would, and its modes obey
(I - B inv(J) B') n'' + C n' + K n = -B v'. The hub's attitude is the mean one less inv(J) B' n.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ctrldesign.arrays import Array, Expr
from ctrldesign.plants.spacecraft.vehicle import Vehicle

_DETUNING = 0.1  # a sensitivity is held as the change that this much frequency error would make


@dataclass(frozen=True, eq=False)
class Oscillator:
    """Scaled so that |c| is the amplitude, in rad, with which the mode rocks the hub."""

    name: str
    pole: complex
    drive: NDArray[np.complex128]  # g, on the mean angular acceleration
    reading: NDArray[np.complex128]  # c = reading @ (n, n')

    def kick(self, accelerations: Array) -> float:
        """The amplitude left by a step in every actuator; one column of acceleration for each."""
        return float(abs(self.drive @ accelerations).sum() / abs(self.pole))

    @property
    def numbers(self) -> Array:
        """The pole, and -g / s, at which a steady acceleration holds c: real and imaginary rows."""
        row = np.append(self.pole, -self.drive / self.pole)
        return np.vstack([row.real, row.imag])

    def step(self, state: Expr, acceleration: Expr, span: Expr) -> Expr:
        return oscillator_step(ca.DM(self.numbers), state, acceleration, span)


def oscillator_step(numbers: Expr, state: Expr, acceleration: Expr, span: Expr) -> Expr:
    """(Re c, Im c) after `span`, exactly. Two more entries, if given, follow dc / d(log s)."""
    detuning = ca.SX.sym("detuning")
    real, imaginary = ca.vertsplit((1 + detuning) * numbers[:, 0])
    settled = numbers[:, 1:] @ acceleration / (1 + detuning)
    cosine, sine = ca.cos(imaginary * span), ca.sin(imaginary * span)
    turn = ca.exp(real * span) * ca.blockcat([[cosine, -sine], [sine, cosine]])
    after = settled + turn @ (state[:2] - settled)
    if state.size1() == 4:
        sensitivity = _DETUNING * ca.jacobian(after, detuning)
        after = ca.vertcat(after, sensitivity + turn @ state[2:])
    return ca.substitute(after, detuning, 0)


def oscillators(vehicle: Vehicle) -> list[Oscillator]:
    """Every mode that rings and that the hub feels, slowest first."""
    modes = vehicle.modes
    count = len(modes)
    rocking = np.linalg.solve(vehicle.inertia, modes.coupling.T)
    forces = np.hstack([np.diag(modes.frequencies**2), modes.damping, modes.coupling])
    lower = -np.linalg.solve(np.eye(count) - modes.coupling @ rocking, forces)
    poles, shapes = np.linalg.eig(np.vstack([np.eye(count, 2 * count, count), lower[:, :-3]]))
    readings = np.linalg.inv(shapes)
    found = []
    for index in np.argsort(poles.imag):
        shape = shapes[:count, index]
        felt = 2 * np.linalg.norm(rocking @ shape)
        if poles[index].imag > 0 and felt > 1e-9 * abs(rocking).max() * np.linalg.norm(shape):
            reading = felt * readings[index]
            name = modes.names[int(abs(shape).argmax())]
            found.append(Oscillator(name, poles[index], reading[count:] @ lower[:, -3:], reading))
    return found
