"""Rows of any format as a TableSegment: which rates they have, and how they are interpolated."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array
from ctrldesign.simulation.targets import row_checks
from ctrldesign.simulation.targets.attitude_files.frames import Reference
from ctrldesign.simulation.targets.attitude_files.kinematics import Attitudes
from ctrldesign.simulation.targets.attitude_files.source import Source
from ctrldesign.simulation.targets.attitude_table import (
    Method,
    TableSegment,
    require_a_way,
)
from ctrldesign.simulation.targets.interpolation import Linear, Spline
from ctrldesign.simulation.targets.row_checks import LARGEST_TURN, RowError
from ctrldesign.spec import limits
from ctrldesign.spec.dates import Date

_MUCH_BETTER = 0.5  # of the misfit, for a less likely reading of the rates to be taken
_NO_MATTER = math.radians(1 / 3600)  # a change of the path that is not worth a rougher one
_BULGE = 0.25  # the most that a cubic moves, for each interval times the change of its end rates
_POLYNOMIAL_TURN = math.radians(60)  # between rows: a quaternion's parts are then far from one
_NOTABLE = math.radians(0.01)
_NOTABLE_STEP = math.radians(1e-4)  # rad/s


class Asked(NamedTuple):
    """The interpolation that a file asks for, in capitals, and the line on which it does."""

    line: int = 0
    method: str = ""
    degree: int | None = None

    def __str__(self) -> str:
        degree = "" if self.degree is None else f" of degree {self.degree}"
        return f"{self.method[:40]} interpolation{degree}".strip()


@dataclass
class Rows:
    """Of the body relative to the reference frame."""

    lines: Sequence[int]
    times: Array
    attitudes: Attitudes
    reference: Reference = field(default_factory=Reference)
    useable: tuple[float, float] | None = None
    asked: Asked = field(default_factory=Asked)
    rates_are_guessed: bool = False  # from headings, which do not say what they are relative to


class Content(NamedTuple):
    """A file's. `origin` is the date in UTC from which the times count, if it has one."""

    segments: Sequence[Rows]
    dated: bool
    origin: Date | None


def segment_of(rows: Rows, source: Source) -> TableSegment:
    times, quaternions = rows.times, rows.attitudes.quaternions
    method: Method
    with source.among(rows.lines):
        row_checks.require_rows(times, quaternions)
        rates = _agreeing_rates(rows, source)
        if rates is not None and _add_nothing(rows, rates):
            rates = None
        if rates is not None:
            method, degree = "hermite", _hermite_degree(rows, rates, source)
        else:
            method, degree = _without_rates(rows, source), rows.asked.degree or 3
            require_a_way(times, quaternions, method, *(rows.useable or times[[0, -1]]))
    if rows.reference.axes is not None:
        quaternions = (rows.reference.axes * Rotation.from_quat(quaternions)).as_quat()
    return TableSegment(
        times=times,
        quaternions=quaternions,
        rates=rates,
        useable=rows.useable,
        method=method,
        degree=degree if method in ("lagrange", "hermite") else 3,
        frame=rows.reference.kind,
        frame_name=rows.reference.name,
    )


def _agreeing_rates(rows: Rows, source: Source) -> Array | None:
    if not (readings := rows.attitudes.readings):
        return None
    if not source.use_rates:
        source.ignore("the rates")
        return None
    quaternions = rows.attitudes.quaternions
    fits = [row_checks.agreement(rows.times, quaternions, each.rates) for each in readings]
    agreeing = [index for index, fit in enumerate(fits) if not fit.contradiction]
    if not agreeing:
        _contradicted(rows, min(fits, key=lambda fit: fit.misfit), source)
        return None
    least = min(fits[index].misfit for index in agreeing)
    best = next(each for each in agreeing if _MUCH_BETTER * fits[each].misfit <= least + _NO_MATTER)
    if fits[0].contradiction and not rows.rates_are_guessed:
        source.warn(
            rows.lines[0],
            f"the rates are read as {readings[best].meaning}. As {readings[0].meaning}, they would "
            "contradict the attitudes.",
        )
    _warn_of_sparse_rows(rows, readings[best].rates, fits[best].remainders, source)
    return readings[best].rates


def _contradicted(rows: Rows, fit: row_checks.Agreement, source: Source) -> None:
    """Columns that may be some other rate are passed over, unless they tell of hidden revolutions."""
    assert fit.contradiction
    row, cause = fit.contradiction.row, fit.contradiction.cause
    turns = [row_checks.turns_by(rows.times, each.rates).max() for each in rows.attitudes.readings]
    if rows.rates_are_guessed and min(turns) <= LARGEST_TURN:
        source.warn(rows.lines[row], f"{cause} So they are ignored.")
        return
    raise RowError(
        row,
        f"{cause} Check their unit, sign and frame, and that they are relative to the file's reference "
        "frame. To follow the attitudes alone, give the entry use_rates = false.",
    )


def _warn_of_sparse_rows(rows: Rows, rates: Array, remainders: Array, source: Source) -> None:
    """Over a long turn, the cubic is exact only about a fixed axis."""
    axes = Rotation.from_quat(rows.attitudes.quaternions).apply(rates)
    axes /= np.linalg.norm(axes, axis=1, keepdims=True).clip(min=1e-300)
    wander = np.linalg.norm(np.cross(axes[:-1], axes[1:]), axis=1)
    aside = np.linalg.norm(np.cross(axes[1:], remainders), axis=1)
    doubts = np.where(row_checks.turns_by(rows.times, rates) > LARGEST_TURN, wander + aside, 0)
    if doubts.max() > _NOTABLE:
        source.warn(
            rows.lines[int(doubts.argmax())],
            "the rows are far apart for a turn whose axis moves, so the way between them is uncertain "
            f"by about {math.degrees(doubts.max()):.2g} deg. Closer rows would settle it.",
        )


def _add_nothing(rows: Rows, rates: Array) -> bool:
    """If so, the spline through the attitudes is the same path, without the rates' rounding."""
    times, quaternions = rows.times, rows.attitudes.quaternions
    if rows.asked.method or rows.asked.degree is not None:
        return False
    try:
        require_a_way(times, quaternions, "spline", times[0], times[-1])
    except RowError:
        return False
    changes = Spline(times, quaternions).at(times).rates - rates
    return bool(_BULGE * row_checks.turns_by(times, changes).max() < _NO_MATTER)


def _hermite_degree(rows: Rows, rates: Array, source: Source) -> int:
    asked = rows.asked
    is_hermite = asked.method == "HERMITE" or (not asked.method and asked.degree is None)
    degree = 3 if asked.degree is None else asked.degree
    is_dense = row_checks.turns_by(rows.times, rates).max() <= _POLYNOMIAL_TURN
    if is_hermite and (
        degree == 3 or (is_dense and degree in range(5, limits.INTERPOLATION_DEGREE + 1, 2))
    ):
        return degree
    source.warn(
        asked.line,
        f"the {asked} is not used. The way between two rows is the cubic that has their rates.",
    )
    return 3


def _without_rates(rows: Rows, source: Source) -> Method:
    asked = rows.asked
    if not asked.method and asked.degree is None:
        return "spline"
    is_lagrange = asked.method in ("LAGRANGE", "")
    if asked.method in ("LINEAR", "SLERP") or (is_lagrange and asked.degree == 1):
        _warn_of_steps(rows, source)
        return "linear"
    if is_lagrange and asked.degree in (None, *range(2, limits.INTERPOLATION_DEGREE + 1)):
        return "lagrange"
    reason = ", since it needs rates" if asked.method == "HERMITE" else ""
    source.warn(
        asked.line, f"the {asked} is not used{reason}. The rows are joined by a cubic spline."
    )
    return "spline"


def _warn_of_steps(rows: Rows, source: Source) -> None:
    rates = Linear(rows.times, rows.attitudes.quaternions).at(rows.times).rates
    if (step := np.linalg.norm(np.diff(rates, axis=0), axis=1).max()) > _NOTABLE_STEP:
        source.warn(
            rows.asked.line,
            f"the interpolation is linear, so the target's rate steps by up to {math.degrees(step):.3g} "
            "deg/s at a row, which no vehicle can follow exactly. Without the interpolation's keys, the "
            "rows are joined by a cubic spline.",
        )
