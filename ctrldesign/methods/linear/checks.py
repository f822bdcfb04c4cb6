"""A linear law round the whole linear plant, by which a design chooses its model and checks it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ctrldesign.errors import DesignError
from ctrldesign.evidence import Check, Evidence, Scaling
from ctrldesign.methods.linear.design_model import DesignModel
from ctrldesign.plants.conditions import TruePlant
from ctrldesign.synthesis.frequency_response import Response, sensitivity
from ctrldesign.synthesis.linearised import Linearised, linearised
from ctrldesign.synthesis.realisation import System

NOMINAL = "the plant"
GOOD_DISK_MARGIN = 0.4  # 3.5 dB or 23 deg, on all loops at once
_ROUNDING = 1e-10  # growth in a sample that rounding can give to a pole on the unit circle


def stable_loop(model: DesignModel, controller: System, plant: Linearised, name: str) -> Response:
    """S at the plant's input, in full efforts. Raises DesignError if the loop is not stable."""
    sample_time, sizes = model.method.sample_time, model.plant.effort.sizes
    a, b, _, c = plant.sampled(model.plant, sample_time)
    a, b, c, d = sensitivity((a, b, c), controller)
    response = Response((a, b * sizes, c / sizes[:, None], d), sample_time)
    pole = max(response.poles, key=np.real)
    if pole.real * sample_time <= _ROUNDING:
        return response
    remedy = "Shorten sample_time, or soften the design."
    if name != NOMINAL:
        remedy = "Narrow the range of plants, or change the design's weights."
    elif len(model.projection) < len(model.lift):
        more = model.plant.defaults.reduced_by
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

    @classmethod
    def closed(
        cls, model: DesignModel, controller: System, variations: Mapping[str, Linearised]
    ) -> Loops:
        plants = {NOMINAL: model.whole, **variations}
        loops = {name: stable_loop(model, controller, each, name) for name, each in plants.items()}
        return cls(model, controller, loops)

    @property
    def rank(self) -> tuple[float, float]:
        """Disk margins by which to choose among designs: with the modes detuned, then without."""
        disk = min(1 / each.peak(less=0.5) for each in self.responses.values())
        return min([disk, *self._detuned]), disk

    @cached_property
    def _detuned(self) -> list[float]:
        """A design that leans on the modes' exact frequencies shows it here: 0 if unstable."""
        scales = [0.85, 1.15] if self.model.mode_frequencies.size else []
        varied = [self.model.plant.varied(TruePlant(frequency_scale=each)) for each in scales]
        return [disk_margin(self.model, self.controller, linearised(each)) for each in varied]

    def evidence(self, part: str) -> Evidence:
        """`part` names the loop, where a method has more than one."""
        lead = f"{part}: " if part else ""
        checks = []
        if self._detuned:
            label = f"{lead}Disk margin with every mode 15 % lower or higher (0 if unstable)"
            checks.append(Check(label, min(self._detuned), passed=min(self._detuned) > 0))
        checks += self._spillover(lead)
        scaling = Scaling(
            "loop of the design's checks",
            "For the spillover, and the disk margin that chooses the design model, each effort is "
            "divided by its full size.",
            self.model.full_efforts,
        )
        return Evidence([], checks, scalings=[scaling] if checks else [])

    def _spillover(self, lead: str) -> list[Check]:
        """The small-gain test: the loop survives what was left out if K S (G - Gd) is below 1."""
        model, sample_time = self.model, self.model.method.sample_time
        if len(model.projection) == len(model.lift):
            return []
        whole, kept = model.whole.sampled(model.plant, sample_time), model.sampled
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
        sizes, errors = model.plant.effort.sizes, error.at(grid)
        round_trip = reaction.at(grid) @ errors * sizes / sizes[:, None]
        spillover = float(np.linalg.norm(round_trip, 2, axis=(1, 2)).max())
        label = f"{lead}Spillover: loop gain through what was left out (below 1, safe in any phase)"
        of_model = [replace(each, label=lead + each.label) for each in model.error_checks(errors)]
        return [Check(label, spillover, passed=spillover < 1 or None), *of_model]
