"""The generalised plant of H-infinity synthesis: reading it, and closing its loop."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError, under
from ctrldesign.spec.systems import state_space
from ctrldesign.synthesis.realisation import System


@dataclass(frozen=True)
class Generalised:
    """x' = A x + B1 w + B2 u, z = C1 x + D11 w + D12 u, y = C2 x + D21 w + D22 u."""

    a: Array
    b1: Array
    b2: Array
    c1: Array
    c2: Array
    d11: Array
    d12: Array
    d21: Array
    d22: Array

    @staticmethod
    def split(system: System, measurements: int, controls: int) -> Generalised:
        a, b, c, d = system
        w, u = slice(-controls), slice(-controls, None)
        z, y = slice(-measurements), slice(-measurements, None)
        return Generalised(a, b[:, w], b[:, u], c[z], c[y], d[z, w], d[z, u], d[y, w], d[y, u])

    @property
    def system(self) -> System:
        through = np.block([[self.d11, self.d12], [self.d21, self.d22]])
        return System(self.a, np.hstack([self.b1, self.b2]), np.vstack([self.c1, self.c2]), through)

    @property
    def dual(self) -> Generalised:
        """The transposed plant, in which estimation and control change places."""
        return Generalised.split(
            System(*(self.system[i].T for i in (0, 2, 1, 3))), *self.d22.T.shape
        )

    def realised_as(self, system: System) -> Generalised:
        return Generalised.split(system, *self.d22.shape)

    def per(self, gamma: float) -> Generalised:
        """The plant whose loops have norms smaller by the factor `gamma`."""
        root = np.sqrt(gamma)
        return replace(
            self,
            b1=self.b1 / root,
            c1=self.c1 / root,
            d11=self.d11 / gamma,
            d12=self.d12 / root,
            d21=self.d21 / root,
        )

    def closed_by(self, controller: System) -> System:
        """The loop from w to z with u = K y."""
        a, b, c, d = fed_back(controller, self.d22)
        into, out = np.vstack([self.b2 @ d, b]), np.hstack([d @ self.c2, c])
        return System(
            np.block([[self.a + self.b2 @ d @ self.c2, self.b2 @ c], [b @ self.c2, a]]),
            np.vstack([self.b1, np.zeros((len(a), self.b1.shape[1]))]) + into @ self.d21,
            np.hstack([self.c1, np.zeros((len(self.c1), len(a)))]) + self.d12 @ out,
            self.d11 + self.d12 @ d @ self.d21,
        )


def fed_back(controller: System, gain: Array) -> System:
    """From v to u, where u = K (v + gain u)."""
    a, b, c, d = controller
    loop = np.eye(len(d)) - d @ gain
    c, d = np.linalg.solve(loop, c), np.linalg.solve(loop, d)
    return System(a + b @ gain @ c, b + b @ gain @ d, c, d)


def read(model: Any, measurements: int, controls: int) -> tuple[Generalised, list[str], list[str]]:
    """A python-control system as a generalised plant, with the names of its y and its u."""
    require_system(model, "P")
    for key, count, total, kind, rest in (
        ("nmeas", measurements, model.noutputs, "outputs", "performance output z"),
        ("ncon", controls, model.ninputs, "inputs", "disturbance w"),
    ):
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
            raise SpecError(f"expected a whole number of 1 or more, not {count!r}.", key)
        if count >= total:
            raise SpecError(
                f"{count} of the plant's {total} {kind} leaves no {rest}, so there is no norm to "
                "minimise. P maps [w, u] to [z, y]: control.augw builds one from a plant and weights.",
                key,
            )
    system = realisation(model, "P")
    return (
        Generalised.split(system, measurements, controls),
        model.output_labels[-measurements:],
        model.input_labels[-controls:],
    )


def require_system(model: Any, key: str) -> None:
    import control

    if not isinstance(model, control.StateSpace | control.TransferFunction):
        raise SpecError(
            f"expected a control.StateSpace or TransferFunction, not {type(model).__name__}. "
            "Build one with control.ss(A, B, C, D).",
            key,
        )


def realisation(model: Any, key: str) -> System:
    import control

    with under(key):
        realised = state_space(model)
    system = System(*(np.array(part, dtype=float) for part in control.ssdata(realised)))
    if not realised.nstates:  # one idle state spares every later step a special case
        outputs, inputs = system.d.shape
        system = System(
            np.zeros((1, 1)) if model.isdtime(strict=True) else -np.eye(1),
            np.zeros((1, inputs)),
            np.zeros((outputs, 1)),
            system.d,
        )
    return system
