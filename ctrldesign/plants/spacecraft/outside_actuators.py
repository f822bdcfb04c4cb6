"""Magnetorquers and thrusters, as the design model knows them. They change the total momentum."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca

from ctrldesign.arrays import Array, Expr

NO_FIELD = 1e-24  # T^2: added to |B|^2, so that a reading of zero can be divided by


@dataclass(frozen=True)
class Rods:
    """`axes` has one unit column for each magnetorquer."""

    axes: Array
    max_dipole: Array

    def typical_torque(self, weakest_field: float) -> float:
        """What the weakest rod gives at right angles to the orbit's weakest field."""
        return float(self.max_dipole.min()) * weakest_field

    def torques(self, field: Expr) -> Expr:
        """m x B for a unit dipole of each, in columns, with the field in body axes."""
        return -ca.skew(field) @ ca.sparsify(ca.DM(self.axes))


@dataclass(frozen=True)
class ThrusterSet:
    """`torques` has a column for each thruster: what it gives while it fires."""

    torques: Array
    forces: Array
    min_on_time: Array

    def firing(self, shares: Expr, sample_time: float) -> Expr:
        """The shares of a sample for which they fire. A valve stays shut for less than its least."""
        least = (1 - 1e-9) * self.min_on_time / sample_time
        return ca.if_else(shares >= least, shares, 0)
