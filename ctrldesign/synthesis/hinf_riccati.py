"""The central H-infinity controller of a regular plant, from two Riccati equations."""

from __future__ import annotations

import numpy as np

from ctrldesign.synthesis.hinf_plant import Generalised
from ctrldesign.synthesis.realisation import System, equilibrated


def central_controller(plant: Generalised, gamma: float) -> System | None:
    """Glover and Doyle's controller for a norm below `gamma`. The caller must check its loop."""
    from slycot import sb10fd
    from slycot.exceptions import SlycotArithmeticError

    a, b, c, d = equilibrated(plant.per(gamma).system)
    measurements, controls = plant.d22.shape
    try:
        solution = sb10fd(
            len(a), b.shape[1], len(c), controls, measurements, 1.0, a, b, c, d, 1e-14
        )
    except SlycotArithmeticError:
        return None
    return System(*solution[:4]) if all(np.isfinite(m).all() for m in solution[:4]) else None
