"""Which reading of a file's rates agrees with its attitudes, and whether it adds to them."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array
from ctrldesign.simulation.targets import row_checks
from ctrldesign.simulation.targets.attitude_files.rows import Rows
from ctrldesign.simulation.targets.attitude_files.source import Source
from ctrldesign.simulation.targets.interpolation import Polynomial, Spline
from ctrldesign.simulation.targets.row_checks import LARGEST_TURN, RowError
from ctrldesign.simulation.targets.table_segment import require_a_way

_MUCH_BETTER = 0.5  # of the misfit, for a less likely reading of the rates to be taken
_NO_MATTER = math.radians(1 / 3600)  # a change of the path that is not worth a rougher one
_BULGE = 0.25  # the most that a cubic moves, for each interval times the change of its end rates
_ROWS_TO_TELL = 8  # with fewer, the attitudes do not show how good a curve through them is
_TIMES_THE_DOUBT = 10  # rates that are so much further off than that curve may be are the worse


def rates_to_follow(rows: Rows, source: Source) -> Array | None:
    rates = _agreeing_rates(rows, source)
    if rates is None or not _have_a_way(rows):
        return rates
    times, quaternions = rows.times, rows.attitudes.quaternions
    of_the_spline = Spline(times, quaternions).at(times).rates
    changes = _BULGE * row_checks.turns_by(times, rates - of_the_spline)
    is_needed = rows.asked.method == "HERMITE" or rows.asked.is_linear
    if changes.max() < _NO_MATTER:  # the same path, without the rates' rounding
        return rates if is_needed else None
    if len(times) < _ROWS_TO_TELL or changes.max() > row_checks.NOISE:
        return rates
    of_a_quintic = Polynomial(times, quaternions, None, 5).at(times).rates
    doubt = _BULGE * row_checks.turns_by(times, of_a_quintic - of_the_spline).max()
    if changes.max() < _TIMES_THE_DOUBT * doubt:
        return rates
    outcome = "Give use_rates = false to leave them out." if is_needed else "So they are left out."
    source.warn(
        rows.lines[int(changes.argmax())],
        "the rates are less exact than the attitudes, and would bend the way between rows by about "
        f"{math.degrees(changes.max()):.2g} deg. {outcome}",
    )
    return rates if is_needed else None


def _have_a_way(rows: Rows) -> bool:
    """Whether the attitudes could be followed without their rates."""
    try:
        require_a_way(rows.times, rows.attitudes.quaternions, "spline", *rows.span)
    except RowError:
        return False
    return True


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
    best, *rivals = (
        each for each in agreeing if _MUCH_BETTER * fits[each].misfit <= least + _NO_MATTER
    )
    for rival in rivals:
        apart = row_checks.turns_by(rows.times, readings[rival].rates - readings[best].rates)
        if apart.max() > LARGEST_TURN:
            source.warn(
                rows.lines[0],
                f"the rates are read as {readings[best].meaning}. The attitudes also allow "
                f"{readings[rival].meaning}, which turns another way. Closer rows would settle it.",
            )
            break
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
    row_checks.require_no_gap(rows.times, *rows.span)
    row, cause = fit.contradiction.row, fit.contradiction.cause
    turns = [row_checks.turns_by(rows.times, each.rates).max() for each in rows.attitudes.readings]
    if rows.rates_are_guessed and min(turns) <= LARGEST_TURN:
        source.warn(rows.lines[row], f"{cause} So they are ignored.")
        return
    is_in_orbit = rows.reference.kind == "orbit"
    of_the_frame = " (relative to the orbit frame, and not a gyro's)" if is_in_orbit else ""
    raise RowError(
        row,
        f"{cause} Check their unit, sign and frame{of_the_frame}, or add rows where they change. To follow "
        "the attitudes alone, give the entry use_rates = false.",
    )


def _warn_of_sparse_rows(rows: Rows, rates: Array, remainders: Array, source: Source) -> None:
    """Over a long turn, the cubic is exact only about a fixed axis."""
    axes = Rotation.from_quat(rows.attitudes.quaternions).apply(rates)
    axes /= np.linalg.norm(axes, axis=1, keepdims=True).clip(min=1e-300)
    wander = np.linalg.norm(np.cross(axes[:-1], axes[1:]), axis=1)
    aside = np.linalg.norm(np.cross(axes[1:], remainders), axis=1)
    doubts = np.where(row_checks.turns_by(rows.times, rates) > LARGEST_TURN, wander + aside, 0)
    if doubts.max() > row_checks.NOTABLE:
        source.warn(
            rows.lines[int(doubts.argmax())],
            "the rows are far apart for a turn whose axis moves, so the way between them is uncertain "
            f"by about {math.degrees(doubts.max()):.2g} deg. Closer rows would settle it.",
        )
