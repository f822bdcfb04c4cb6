"""The rate and momentum limits and the cones, as the slack that a plan has left of each."""

from __future__ import annotations

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ctrldesign.arrays import Array
from ctrldesign.guidance.planner import STATE_SHARE
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE
from ctrldesign.symbolic.calls import over_rows

_NODES = 120
_NEAR = 0.5  # a limit with more slack than this is left out of a step, and checked after it
_ROUNDING = 1e-4
_SPARE = 0.3  # of a margin is kept beyond what a detuned vehicle takes of it


class PathLimits:
    """Slack is a share of a limit, or about the angle from a cone.

    `fastest` holds the states of the rigid optimum. What that needs at its ends, or takes to come back
    from a start beyond a limit, is allowed.
    """

    def __init__(self, model: SpacecraftPlant, fastest: Array, cone_margin: float) -> None:
        state = ca.SX.sym("x", len(model.states))
        most = model.state_limits[1]
        cones = model.vehicle.cones
        shares = [state[i] / most[i] for i in np.flatnonzero(np.isfinite(most))]
        slack = [1 + sign * share for share in shares for sign in (-1, 1)]
        slack += [each.slack(state[ATTITUDE]) for each in cones]
        # One entry that never binds, so that a vehicle with no limits is no special case.
        whole, nudge = ca.vertcat(ca.SX(1), *slack), ca.SX.sym("nudge", len(model.deviations))
        jacobian = ca.jacobian(ca.substitute(whole, state, model.displaced(state, nudge)), nudge)
        both = ca.horzcat(whole, ca.substitute(jacobian, nudge, ca.DM.zeros(nudge.shape)))
        self._slack = ca.Function("slack", [state], [ca.densify(both.T)])
        self._shape = both.shape
        margins = np.r_[0, [1 - STATE_SHARE] * 2 * len(shares), [cone_margin] * len(cones)]
        had = self._along(fastest)[..., 0]
        outside = np.logical_and.accumulate(had < -_ROUNDING)
        ends = np.minimum(np.where(outside[0], np.inf, had[0]), had[-1])
        # Smooth commands come back later than the optimum's do.
        late = np.arange(len(had))[:, None] < outside[0] * (
            2 * outside.sum(axis=0) + 0.1 * len(had)
        )
        self._wanted = np.where(late, had.min(axis=0), np.minimum(margins, ends))

    def are_kept(self, states: Array, strays: Array) -> bool:
        """Also by a vehicle whose states are off the plan's by up to `strays`."""
        found, wanted = self._along(states), self._wanted_at(np.arange(len(states)))
        least = np.where(wanted > 0, _lost(found, strays), wanted)
        return bool((found[..., 0] >= least - _ROUNDING).all())

    def linearised(self, states: Array, strays: Array, sensitivities: Array) -> tuple[Array, Array]:
        """The Jacobians and the values of the slack beyond the margins, where there is little."""
        nodes = np.unique(np.linspace(1, len(states) - 1, _NODES).astype(int))
        found = self._along(states[nodes])
        wanted = self._wanted_at(nodes)
        needed = np.maximum(wanted, _lost(found, strays[nodes]) + _SPARE * wanted)
        slack = found[..., 0] - np.where(wanted > 0, needed, wanted)
        jacobians = found[..., 1:] @ sensitivities[nodes, : self._shape[1] - 1]
        return jacobians[slack < _NEAR], slack[slack < _NEAR]

    def _wanted_at(self, samples: NDArray[np.intp]) -> Array:
        return self._wanted[np.minimum(samples, len(self._wanted) - 1)]

    def _along(self, states: Array) -> Array:
        leading = states[:, : self._slack.size1_in(0)]
        return over_rows(self._slack, leading).reshape(-1, *self._shape)


def _lost(found: Array, strays: Array) -> Array:
    """The most slack that such errors in the states can take, to first order."""
    return np.einsum("kij,kj->ki", abs(found[..., 1:]), strays)
