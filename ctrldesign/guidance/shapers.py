"""Input shapers: positive impulses, summing to one, that leave chosen modes at rest."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ctrldesign.arrays import Array
from ctrldesign.errors import DesignError, SpecError, under
from ctrldesign.guidance import insensitive_shaper
from ctrldesign.spec import limits
from ctrldesign.spec.quantities import ONE_OR_LIST, Unit, one_each
from ctrldesign.spec.settings import unknown

Kind: TypeAlias = Literal["time_optimal", "zv", "zvd", "ei"]
EI_TOLERANCE = 0.05
_POINTS_A_PERIOD = 32  # of the fastest mode, on the grid of instants
_CANCELLED = 1e-9


@dataclass(frozen=True)
class Shaper:
    """Impulses of these `amplitudes` at these `times`, in seconds from zero."""

    times: Array
    amplitudes: Array

    @property
    def duration(self) -> float:
        return float(self.times[-1])

    def residual_vibration(self, frequency: float, damping: float) -> float:
        """Vibration left in one mode, as a share of what a single impulse leaves.

        V = |sum A_i exp(s (t_n - t_i))|, with s the mode's pole and `frequency` in rad/s.
        """
        return abs(_residual(self.times, self.amplitudes, _pole(frequency, damping)))


def input_shaper(
    frequencies: ArrayLike,
    dampings: ArrayLike = 0.0,
    robust: bool = False,
    kind: Kind = "time_optimal",
    *,
    spread: ArrayLike | None = None,
    tolerance: float = EI_TOLERANCE,
) -> Shaper:
    """The shortest shaper that leaves every mode at rest. `frequencies` are undamped, in rad/s.

    With `robust` the residual's slope in frequency is zero too. The other kinds, "zv", "zvd" and
    "ei", are the classical one-mode shapers, convolved.

    With `spread`, each frequency may be off by that share, such as 0.1, or be times any factor
    between two, such as [0.8, 1.1]. It is then the shortest whose residual is at most `tolerance`.

    >>> input_shaper([math.pi], [0.0]).times.round(6).tolist()
    [0.0, 1.0]
    """
    with under("frequencies"):
        given = Unit("1/s", ONE_OR_LIST, above=0).read(_numbers(frequencies))
    with under("dampings"):
        ratios = Unit("", ONE_OR_LIST, least=0, below=1).read(_numbers(dampings))
    natural = np.atleast_1d(given)
    modes = list(
        zip(natural, one_each(ratios, len(natural), "frequencies", "dampings"), strict=True)
    )
    if kind not in get_args(Kind):
        raise SpecError(unknown("kind", str(kind), get_args(Kind)), "kind")
    if robust and kind != "time_optimal":
        raise SpecError('this is for the time-optimal shaper. Use "zvd" or "ei" alone.', "robust")
    most = limits.SHAPER_MODES if kind == "time_optimal" else limits.CONVOLVED_MODES
    if len(modes) > most:
        raise SpecError(f"this shaper takes at most {most} modes. Keep the lowest.", "frequencies")
    if spread is not None:
        if robust or kind != "time_optimal":
            raise SpecError("this sets the robustness itself. Leave out robust and kind.", "spread")
        with under("tolerance"):
            tolerance = Unit("", least=1e-4, below=1).read(_numbers(tolerance))
        poles = np.unique([_pole(*mode) for mode in modes])
        return Shaper(*insensitive_shaper.shortest(poles, _factors(spread), tolerance))
    if tolerance != EI_TOLERANCE:
        raise SpecError("this is the residual over a range. Give spread too.", "tolerance")
    if kind == "time_optimal":
        return _shortest(np.unique([_pole(*mode) for mode in modes]), bool(robust))
    single = {"zv": _zv, "zvd": lambda *mode: _convolved(_zv(*mode), _zv(*mode)), "ei": _ei}[kind]
    return reduce(_convolved, [single(*mode) for mode in modes])


def _factors(spread: ArrayLike) -> tuple[float, float]:
    with under("spread"):
        given = Unit("", [(), (2,)], least=0).read(_numbers(spread))
    least, most = given if np.ndim(given) else (1 - given, 1 + given)
    if not 0 < least <= most:
        raise SpecError(
            "expected a share below 1, or a lower and a higher factor above 0.", "spread"
        )
    return least, most


def _numbers(given: Any) -> Any:
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise SpecError("expected a number, or a list of numbers.")
    return array


def _pole(frequency: float, damping: float) -> complex:
    return frequency * complex(-damping, math.sqrt(1 - damping**2))


def _residual(times: Array, amplitudes: Array, pole: complex) -> complex:
    return complex(amplitudes @ np.exp(pole * (times[-1] - times)))


def _zv(frequency: float, damping: float) -> Shaper:
    pole = _pole(frequency, damping)
    decay = math.exp(math.pi * pole.real / pole.imag)
    return Shaper(np.array([0, math.pi / pole.imag]), np.array([1, decay]) / (1 + decay))


def _convolved(one: Shaper, other: Shaper) -> Shaper:
    times = np.add.outer(one.times, other.times).ravel()
    amplitudes = np.outer(one.amplitudes, other.amplitudes).ravel()
    return _merged(times, amplitudes, 1e-12 * times.max())


def _merged(times: Array, amplitudes: Array, within: float) -> Shaper:
    """Impulses in order, with those that are closer than `within` made one."""
    order = np.argsort(times)
    times, amplitudes = times[order], amplitudes[order]
    groups = np.append(0, np.cumsum(np.diff(times) > within))
    total = np.bincount(groups, amplitudes)
    centres = np.bincount(groups, amplitudes * times) / total
    return Shaper(centres - centres[0], total / total.sum())


def _ei(frequency: float, damping: float) -> Shaper:
    """Three impulses with a hump of EI_TOLERANCE at the mode, and a zero on either side."""

    def shaper(x: Array) -> Shaper:
        return Shaper(np.array([0, x[2], x[3]]), np.array([x[0], x[1], 1 - x[0] - x[1]]))

    def conditions(x: Array, ratio: float) -> list[float]:
        trial = shaper(x)
        zeros = [_residual(trial.times, trial.amplitudes, _pole(each, ratio)) for each in x[4:]]
        below, at, above = (trial.residual_vibration(1 + step, ratio) for step in (-1e-5, 0, 1e-5))
        return [*np.array(zeros).view(float), at - EI_TOLERANCE, (above - below) / 2e-5]

    # The undamped shaper is known in closed form, and is followed as the damping grows.
    x = np.array([(1 + EI_TOLERANCE) / 4, (1 - EI_TOLERANCE) / 2, np.pi, 2 * np.pi, 0.86, 1.14])
    for ratio in np.linspace(0, damping, 1 + math.ceil(damping / 0.02)):
        fit = scipy.optimize.least_squares(
            conditions, x, args=(ratio,), xtol=1e-14, ftol=1e-14, max_nfev=100
        )
        x = fit.x
        if abs(fit.fun).max() > 1e-7 or shaper(x).amplitudes.min() <= 0:
            raise DesignError(f'no EI shaper exists for a damping of {damping:g}. Use "zvd".')
    return Shaper(shaper(x).times / frequency, shaper(x).amplitudes)


def _shortest(poles: Any, robust: bool) -> Shaper:
    """Bisects on the duration: on a grid of times, whether impulses exist is a linear question."""
    halves = np.pi / poles.imag
    zeros = 2 if robust else 1  # at each pole
    low, high = halves.max() * zeros * (1 - 1e-9), halves.sum() * zeros * 1.02
    count = max(256, int(_POINTS_A_PERIOD * high / (2 * halves.min())))
    if count > limits.SHAPER_POINTS:
        cause = "the modes are too far apart for one shaper. Leave out the fastest."
        raise SpecError(cause, "frequencies")
    grid, spacing = np.linspace(0, 1, count + 1), 1 / count
    while (weights := _impulses(poles, robust, grid, high)) is None:
        high *= 1.2
        if high > 10 * halves.sum():
            raise DesignError("no shaper was found for these modes. Leave out the most damped.")
    for refinement in range(4):
        if refinement:
            spacing /= 8
            near = np.add.outer(grid[weights > 0], spacing * np.arange(-8, 9)).clip(0, 1)
            finer = np.unique(np.append(np.linspace(0, 1, count + 1), near))
            if (again := _impulses(poles, robust, finer, high)) is None:
                break
            grid, weights = finer, again
        shortest = max(low, high * (1 - 0.05 * 0.2**refinement)) if refinement else low
        while high - shortest > 1e-4 * 0.02**refinement * high:
            middle = (shortest + high) / 2
            if (found := _impulses(poles, robust, grid, middle)) is None:
                shortest = middle
            else:
                high, weights = middle, found
    weights[-1] = max(weights[-1], 1e-15)  # where damping does the work, the last impulse is slight
    return _tidied(
        _merged(high * grid[weights > 0], weights[weights > 0], 0.0), poles, robust, high / count
    )


def _conditions(poles: Any, robust: bool, before_end: Array) -> Any:
    """One row for each thing that must cancel, and one column for each impulse."""
    rows = np.exp(np.outer(poles, before_end))
    if robust:
        rows = np.vstack([rows, rows * before_end / before_end.max()])
    return np.vstack([rows.real, rows.imag])


def _impulses(poles: Any, robust: bool, grid: Array, duration: float) -> Array | None:
    """Amplitudes on the grid that cancel every mode, or None."""
    before_end = duration * (1 - grid)
    # Scaling a column changes no sign, and keeps heavy damping from passing for cancellation.
    slowest = poles.real.max()
    rows = _conditions(poles - slowest, robust, before_end)
    _, sizes, basis = np.linalg.svd(rows, full_matrices=False)  # close modes give close rows
    basis = basis[sizes > 1e-9 * sizes[0]] * math.sqrt(len(grid))
    system = np.vstack([basis, np.ones(len(grid))])
    try:
        weights, left = scipy.optimize.nnls(system, np.eye(len(system))[-1], maxiter=20 * len(grid))
    except RuntimeError:
        return None
    if left > _CANCELLED:
        return None
    weights = weights * np.exp(np.maximum(slowest * duration * grid, -600))
    return weights / weights.sum()


def _tidied(raw: Shaper, poles: Any, robust: bool, spacing: float) -> Shaper:
    """The grid splits an impulse between neighbours. This joins them, if that still cancels."""
    joined = _merged(raw.times, raw.amplitudes, min(1.01 * spacing, 0.02 * raw.duration))
    count = len(joined.times)

    def shaper(x: Array) -> Shaper:
        amplitudes = joined.amplitudes * np.exp(x[:count])
        return Shaper(
            joined.times + np.append(0, x[count:]) * spacing, amplitudes / amplitudes.sum()
        )

    def left(trial: Shaper) -> Array:
        return _conditions(poles, robust, trial.duration - trial.times) @ trial.amplitudes

    x = np.zeros(2 * count - 1)
    for _ in range(6):
        now = left(shaper(x))
        jacobian = (
            np.column_stack([left(shaper(x + 1e-6 * e)) - now for e in np.eye(len(x))]) / 1e-6
        )
        x = np.clip(x - np.linalg.lstsq(jacobian, now, 1e-7)[0], -1, 1)
    for candidate in (shaper(x), raw):
        ordered = (
            np.diff(candidate.times) > 0
        ).all() and candidate.duration < 1.0001 * raw.duration
        if ordered and abs(left(candidate)).max() < 100 * _CANCELLED:
            return candidate
    raise DesignError("no shaper was found that cancels these modes. Leave out the most damped.")
