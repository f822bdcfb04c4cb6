"""Rows of any format as a TableSegment, with the interpolation that suits them."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array
from ctrldesign.simulation.targets import row_checks
from ctrldesign.simulation.targets.attitude_files.rate_choice import rates_to_follow
from ctrldesign.simulation.targets.attitude_files.rows import Rows
from ctrldesign.simulation.targets.attitude_files.source import Source
from ctrldesign.simulation.targets.interpolation import Linear, Spline
from ctrldesign.simulation.targets.row_checks import RowError
from ctrldesign.simulation.targets.table_segment import (
    Method,
    TableSegment,
    require_a_way,
)
from ctrldesign.spec import limits

_POLYNOMIAL_TURN = math.radians(30)  # between rows: a quaternion's parts are then far from one
_NOTABLE_STEP = math.radians(1e-4)  # rad/s


def segment_of(rows: Rows, source: Source) -> TableSegment:
    times, quaternions = rows.times, rows.attitudes.quaternions
    method: Method
    with source.among(rows.lines):
        row_checks.require_rows(times, quaternions)
        rates = rates_to_follow(rows, source)
        if rates is not None:
            method, degree = "hermite", _hermite_degree(rows, rates, source)
        else:
            method, degree = _without_rates(rows, source), rows.asked.degree or 3
            require_a_way(times, quaternions, method, *rows.span)
            if rows.attitudes.unwrapped:
                raise rows.attitudes.unwrapped
    if method in ("hermite", "linear"):
        _warn_of_a_gap(rows, source)
    if method == "spline" and rows.asked.is_linear_by_default:
        _warn_of_a_default(rows, source)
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
    if asked.is_linear:
        _warn_of_steps(rows, source)
        return "linear"
    reason = ", since it needs rates" if asked.method == "HERMITE" else ""
    if asked.is_lagrange and asked.degree in (None, *range(2, limits.INTERPOLATION_DEGREE + 1)):
        turns = Rotation.from_quat(rows.attitudes.quaternions)
        if (turns[:-1].inv() * turns[1:]).magnitude().max() <= _POLYNOMIAL_TURN:
            return "lagrange"
        reason = ", since the rows are too far apart for it"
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


def _warn_of_a_gap(rows: Rows, source: Source) -> None:
    """With rates, or with steady turns, the way across one is defined. It may still be lost data."""
    try:
        row_checks.require_no_gap(rows.times, *rows.span)
    except RowError as gap:
        finding = gap.cause.partition(". ")[0]
        source.warn(rows.lines[gap.row], f"{finding}. Any motion within it is lost.")


def _warn_of_a_default(rows: Rows, source: Source) -> None:
    parts, middles = (
        (rows.times, rows.attitudes.quaternions),
        (rows.times[1:] + rows.times[:-1]) / 2,
    )
    apart = Linear(*parts).at(middles).attitudes.inv() * Spline(*parts).at(middles).attitudes
    if (angle := apart.magnitude().max()) > row_checks.NOTABLE:
        source.warn(
            rows.asked.line,
            "no interpolation is given, so the rows are joined by a cubic spline. STK would join them by "
            f"steady turns, up to {math.degrees(angle):.2g} deg from that. For those, add "
            "InterpolationOrder 1.",
        )
