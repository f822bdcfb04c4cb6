"""The figures of one loop, and how they are shown."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ctrldesign.analysis.robust_stability import Robustness
from ctrldesign.arrays import Complex
from ctrldesign.evidence import Check, Evidence
from ctrldesign.synthesis.margins import Margins, Response

# Each figure's label and unit.
FIGURES = {
    "decay_rate": ("Slowest decay of the loop", "1/s"),
    "gain_margin": ("Gain margin, one actuator at a time", "dB"),
    "phase_margin": ("Phase margin, one actuator at a time", "rad"),
    "delay_margin": ("Delay margin, one actuator at a time", "s"),
    "disk_margin": ("Disk margin, all actuators at once", ""),
    "peak_sensitivity": ("Peak of S at the actuators", ""),
    "peak_complementary_sensitivity": ("Peak of T at the actuators", ""),
    "gamma": ("Gamma of the loop, on the whole plant", ""),
}
STABILITY_MARGIN = "stability_margin"  # a figure of the whole range of plants, and not of one


@dataclass(frozen=True)
class LoopFigures:
    """`stable` is None where there is no linear loop. An unstable one has only its decay rate."""

    stable: bool | None
    figures: Mapping[str, float | None]
    notes: Sequence[str] = ()
    poles: Complex = field(default_factory=lambda: np.zeros(0, complex), repr=False)
    sensitivity: Response | None = field(default=None, repr=False)
    margins: Margins | None = field(default=None, repr=False)
    rejects_steady_load: bool | None = None  # on the actuators, with no error left
    robustness: Robustness | None = None  # behind the figure `stability_margin`

    @property
    def instability(self) -> str:
        """What grows, in words, if anything does."""
        if self.stable is not False:
            return ""
        pole = max(self.poles, key=np.real)
        ringing = f" ± {abs(pole.imag):.3g}j" if abs(pole.imag) > 1e-9 * abs(pole) else ""
        return f"unstable, with a pole at s = {pole.real:.4g}{ringing}"

    def evidence(self) -> Evidence:
        notes = list(self.notes)
        if self.instability:
            notes.insert(0, f"The loop is {self.instability}.")
        checks = [
            Check(
                label, self.figures[name], unit, self.stable if name == "decay_rate" else None, name
            )
            for name, (label, unit) in FIGURES.items()
            if self.figures.get(name) is not None
        ]
        return Evidence(notes, checks)
