"""The smallest perturbation that can be found to make I - M Delta singular on the imaginary axis."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.linalg import eig

from ctrldesign.arrays import Array, Matrix
from ctrldesign.synthesis import unit_box
from ctrldesign.synthesis.mu.structure import Structure, at, closed
from ctrldesign.synthesis.realisation import System

_ALL_CORNERS = 5  # real blocks: with more, the corners are chosen
_POLES = 24  # the most sensitive ones, each of which points to a corner
_RAYS = 16  # random corners beside those
_SINGULAR = 1e-9
_ITERATIONS = 60


class Worst(NamedTuple):
    """`delta` has the norm 1 / `mu`."""

    mu: float
    frequency: float
    delta: Matrix | None


NONE = Worst(0.0, 0.0, None)


def better(one: Worst, other: Worst) -> Worst:
    return other if other.mu > one.mu else one


def growth(system: System, values: Array) -> complex:
    """The least stable pole, with these real values on the channels."""
    try:
        poles = np.linalg.eigvals(closed(system, values))
    except np.linalg.LinAlgError:
        return complex(np.inf, np.inf)
    return complex(max(poles, key=np.real))


def along(system: System, structure: Structure, direction: Array, sizes: Array) -> Worst:
    """From where a ray of real values, tried at these rising sizes, first makes the loop unstable."""
    ray, low = (direction / (abs(direction).max() or 1))[structure.owner], 0.0
    for high in sizes:
        if growth(system, high * ray).real >= 0:
            for _ in range(40):
                middle = (low + high) / 2
                low, high = (
                    (low, middle) if growth(system, middle * ray).real >= 0 else (middle, high)
                )
            pole = growth(system, high * ray)
            through_infinity = pole.real > 1e-3 * max(
                abs(pole), abs(np.linalg.eigvals(system.a)).max()
            )
            frequency = np.inf if through_infinity else abs(pole.imag)
            return refined(system, structure, np.diag(ray).astype(complex), frequency, 1 / high)
        low = high
    return NONE


def by_pushing_poles(system: System, structure: Structure, least: float, most: float) -> Worst:
    """Real blocks alone, with sizes in this range, towards corners of their box."""
    best = NONE
    for direction in _directions(system, structure):
        reach = min(1 / best.mu, most) * 1.3 if best.mu else most
        sizes = np.geomspace(least, max(reach, least), 8 if best.mu else 40)
        best = better(
            best,
            along(system, structure, direction, sizes[sizes > reach / 4] if best.mu else sizes),
        )
    return best


def _directions(system: System, structure: Structure) -> Iterator[Array]:
    count, real = int(structure.real.sum()), np.eye(len(structure.real))[structure.real]
    if count <= _ALL_CORNERS:
        yield from unit_box.corners(count) @ real
    else:
        poles, left, right = eig(system.a, left=True)
        derivatives = (
            (left.conj().T @ system.b)
            * (system.c @ right).T
            / np.sum(left.conj() * right, axis=0)[:, None]
        )
        derivatives = np.nan_to_num(derivatives.real) @ (
            structure.owner[:, None] == np.flatnonzero(structure.real)
        )
        urgency = abs(derivatives).sum(axis=1) / abs(poles.real) * (poles.imag >= 0)
        signs = np.sign(derivatives[np.argsort(-urgency)[:_POLES]])
        randomly = unit_box.random_corners(count, _RAYS, np.random.default_rng(0))
        yield from np.array(list(dict.fromkeys(map(tuple, np.vstack([signs, randomly]))))) @ real
    yield from np.vstack([real, -real]) if count > 1 else ()


def aligned(structure: Structure, into: Matrix, out: Matrix) -> Matrix:
    """The perturbation of norm 1 that comes nearest to taking `out` to `into`."""
    delta = np.zeros((structure.size,) * 2, dtype=complex)
    for block, place in zip(structure.blocks, structure.places, strict=True):
        w, z = into[place], out[place]
        if block.kind == "full":
            delta[place, place] = np.outer(w, z.conj()) / (
                np.linalg.norm(w) * np.linalg.norm(z) + 1e-300
            )
            continue
        ratio = np.vdot(z, w) / (np.vdot(z, z).real + 1e-300)
        value = np.clip(ratio.real, -1, 1) if block.kind == "real" else np.exp(1j * np.angle(ratio))
        delta[place, place] = value * np.eye(block.size)
    return delta


def refined(
    system: System,
    structure: Structure,
    delta: Matrix,
    frequency: float,
    near: complex | None = None,
) -> Worst:
    """Raises a real eigenvalue of M Delta, over the frequency and over each Delta of norm 1."""
    search = _Search(system, structure, delta, frequency, near)
    first = search.settled(search.start)
    with np.errstate(all="ignore"):
        try:
            return better(first, search.settled(search.optimum()))
        except np.linalg.LinAlgError:
            return first


class _Search:
    """The unknowns are each real value, each phase, the two vectors of each full block, and log(w)."""

    def __init__(
        self,
        system: System,
        structure: Structure,
        delta: Matrix,
        frequency: float,
        near: complex | None,
    ) -> None:
        self._system, self._structure, self._frequency = system, structure, frequency
        parts, self._bounds = list[Any](), list[tuple[float | None, float | None]]()
        for block, place in zip(structure.blocks, structure.places, strict=True):
            first = delta[place.start, place.start]
            if block.kind == "full":
                left, _, right = np.linalg.svd(delta[place, place])
                parts.append(np.append(left[:, 0], right[0].conj()).view(float))
            else:
                parts.append([first.real if block.kind == "real" else np.angle(first)])
            self._bounds += [(-1.0, 1.0) if block.kind == "real" else (None, None)] * len(parts[-1])
        self._edges, self._moves = np.cumsum([len(each) for each in parts]), 0 < frequency < np.inf
        self._bounds.append((-3.0, 3.0) if self._moves else (0.0, 0.0))
        self.start, self._last = (
            np.append(np.concatenate(parts), 0.0),
            (b"", 0j, np.zeros(0, complex)),
        )
        if near is None:
            values = np.linalg.eigvals(at(system, frequency) @ self._delta(self.start)[0])
            near = max(values, key=lambda each: each.real - abs(each.imag) * structure.real.any())
        self._near, self._size = complex(near), abs(near) or 1.0

    def _delta(self, x: Array) -> tuple[Matrix, list[Array]]:
        delta = np.zeros((self._structure.size,) * 2, dtype=complex)
        parts = np.split(x, self._edges)
        for block, place, own in zip(
            self._structure.blocks, self._structure.places, parts, strict=False
        ):
            if block.kind == "full":
                u, v = np.split(own.copy().view(complex), 2)
                delta[place, place] = np.outer(u / np.linalg.norm(u), v.conj() / np.linalg.norm(v))
            else:
                delta[place, place] = np.eye(block.size) * (
                    own[0] if block.kind == "real" else np.exp(1j * own[0])
                )
        return delta, parts

    def _eigenvalue(self, x: Array) -> tuple[complex, Matrix]:
        """The one that is followed, and its derivatives, over the first one's size."""
        if x.tobytes() != self._last[0]:
            a, b, c, d = self._system
            frequency = self._frequency * np.exp(x[-1])
            delta, parts = self._delta(x)
            matrix, rate = d.astype(complex), 0 * d
            if frequency < np.inf:
                inverse = np.linalg.inv(1j * frequency * np.eye(len(a)) - a)
                matrix, rate = c @ inverse @ b + d, -1j * frequency * (c @ inverse) @ (inverse @ b)
            values, left, right = eig(matrix @ delta, left=True)
            index = int(abs(values - self._near).argmin())
            z, y = right[:, index], left[:, index].conj()
            y, derivatives = y / (y @ z), []
            row = y @ matrix
            for block, place, own in zip(
                self._structure.blocks, self._structure.places, parts, strict=False
            ):
                whole = row[place] @ delta[place, place] @ z[place]
                if block.kind == "full":
                    u, v = np.split(own.copy().view(complex), 2)
                    lengths = np.linalg.norm(u) * np.linalg.norm(v)
                    of_u = row[place] * np.vdot(v, z[place]) / lengths
                    of_v = (row[place] @ u) * z[place] / lengths
                    for derivative, vector, sign in [(of_u, u, 1j), (of_v, v, -1j)]:
                        shrinking = whole * vector.view(float) / np.vdot(vector, vector).real
                        derivatives.append(
                            np.column_stack([derivative, sign * derivative]).ravel() - shrinking
                        )
                else:
                    derivatives.append(
                        [row[place] @ z[place] if block.kind == "real" else 1j * whole]
                    )
            found = np.append(np.concatenate(derivatives), y @ rate @ delta @ z)
            self._last = x.tobytes(), values[index] / self._size, np.nan_to_num(found) / self._size
        return self._last[1:]

    def optimum(self) -> Array:
        def follow(x: Array) -> None:
            self._near = self._eigenvalue(x)[0] * self._size

        on_the_axis = {
            "type": "eq",
            "fun": lambda x: self._eigenvalue(x)[0].imag,
            "jac": lambda x: self._eigenvalue(x)[1].imag,
        }
        always_real = self._structure.is_real and not self._moves
        return scipy.optimize.minimize(
            lambda x: (-self._eigenvalue(x)[0].real, -self._eigenvalue(x)[1].real),
            self.start,
            jac=True,
            method="SLSQP",
            bounds=self._bounds,
            constraints=[] if always_real else [on_the_axis],
            callback=follow,
            options={"maxiter": _ITERATIONS, "ftol": 1e-9},
        ).x

    def settled(self, x: Array) -> Worst:
        """Newton's steps make the eigenvalue real, and the result counts only if it then is."""
        for _ in range(12):
            if not np.isfinite(x).all():
                break
            value, derivatives = self._eigenvalue(x)
            if abs(value.imag) <= _SINGULAR * abs(value):
                delta = self._delta(x)[0] / (value.real * self._size or np.nan)
                if np.isfinite(delta).all():
                    return Worst(
                        1 / float(np.linalg.norm(delta, 2)), self._frequency * np.exp(x[-1]), delta
                    )
            x = x - np.clip(
                value.imag * derivatives.imag / (derivatives.imag @ derivatives.imag + 1e-300),
                -0.3,
                0.3,
            )
        return NONE
