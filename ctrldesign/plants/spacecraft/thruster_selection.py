"""Which thrusters to fire for a torque, for the least propellant.

That is a linear programme whose answer depends only on the torque's direction. It is the three
thrusters at the corners of that face of their torques' convex hull at which the torque points.
"""

from __future__ import annotations

import casadi as ca
import numpy as np
import scipy

from ctrldesign.arrays import Array, Expr
from ctrldesign.plants.spacecraft.outside_actuators import ThrusterSet

_MISS = 1e-3  # of the weakest thruster's arm: a torque that is left out costs as if it had this one
_FLAT = 1e-12


def shares_for(thrusters: ThrusterSet, torque: Expr) -> Expr:
    """The share of the time for which each fires, whatever their limits. SX only."""
    count = len(thrusters.forces)
    shares, best = ca.SX(count, 1), -ca.inf
    for corners, inverse in _faces(thrusters):
        impulses = ca.sparsify(ca.DM(inverse)) @ torque
        # Only on the right face is none of the three negative.
        least = ca.mmin(impulses / np.linalg.norm(inverse, axis=1))
        own = ca.SX(count, 1)
        for place, corner in enumerate(corners):
            if corner < count:
                own[corner] = ca.fmax(impulses[place], 0) / thrusters.forces[corner]
        shares, best = ca.if_else(least > best, own, shares), ca.fmax(best, least)
    return shares


def _faces(thrusters: ThrusterSet) -> list[tuple[list[int], Array]]:
    """Six further, very costly thrusters stand for the torque that the real ones cannot give."""
    arms = thrusters.torques / thrusters.forces
    weakest = np.linalg.norm(arms, axis=0).min()
    points = np.hstack([arms, _MISS * weakest * np.eye(3), -_MISS * weakest * np.eye(3)])
    found: list[tuple[list[int], Array]] = []
    for corners in sorted(map(sorted, scipy.spatial.ConvexHull(points.T).simplices.tolist())):
        columns = points[:, corners]
        if abs(np.linalg.det(columns / np.linalg.norm(columns, axis=0))) > _FLAT:
            found.append((corners, np.linalg.inv(columns)))
    return found
