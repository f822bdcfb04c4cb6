"""Pictures of a loop: Bode and Nichols plots, the sensitivities and the poles."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from ctrldesign.arrays import Array, Complex
from ctrldesign.evidence import Chart, Curve, Style
from ctrldesign.synthesis.broken_loops import Crossover
from ctrldesign.synthesis.frequency_response import Response

Required = Mapping[str, float]  # by a figure's name, the limit that requirements set on it
_FREQUENCY = "Frequency, rad/s"
_ALIKE = 0.02
_IDLE = 1e-7
_MOST_LOOPS = 6
_RANGE = 50.0  # dB
_ENVELOPE = (-40.0, 30.0)  # dB


class ShownLoop(NamedTuple):
    """A broken loop's own sensitivity, on the grid of S, with any margin that it sets."""

    name: str
    values: Complex
    gain_at: Crossover | None = None
    phase_at: Crossover | None = None


class GainCurves(NamedTuple):
    """The L of each single loop of one plant, by its name."""

    frequencies: Array
    loops: Mapping[str, Complex]


def sensitivity_chart(title: str, response: Response, limits: Sequence[Curve] = ()) -> Chart:
    """The largest singular values of S and of T = I - S.

    Mixtures that the loop never commands, such as wheels that cancel, have S = 1 and are left out.
    """
    shown = response.frequencies >= 1e-5 * response.frequencies[-1]
    grid, s = response.frequencies[shown].tolist(), response.values[shown]
    t = np.eye(s.shape[1]) - s
    used = orth(np.hstack(list(t)), 1e-4) if t.any() else np.eye(s.shape[1])
    curves = [
        Curve(label, grid, np.linalg.norm(values, 2, axis=(1, 2)).tolist())
        for label, values in [("S", s @ used), ("T", t)]
    ]
    return Chart(title, _FREQUENCY, "Largest singular value", [*curves, *limits], True, True)


def frequency_charts(
    sensitivity: Response, loops: Sequence[ShownLoop], required: Required
) -> list[Chart]:
    """Bode's gain and phase and the Nichols plot of these loops, then S and T."""
    at_gain = next((each.gain_at for each in loops if each.gain_at), None)
    at_phase = next((each.phase_at for each in loops if each.phase_at), None)
    grid, span = sensitivity.frequencies, _band(sensitivity, at_gain)
    shown = grid >= span[0] / 1.1
    gain, phase, nichols = list[Curve](), list[Curve](), list[Curve]()
    broken = {label: 1 / values[shown] - 1 for label, values in _distinct_loops(loops).items()}
    # The phase is cut where the curves cross least, in a range that holds one critical point.
    top = min(
        (0, 45, 90, -45),
        key=lambda top: sum(
            (abs(np.diff(_lag(np.angle(each), top))) > 200).sum() for each in broken.values()
        ),
    )
    turn = (top - 360, top)
    for label, loop in broken.items():
        decibels, degrees = 20 * np.log10(abs(loop) + 1e-300), _lag(np.angle(loop), top)
        breaks = np.flatnonzero(abs(np.diff(degrees)) > 150) + 1  # also at an undamped pole
        gain.append(Curve(label, grid[shown].tolist(), decibels.tolist()))
        at, decibels, degrees = (
            np.insert(each, breaks, np.nan).tolist() for each in (grid[shown], decibels, degrees)
        )
        phase.append(Curve(label, at, degrees))
        nichols.append(Curve(label, degrees, decibels))

    def level(value: float) -> Curve:
        return Curve("", span, [value] * 2, "limit")

    if at_gain:
        size = 20 * np.log10(abs(at_gain.value))
        gain.append(Curve("", [max(at_gain.frequency, span[0])] * 2, [0, size], "margin"))
        nichols.append(Curve("", [-180] * 2, [0, size], "margin"))
    if at_phase:
        ends = [-180, float(_lag(np.angle(at_phase.value), top))]
        phase.append(Curve("", [at_phase.frequency] * 2, ends, "margin"))
        nichols.append(Curve("", ends, [0, 0], "margin"))
    tall, wide = _box_sizes(required)
    gain += [level(sign * tall) for sign in (-1, 1) if tall]
    phase += [level(sign * wide - 180) for sign in (-1, 1) if wide]
    nichols += _critical_point(required)
    peaks = [level(limit) for name, limit in required.items() if name.startswith("peak_")]
    heights = np.array([0.0, *(value for curve in gain for value in curve.y)])
    height = (max(heights.min() - 3, -_RANGE), min(heights.max() + 3, _RANGE))
    both = sensitivity_chart("Sensitivities", sensitivity, peaks)
    highest = 1.5 * max(max(curve.y) for curve in both.curves)
    return [
        Chart("Bode: gain", _FREQUENCY, "Gain, dB", gain, True, x_range=span, y_range=height),
        Chart("Bode: phase", _FREQUENCY, "Phase, deg", phase, True, x_range=span, y_range=turn),
        Chart("Nichols", "Phase, deg", "Gain, dB", nichols, x_range=turn, y_range=height),
        replace(both, x_range=span, y_range=(1e-2, highest)),
    ]


def envelope_charts(
    nominal: GainCurves, worst: GainCurves | None, others: Sequence[GainCurves], required: Required
) -> list[list[Chart]]:
    """For each single loop, the one that comes nearest to -1 first: its Nichols and Bode gain plots."""
    styled: list[tuple[GainCurves, Style]] = [(each, "family") for each in others]
    styled.append((nominal, "line"))
    if worst:
        styled.append((worst, "worst"))
    columns, nearest = {}, dict[str, float]()
    for name, own in nominal.loops.items():
        if abs(own).max() < _IDLE:
            continue
        nichols, gain = _critical_point(required), []
        in_view = np.flatnonzero(abs(own) < 10 ** (_ENVELOPE[1] / 20))
        low = nominal.frequencies[in_view[0] if in_view.size else 0]
        span = max(low, 1e-5 * nominal.frequencies[-1]), nominal.frequencies[-1]
        for (frequencies, loops), style in (each for each in styled if name in each[0].loops):
            decibels = 20 * np.log10(abs(loops[name]) + 1e-300)
            drawn = (frequencies > span[0] / 2) & (decibels > _ENVELOPE[0] - 15)
            decibels, degrees = np.where(drawn, decibels, np.nan), _lag(np.angle(loops[name]), 0)
            gain.append(Curve("", frequencies.tolist(), decibels.tolist(), style))
            breaks = np.flatnonzero(abs(np.diff(degrees)) > 150) + 1
            degrees, decibels = (np.insert(each, breaks, np.nan) for each in (degrees, decibels))
            nichols.append(Curve("", degrees.tolist(), decibels.tolist(), style))
            nearest[name] = min(nearest.get(name, np.inf), abs(1 + loops[name]).min())
        gain.append(Curve("", span, [0, 0], "limit"))
        columns[name] = [
            Chart(
                f"Nichols: {name}",
                "Phase, deg",
                "Gain, dB",
                nichols,
                x_range=(-360, 0),
                y_range=_ENVELOPE,
            ),
            Chart(
                f"Bode: {name}", _FREQUENCY, "Gain, dB", gain, True, x_range=span, y_range=_ENVELOPE
            ),
        ]
    return [columns[name] for name in sorted(columns, key=nearest.__getitem__)]


def _box_sizes(required: Required) -> tuple[float, float]:
    """In dB and in degrees."""
    return required.get("gain_margin", 0), math.degrees(required.get("phase_margin", 0))


def _critical_point(required: Required) -> list[Curve]:
    """On a Nichols plot, within the box of the required margins."""
    (tall, wide), cross = _box_sizes(required), Curve("", [-180], [0], "crosses")
    if not (tall or wide):
        return [cross]
    phases = [each - 180 for each in (-wide, wide, wide, -wide, -wide)]
    return [Curve("", phases, [-tall, -tall, tall, tall, -tall], "region"), cross]


def pole_map(poles: Complex, sample_time: float, required: Required) -> Chart:
    """Of the upper half-plane. A pole that leaves nothing after one sample is not drawn."""
    poles = poles[(poles.imag > -1e-9 * abs(poles)) & (poles.real * sample_time > -7)]
    sizes = np.append(np.abs(poles), np.abs(poles.real))
    sizes = sizes[sizes > 1e-7 * sizes.max(initial=0)] if poles.any() else np.ones(1) / sample_time
    within, far = (
        10.0 ** math.floor(math.log10(sizes.min())),
        3 * max(abs(poles.imag).max(initial=0), sizes.min()),
    )
    edges = [0.0, *(-required[name] for name in required if name == "decay_rate")]
    curves = [Curve("", [edge] * 2, [-within / 4, far], "limit") for edge in edges]
    curves.append(Curve("", poles.real.tolist(), abs(poles.imag).tolist(), "crosses"))
    reals = np.append(poles.real, edges)
    return Chart(
        "Closed-loop poles",
        "Real part, 1/s",
        "Imaginary part, rad/s",
        curves,
        x_range=(min(2 * reals.min(), -within), max(2 * reals.max(), within / 3)),
        y_range=(-within / 4, far),
        linear_within=within,
    )


def _lag(phase: Array | float, top: float) -> Array:
    """In degrees, within a turn below `top`."""
    return (np.degrees(phase) - top) % 360 + top - 360


def _distinct_loops(loops: Sequence[ShownLoop]) -> dict[str, Complex]:
    """By the names of those that share it, the sensitivity of each loop that is not idle."""
    groups: list[list[ShownLoop]] = []
    for loop in loops:
        if abs(loop.values - 1).max() > _IDLE:
            size = np.minimum(abs(loop.values), abs(1 - loop.values)) + 1e-4
            twins = (
                each for each in groups if (abs(each[0].values - loop.values) < _ALIKE * size).all()
            )
            if (group := next(twins, None)) is None:
                groups.append(group := [])
            group.append(loop)
    found: dict[str, Complex] = {}
    for number, group in enumerate(groups[:_MOST_LOOPS], start=1):
        label = ", ".join(sorted({each.name for each in group}))
        found[f"{label} (locus {number})" if label in found else label] = group[0].values
    return found


def _band(sensitivity: Response, at_gain: Crossover | None) -> tuple[float, float]:
    """From well below where any S has left its steady value, up to the Nyquist frequency."""
    grid, own = sensitivity.frequencies, np.diagonal(sensitivity.values, axis1=1, axis2=2)
    change = abs(own - own[0]).max(axis=1)
    low = grid[np.argmax(change >= 0.3 * min(change.max(), 1.0))] / 20
    if at_gain and at_gain.frequency > grid[0]:
        low = min(low, at_gain.frequency / 2)
    return float(max(low, grid[0])), float(grid[-1])
