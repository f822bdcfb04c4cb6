"""The Kalman filter's update, on SX symbols."""

from __future__ import annotations

import casadi as ca

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.symbolic.algebra import solve_definite, symmetric


def updated(covariance: Expr, jacobian: Expr, noise: Expr, innovation: Expr) -> tuple[Expr, Expr]:
    """The correction and the covariance after a reading, in Joseph's form, which stays positive."""
    gain = solve_definite(
        symmetric(jacobian @ covariance @ jacobian.T + noise), jacobian @ covariance
    ).T
    shrunk = covariance - gain @ (jacobian @ covariance)
    return gain @ innovation, symmetric(shrunk - (shrunk @ jacobian.T - gain @ noise) @ gain.T)


def square(memory: Expr) -> Expr:
    """A covariance from its place in a filter's memory."""
    size = round(memory.size1() ** 0.5)
    return symmetric(ca.reshape(memory, size, size))


def diagonal(*variances: Expr) -> Array:
    return flat(ca.diag(ca.vertcat(*variances)))
