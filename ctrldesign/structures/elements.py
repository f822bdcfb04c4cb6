"""Finite elements for one motion of one appendage: cubic Hermite in bending, linear in twist."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike
from scipy.linalg import eigh

from ctrldesign.arrays import Array
from ctrldesign.structures.appendage import Appendage, Patch
from ctrldesign.structures.section import Motion

# One column for each shape function, in rising powers of the position within the element.
_HERMITE = np.array([[1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1]], float).T
_LINEAR = np.array([[1, -1], [0, 1]], float).T
_GAUSS = np.polynomial.legendre.leggauss(4)  # exact for the product of two cubics


class MassLine:
    """An appendage as point masses along its axis, at the points of an exact quadrature.

    The edges of patches split the quadrature and not the mesh, so that they leave no slivers.
    """

    def __init__(self, appendage: Appendage) -> None:
        self.appendage, self.axes, self.joints = appendage, appendage.axes(), appendage.joints()
        self.first_nodes = np.cumsum([0, *appendage.element_counts()])
        self.nodes = np.interp(np.arange(self.first_nodes[-1] + 1), self.first_nodes, self.joints)
        edges = [edge for patch in appendage.patches for edge in (patch.start, patch.end)]
        breaks = np.union1d(self.nodes, np.minimum(edges, self.length))
        halves = np.diff(breaks)[:, None] / 2
        # The last point is the tip, which has no length.
        self.stations = np.append(breaks[:-1, None] + halves * (1 + _GAUSS[0]), self.length)
        self.lengths = np.append(halves * _GAUSS[1], 0.0)
        sections = [each.properties() for each in appendage.pieces()]
        self.sections = [sections[i] for i in np.searchsorted(self.joints[1:-1], self.stations)]
        self.masses = self.lengths * [each.mass for each in self.sections]
        for patch in appendage.patches:
            self.masses += patch.mass_per_length * self.covered_by(patch)
        self.masses[-1] = appendage.tip_mass
        self.rotary = self.lengths[:, None] * [each.rotary for each in self.sections]
        self.rotary[-1] = appendage.tip_inertia or 0.0
        self.points = appendage.root + np.outer(self.stations, self.axes[0])

    @property
    def length(self) -> float:
        return float(self.joints[-1])

    @property
    def inertia(self) -> Array:
        """Undeformed, about the hub's centre."""
        own = self.axes.T @ np.diag(self.rotary.sum(axis=0)) @ self.axes
        return own + point_inertia(self.masses, self.points)

    def covered_by(self, patch: Patch) -> Array:
        """The length of the patch that belongs to each point."""
        return self.lengths * ((patch.start < self.stations) & (self.stations < patch.end))


def point_inertia(masses: Array, points: Array) -> Array:
    second_moment = points.T @ (masses[:, None] * points)
    return np.trace(second_moment) * np.eye(3) - second_moment


class Field:
    """A deflection, or a twist, relative to the hub: M v'' + C v' + K v = -coupling w'.

    A positive slope, or twist, is a turn about `turn_axis`.
    """

    def __init__(self, line: MassLine, motion: Motion, number: int) -> None:
        self.line, self.motion, self.number = line, motion, number
        self.twists = motion == "torsion"
        along, normal, across = line.axes
        self.move_axis = {"bending": normal, "edgewise": across, "torsion": 0 * along}[motion]
        self.turn_axis = along if self.twists else np.cross(along, self.move_axis)
        pieces = line.appendage.pieces() if motion == "bending" else []
        self._hinges = {
            int(node): piece.hinge
            for node, piece in zip(line.first_nodes, pieces, strict=False)
            if piece.hinge
        }
        # Coordinates are numbered from the root's, which are fixed; a hinge adds a second slope.
        self._per_node = 1 if self.twists else 2
        count, outer, connections = self._per_node, list(range(self._per_node)), []
        self._hinge_pairs = []
        for element in range(len(line.nodes) - 1):
            inner = outer.copy()
            if element in self._hinges:
                self._hinge_pairs.append((outer[1], count))
                inner[1], count = count, count + 1
            outer, count = list(range(count, count + self._per_node)), count + self._per_node
            connections.append(inner + outer)
        self._connections, self.size = np.array(connections), count - self._per_node

    def at(self, stations: ArrayLike, derivative: int = 0, inboard: bool = False) -> Array:
        """Rows that give the value, or a derivative, at distances from the root.

        At a node it is the outboard element's, unless `inboard`.
        """
        nodes, places = self.line.nodes, np.atleast_1d(stations)
        nudge = (-1e-8 if inboard else 1e-8) * self.line.length
        elements = np.searchsorted(nodes[1:-1], places + nudge)
        sizes = np.diff(nodes)[elements]
        shapes = polynomial.polyder(_LINEAR if self.twists else _HERMITE, derivative)
        values = polynomial.polyval((places - nodes[elements]) / sizes, shapes) / sizes**derivative
        if not self.twists:
            values[1::2] *= sizes
        rows = np.zeros((len(places), self.size + self._per_node))
        np.put_along_axis(rows, self._connections[elements], values.T, axis=1)
        return rows[:, self._per_node :]

    @property
    def tip(self) -> Array:
        return self.at(self.line.length)[0]

    def patch_force(self, patch: Patch) -> Array:
        """The force on each coordinate for one volt."""
        slopes = self.at(patch.end, 1, inboard=True) - self.at(patch.start, 1)
        thickness = self.line.appendage.piece_under(patch).thickness or 0.0
        return patch.moment_per_volt(thickness) * slopes[0]

    @cached_property
    def mass(self) -> Array:
        moved, turned, inertias = self._kinematics
        return _gram(moved, self.line.masses) + _gram(turned, inertias)

    @cached_property
    def stiffness(self) -> Array:
        line = self.line
        rigidity = line.lengths * [each.stiffness[self.motion] for each in line.sections]
        for patch in line.appendage.patches if self.motion == "bending" else []:
            thickness = line.appendage.piece_under(patch).thickness or 0.0
            rigidity += patch.bending_stiffness(thickness) * line.covered_by(patch)
        springs = [hinge.stiffness for hinge in self._hinges.values()]
        strains = self.at(line.stations, 1 if self.twists else 2)
        return _gram(strains, rigidity) + _gram(self._hinge_angles, springs)

    @property
    def dampers(self) -> Array:
        if self.twists:
            return _gram(self.tip[None, :], [self.line.appendage.tip_damping])
        return _gram(self._hinge_angles, [hinge.damping for hinge in self._hinges.values()])

    @property
    def momentum(self) -> Array:
        """The linear momentum for a unit rate of each coordinate, one row each."""
        return np.outer(self.line.masses @ self._kinematics[0], self.move_axis)

    @property
    def coupling(self) -> Array:
        """Likewise the angular momentum about the hub's centre."""
        moved, turned, inertias = self._kinematics
        levers = self.line.masses[:, None] * np.cross(self.line.points, self.move_axis)
        return moved.T @ levers + np.outer(inertias @ turned, self.turn_axis)

    @property
    def inertia(self) -> float:
        """The sum of the squared couplings of all the modes, were there infinitely many."""
        levers = np.cross(self.line.points, self.move_axis)
        return float(self.line.masses @ (levers**2).sum(axis=1) + self._kinematics[2].sum())

    def lowest_modes(self, count: int) -> tuple[Array, Array]:
        """Rising frequencies, and mass-normalised shapes as rows, each with its tip positive."""
        # Solved for 1 / frequency^2, so that rounding falls on the highest modes.
        wanted = [max(0, self.size - count), self.size - 1]
        inverse, shapes = eigh(self.mass, self.stiffness, subset_by_index=wanted)
        frequencies = 1 / np.sqrt(inverse[::-1])
        shapes = (shapes[:, ::-1] * frequencies).T
        return frequencies, shapes * np.where(shapes @ self.tip < 0, -1, 1)[:, None]

    @cached_property
    def _kinematics(self) -> tuple[Array, Array, Array]:
        """How each point moves and turns, and the inertia with which it turns."""
        line = self.line
        values = self.at(line.stations)
        inertias = line.rotary @ (line.axes @ self.turn_axis) ** 2
        if self.twists:
            return 0 * values, values, inertias
        inertias[:-1] = 0  # Euler-Bernoulli: the sections' own inertia turns with the hub
        return values, self.at(line.stations, 1), inertias

    @property
    def _hinge_angles(self) -> Array:
        rows = np.zeros((len(self._hinge_pairs), self.size + self._per_node))
        for row, pair in zip(rows, self._hinge_pairs, strict=True):
            row[list(pair)] = -1, 1
        return rows[:, self._per_node :]


def _gram(rows: Array, weights: ArrayLike) -> Array:
    return rows.T @ (np.asarray(weights)[:, None] * rows)
