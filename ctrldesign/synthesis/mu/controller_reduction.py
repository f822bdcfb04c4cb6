"""Controllers of lower order, from the lowest up. The caller judges their loops."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from ctrldesign.errors import SpecError
from ctrldesign.synthesis.hinf.generalised_plant import Generalised
from ctrldesign.synthesis.realisation import System, balancing, equilibrated, square_root
from ctrldesign.synthesis.reduction import reduced


def by_own_gramians(controller: System) -> Iterator[System]:
    """By balanced truncation, which keeps every pole that is not stable."""
    for order in range(1, len(controller.a)):
        try:
            found = reduced(*controller[:3], order, "balanced")
        except (SpecError, np.linalg.LinAlgError):
            continue
        yield controller.transformed(found.projection, found.lift)


def by_loop_gramians(plant: Generalised, controller: System) -> Iterator[System]:
    """By closed-loop balancing, which ranks the states by their effect from w to z.

    The last states are left out, or else held at rest, which suits fast ones.
    """
    controller, own = equilibrated(controller), slice(len(plant.a), None)
    a, b, c, _ = plant.realised_as(equilibrated(plant.system)).closed_by(controller)
    reach, sight = solve_continuous_lyapunov(a, -b @ b.T), solve_continuous_lyapunov(a.T, -c.T @ c)
    projection, lift, _ = balancing(square_root(reach[own, own]), square_root(sight[own, own]))
    balanced = controller.transformed(projection, lift)
    for order in range(1, len(projection)):
        yield controller.transformed(projection[:order], lift[:, :order])
        with suppress(np.linalg.LinAlgError):
            yield _residualised(balanced, order)


def _residualised(system: System, order: int) -> System:
    """With the derivatives of the states after the first `order` set to zero."""
    (a, b, c, d), kept, rest = system, slice(order), slice(order, None)
    of_states = -np.linalg.solve(a[rest, rest], a[rest, kept])
    of_inputs = -np.linalg.solve(a[rest, rest], b[rest])
    return System(
        a[kept, kept] + a[kept, rest] @ of_states,
        b[kept] + a[kept, rest] @ of_inputs,
        c[:, kept] + c[:, rest] @ of_states,
        d + c[:, rest] @ of_inputs,
    )
