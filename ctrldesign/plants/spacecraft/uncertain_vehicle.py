"""A vehicle whose moments, frequencies and damping ratios are off, by numbers or by symbols."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np
import scipy
from scipy.linalg import eigh

from ctrldesign.arrays import Array, Expr
from ctrldesign.errors import SpecError
from ctrldesign.plants.spacecraft.vehicle import Vehicle


def names(vehicle: Vehicle) -> dict[str, Sequence[str]]:
    wheels = [f"wheel {i + 1}" for i in range(len(vehicle.actuators.max_momentum))]
    return {
        "inertia": [f"inertia about {axis}" for axis in "xyz"],
        "frequencies": [f"frequency of {name}" for name in vehicle.modes.names],
        "damping": [f"damping of {name}" for name in vehicle.modes.names],
        "gain": [f"gain of {name}" for name in wheels or [f"torquer {axis}" for axis in "xyz"]],
    }


def perturbed(vehicle: Vehicle, factors: Mapping[str, Expr]) -> Vehicle:
    """Its arrays are CasADi's, of the factors' own type."""
    inertia, modes = ca.DM(vehicle.inertia), vehicle.modes
    if "inertia" in factors:
        moments, axes = _principal(vehicle.inertia)
        inertia = inertia + axes @ ca.diag((factors["inertia"] - 1) * moments) @ axes.T
    frequency, ratio = (
        factors.get(key, ca.DM.ones(len(modes))) for key in ("frequencies", "damping")
    )
    own = np.diag(modes.damping)
    between = modes.damping - np.diag(own)
    between[abs(between) < 1e-9 * np.sqrt(np.outer(own, own))] = 0
    # Only a damper that joins two modes takes a root, which is not rational.
    root = ca.diag(ca.sqrt(ca.fabs(frequency * ratio)))
    damping = ca.diag(frequency * (ratio * own)) + root @ ca.sparsify(ca.DM(between)) @ root
    modes = replace(modes, frequencies=frequency * modes.frequencies, damping=ca.densify(damping))
    return replace(vehicle, inertia=inertia, modes=modes)


def require_a_hub(vehicle: Vehicle, spread: float) -> None:
    """The lightest plant of the range has every moment at its least."""
    if spread >= (most := float(eigh(vehicle.hub_inertia, vehicle.inertia)[0][0])) - 1e-9:
        raise SpecError(
            f"the modes hold {100 * (1 - most):.3g} % of the inertia about one axis, so this range "
            "holds a hub whose inertia is not positive definite, which no vehicle has. "
            f"Give less than {100 * most:.3g} %.",
            "inertia",
        )


def _principal(inertia: Array) -> tuple[Array, Array]:
    """Moments and axes, in the order of the body axes that they lie nearest."""
    moments, axes = np.linalg.eigh(inertia)
    order = scipy.optimize.linear_sum_assignment(-abs(axes))[1]
    return moments[order], axes[:, order]
