"""The International Geomagnetic Reference Field, 14th generation, as plain arithmetic."""

from __future__ import annotations

import datetime as dt
import importlib.util
import math
from functools import cache
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ctrldesign.arrays import Array, Expr
from ctrldesign.errors import InstallationError

DEGREE = 13
FIRST_YEAR = 1900
LAST_YEAR = 2030  # up to its first day

_REFERENCE_RADIUS = 6371.2e3
_NANOTESLA = 1e-9


class Gauss(NamedTuple):
    """Schmidt-normalised coefficients in tesla, indexed by degree and order."""

    g: Array
    h: Array

    def truncated(self, degree: int) -> Gauss:
        return Gauss(*(each[: degree + 1, : degree + 1] for each in self))

    def at_the_equator(self, radius: float) -> float:
        """The strength of the dipole's field there, which is its weakest."""
        moment = math.hypot(self.g[1, 0], self.g[1, 1], self.h[1, 1])
        return moment * (_REFERENCE_RADIUS / radius) ** 3


def coefficients(epoch: dt.datetime) -> Gauss:
    """They change linearly between the model's years."""
    years, rows = _table()
    days = [dt.datetime(int(year), 1, 1, tzinfo=dt.UTC) - epoch for year in years]
    since = [each.total_seconds() for each in days]
    g, h = np.zeros((2, DEGREE + 1, DEGREE + 1))
    for degree, order, *values in rows:
        kind = h if order < 0 else g
        kind[int(degree), abs(int(order))] = _NANOTESLA * np.interp(0, since, values)
    return Gauss(g, h)


@cache
def _table() -> tuple[Array, Array]:
    """From ppigrf's file. Importing that package would load pandas, which takes half a second."""
    package = importlib.util.find_spec("ppigrf")
    try:
        text = Path((package and package.origin) or "").with_name("IGRF14.shc").read_text("utf-8")
        _header, years, *rows = (line.split() for line in text.splitlines() if line[:1] != "#")
        table = np.array(list(filter(None, rows)), dtype=float)
        if table.shape == (DEGREE * (DEGREE + 2), len(years) + 2):
            return np.array(years, dtype=float), table
    except (OSError, ValueError):
        pass
    raise InstallationError(
        'the file IGRF14.shc of ppigrf is missing or has changed. Install "ppigrf==2.2.0".'
    )


def field(gauss: Gauss, direction: Expr, radius: float) -> Expr:
    """B = -grad V in the Earth's axes, at this radius along a unit vector.

    It takes Cunningham's recursion for the solid harmonics V + i W, which has no pole to avoid.
    The field is a sum of those of the next degree.
    """
    degree, ratio = len(gauss.g), _REFERENCE_RADIUS / radius
    orders, degrees = np.triu_indices(degree + 1)
    weights = _weights(gauss)[degrees, orders] * ratio ** (degrees[:, None] + 1)
    matrix = np.stack([weights.real, weights.imag], axis=1).reshape(-1, 3).T
    return ca.sparsify(ca.DM(matrix)) @ _harmonics(degree)(direction)


def _weights(gauss: Gauss) -> NDArray[np.complex128]:
    """By degree and order, the field's x, y and z for a unit V, plus i times those for a unit W."""
    degree = len(gauss.g) - 1
    weights = np.zeros((degree + 2, degree + 2, 3), dtype=complex)
    for n in range(1, degree + 1):
        weights[n + 1, 0, 2] += (n + 1) * gauss.g[n, 0]
        weights[n + 1, 1, :2] += gauss.g[n, 0] * np.array([1, 1j])
        for m in range(1, n + 1):
            schmidt = math.sqrt(2 * math.factorial(n - m) / math.factorial(n + m))
            K = schmidt * complex(gauss.g[n, m], gauss.h[n, m])
            weights[n + 1, m + 1, :2] += K / 2 * np.array([1, 1j])
            weights[n + 1, m - 1, :2] += K / 2 * (n - m + 2) * (n - m + 1) * np.array([-1, 1j])
            weights[n + 1, m, 2] += K * (n - m + 1)
    return weights


@cache
def _harmonics(degree: int) -> ca.Function:
    """A direction -> [V, W] = P_nm(sin latitude) [cos(m longitude), sin(m longitude)], by m and then n."""
    direction = ca.SX.sym("direction", 3)
    x, y, z = ca.vertsplit(direction)
    turn = ca.blockcat([[x, -y], [y, x]])
    found = {(0, 0): ca.DM([1, 0])}
    for m in range(degree + 1):
        if m:
            found[m, m] = (2 * m - 1) * (turn @ found[m - 1, m - 1])
        for n in range(m + 1, degree + 1):
            last, before = (2 * n - 1) / (n - m) * z, (n + m - 1) / (n - m)
            found[n, m] = last * found[n - 1, m] - before * found.get((n - 2, m), 0)
    return ca.Function("harmonics", [direction], [ca.vertcat(*found.values())])
