"""Evidence on a linear law: its sampled loop, closed round the whole plant."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ctrldesign.arrays import Array
from ctrldesign.errors import DesignError
from ctrldesign.evidence import Chart, Check, Curve, Evidence, Table
from ctrldesign.methods.linear.design_model import DesignModel, Linearised, linearised
from ctrldesign.plants.conditions import TruePlant
from ctrldesign.synthesis.margins import Margins, Response, margins, sensitivity
from ctrldesign.synthesis.realisation import System

NOMINAL = "the plant"
GOOD_DISK_MARGIN = 0.4  # 3.5 dB or 23 deg, on all loops at once
_ROUNDING = 1e-10  # growth in a sample that rounding can give to a pole on the unit circle
_LISTED = 8
_MARGINS = [  # in the order of the fields of Margins
    ("Gain margin, one loop at a time", "dB", "gain_margin", min),
    ("Phase margin, one loop at a time", "rad", "phase_margin", min),
    ("Disk margin, all loops at once", "", "disk_margin", min),
    ("Peak of S at the plant's input", "", "peak_sensitivity", max),
    ("Peak of T at the plant's input", "", "peak_complementary_sensitivity", max),
]


def stable_loop(model: DesignModel, controller: System, plant: Linearised, name: str) -> Response:
    """S at the plant's input, in full efforts. Raises DesignError if the loop is not stable."""
    sample_time, sizes = model.method.sample_time, model.plant.effort.sizes
    a, b, _, c = plant.sampled(sample_time)
    a, b, c, d = sensitivity((a, b, c), controller)
    response = Response((a, b * sizes, c / sizes[:, None], d), sample_time)
    pole = max(response.poles, key=np.real)
    if pole.real * sample_time <= _ROUNDING:
        return response
    remedy = "Shorten sample_time, or soften the design."
    if name != NOMINAL:
        remedy = "Narrow the range of plants, or change the design's weights."
    elif len(model.projection) < len(model.lift):
        more = model.plant.reduced_by
        remedy += f" If a mode that was left out rings there, raise {more} or check its damping."
    raise DesignError(
        f"the sampled loop round {name} is unstable, with a pole at {pole.real:.4g} ± "
        f"{abs(pole.imag):.4g}j rad/s. {model.description} {remedy}"
    )


def disk_margin(model: DesignModel, controller: System, plant: Linearised) -> float:
    """Zero if the loop is not stable."""
    try:
        return 1 / stable_loop(model, controller, plant, NOMINAL).peak(less=0.5)
    except DesignError:
        return 0.0


@dataclass(frozen=True)
class Loops:
    """One controller round the whole plant, which comes first, and round each variation of it."""

    model: DesignModel
    controller: System
    responses: Mapping[str, Response]
    margins: Mapping[str, Margins]

    @classmethod
    def closed(
        cls, model: DesignModel, controller: System, variations: Mapping[str, Linearised]
    ) -> Loops:
        plants = {NOMINAL: model.whole, **variations}
        loops = {name: stable_loop(model, controller, each, name) for name, each in plants.items()}
        return cls(model, controller, loops, {name: margins(each) for name, each in loops.items()})

    @property
    def rank(self) -> tuple[float, float]:
        """Disk margins by which to choose among designs: with the modes detuned, then without."""
        disk = min(each.disk for each in self.margins.values())
        return min([disk, *self._detuned]), disk

    @cached_property
    def _detuned(self) -> list[float]:
        """A design that leans on the modes' exact frequencies shows it here: 0 if unstable."""
        plant, flexible = self.model.plant, self.model.mode_frequencies.size > 0
        varied = [plant.varied(TruePlant(frequency_scale=each)) for each in [0.85, 1.15] * flexible]
        return [disk_margin(self.model, self.controller, linearised(each)) for each in varied]

    def evidence(self, part: str) -> Evidence:
        """`part` names the loop, where a method has more than one."""
        lead = f"{part}: " if part else ""
        decays = [max(-each.poles.real.max(), 0.0) for each in self.responses.values()]
        rows = [astuple(each) for each in self.margins.values()]
        worst = ", at the worst variation" * (len(rows) > 1)
        label = f"{lead}Slowest decay of the sampled loop, on the whole plant{worst}"
        checks = [Check(label, float(min(decays)), "1/s", True, "decay_rate")] + [
            Check(lead + label + worst, pick(column), unit, metric=metric)
            for (label, unit, metric, pick), column in zip(
                _MARGINS, zip(*rows, strict=True), strict=True
            )
        ]
        if self._detuned:
            label = f"{lead}Disk margin with every mode 15 % lower or higher (0 if unstable)"
            checks.append(Check(label, min(self._detuned), passed=min(self._detuned) > 0))
        tables = [self._pole_table(lead)]
        if worst:
            header = ["Plant", "Decay, 1/s", "Gain, dB", "Phase, deg", "Disk", "Peak S", "Peak T"]
            body = [
                [name, decay, row[0], math.degrees(row[1]), *row[2:]]
                for name, decay, row in zip(self.margins, decays, rows, strict=True)
            ]
            tables.append(Table(f"{lead}Margins on each variation", header, body))
        title = f"{lead}S and T at the plant's input"
        charts = [sensitivity_chart(title, self.responses[NOMINAL]), self._pole_chart(lead)]
        return Evidence([], checks + self._spillover(lead), tables, charts)

    def _spillover(self, lead: str) -> list[Check]:
        """The small-gain test: the loop survives what was left out if K S (G - Gd) is below 1."""
        model, sample_time = self.model, self.model.method.sample_time
        if len(model.projection) == len(model.lift):
            return []
        whole, kept = model.whole.sampled(sample_time), model.sampled
        left_out = (
            block_diag(whole.a, kept.a),
            np.vstack([whole.b, kept.b]),
            np.hstack([whole.c, -kept.c]),
            np.zeros((len(kept.c), len(kept.b.T))),
        )
        error, grid = Response(left_out, sample_time), self.responses[NOMINAL].frequencies
        grid = np.union1d(grid, error.frequencies)
        # Far below the loop's poles the two rigid motions cancel, and only rounding is left.
        grid = grid[grid > 0.1 * abs(self.responses[NOMINAL].poles).min()]
        _, bk, _, dk = self.controller
        a, _, c, _ = sensitivity((kept.a, kept.b, kept.c), self.controller)
        reaction = Response((a, np.vstack([kept.b @ dk, bk]), c, dk), sample_time)
        sizes, errors = model.plant.effort.sizes, np.array([error(each) for each in grid])
        round_trip = np.array([reaction(each) for each in grid]) @ errors * sizes / sizes[:, None]
        spillover = float(np.linalg.norm(round_trip, 2, axis=(1, 2)).max())
        label = f"{lead}Spillover: loop gain through what was left out (below 1, safe in any phase)"
        of_model = [replace(each, label=lead + each.label) for each in model.error_checks(errors)]
        return [Check(label, spillover, passed=spillover < 1 or None), *of_model]

    def _poles(self) -> Array:
        poles = self.responses[NOMINAL].poles
        return poles[(poles.imag > -1e-9 * abs(poles)) & (abs(poles) > 0)]

    def _pole_table(self, lead: str) -> Table:
        slowest = sorted(self._poles(), key=lambda pole: -pole.real)[:_LISTED]
        rows = [[abs(pole), -pole.real / abs(pole), -pole.real] for pole in slowest]
        header = ["Frequency, rad/s", "Damping ratio", "Decay, 1/s"]
        title = f"{lead}The slowest poles of the sampled loop, folded below the Nyquist frequency"
        return Table(title, header, rows)

    def _pole_chart(self, lead: str) -> Chart:
        nyquist = math.pi / self.model.method.sample_time
        curves = []
        for label, poles in [
            ("open", np.linalg.eigvals(self.model.whole.a)),
            ("closed", self._poles()),
        ]:
            shown = poles[(poles.real < -_ROUNDING * nyquist) & (abs(poles) < 2 * nyquist)]
            if shown.size:
                ratios = (-shown.real / abs(shown)).tolist()
                curves.append(Curve(f"{label} loop", abs(shown).tolist(), ratios, "points"))
        wide = [
            bool(values) and max(values) > 20 * min(values)
            for values in ([v for c in curves for v in c.x], [v for c in curves for v in c.y])
        ]
        title = f"{lead}Stable poles"
        return Chart(title, "Frequency, rad/s", "Damping ratio", curves, wide[0], wide[1])


def sensitivity_chart(title: str, response: Response, limits: tuple[Curve, ...] = ()) -> Chart:
    """The largest singular values of S and of T = I - S."""
    grid = response.frequencies
    shown = grid >= 1e-5 * grid[-1]
    curves = [
        Curve(label, grid[shown].tolist(), np.linalg.norm(values, 2, axis=(1, 2))[shown].tolist())
        for label, values in [
            ("S", response.values),
            ("T", np.eye(response.values.shape[1]) - response.values),
        ]
    ]
    return Chart(
        title, "Frequency, rad/s", "Largest singular value", [*curves, *limits], True, True
    )
