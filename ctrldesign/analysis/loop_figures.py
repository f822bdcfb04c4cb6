"""The figures of one loop, and how they are shown."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ctrldesign.analysis.break_points import Place
from ctrldesign.analysis.floquet import RESOLUTION, OrbitStability
from ctrldesign.analysis.loop_shape import Figure
from ctrldesign.analysis.mode_peaks import ModePeak
from ctrldesign.analysis.robust_stability import Robustness
from ctrldesign.arrays import Complex
from ctrldesign.evidence import FREQUENCY, Check, Evidence, Scaling
from ctrldesign.synthesis.charts import ShownLoop
from ctrldesign.synthesis.frequency_response import Response

# Each figure's label and unit.
FIGURES = {
    "decay_rate": ("Slowest decay of the loop", "1/s"),
    "gain_margin": ("Gain margin", "dB"),
    "phase_margin": ("Phase margin", "rad"),
    "delay_margin": ("Delay margin", "s"),
    "disk_margin": ("Disk margin, all actuators at once", ""),
    "peak_sensitivity": ("Peak of S at the actuators", ""),
    "peak_complementary_sensitivity": ("Peak of T at the actuators", ""),
    "crossover_frequency": ("Crossover frequency, on the slowest axis", FREQUENCY),
    "mode_attenuation": ("Least attenuation of a flexible mode", "dB"),
    "gamma": ("Gamma of the loop, on the whole plant", ""),
}
STABILITY_MARGIN = "stability_margin"  # a figure of the whole range of plants, and not of one
AT_A_BREAK = ("gain_margin", "phase_margin", "delay_margin")
OF_SCALED_INPUTS = ("disk_margin", "peak_sensitivity", "peak_complementary_sensitivity")
FROZEN = "at a frozen instant"
_ALIKE = 2e-3  # margins closer than this are set by the same loop


@dataclass(frozen=True)
class LoopFigures:
    """`stable` is None where there is no linear loop. An unstable one has only its decay rate.

    `notes` name the modes that are left out, or say why there is no loop. `caveats` say what else the
    figures assume. Of the `margins` at each place, `figures` has the least.

    Where the loop varies along an orbit, `stable` and the decay rate come from `orbit`, and all else
    from the instant `frozen_at`. It may then have either without the other.
    """

    stable: bool | None
    figures: Mapping[str, float | None]
    notes: Sequence[str] = ()
    poles: Complex = field(default_factory=lambda: np.zeros(0, complex), repr=False)
    sensitivity: Response | None = field(default=None, repr=False)
    margins: Mapping[Place, Mapping[str, Figure]] = field(default_factory=dict, repr=False)
    shown: Sequence[ShownLoop] = field(default=(), repr=False)  # those that set a margin come first
    rejects_steady_load: bool | None = None  # on the actuators, with no error left
    robustness: Robustness | None = None  # behind the figure `stability_margin`
    reason: str = ""  # why figures have no value, unless it is unstable
    caveats: Sequence[str] = ()
    scaling: Scaling | None = None  # of the inputs, in S and T
    offset: float = 0.0  # the error at rest
    is_withdrawn: bool = False
    leaves_out_motion: bool = False  # whether the plant has a lasting mode that nothing moves
    modes: Sequence[ModePeak] = field(default=(), repr=False)  # an unstable loop has these too
    set_by: Mapping[str, str] = field(default_factory=dict, repr=False)  # `where`, but for margins
    frozen_at: float | None = None
    orbit: OrbitStability | None = None

    @property
    def is_linearised(self) -> bool:
        """Whether there is a time-invariant loop that stands for it, if only at one instant."""
        return self.frozen_at is not None if self.orbit else self.stable is not None

    def is_frozen(self, metric: str) -> bool:
        """Whether this figure is that of one instant of a loop that varies."""
        if self.frozen_at is None:
            return False
        if metric == "decay_rate" and self.orbit:
            return self.figures[metric] != self.orbit.decay_rate
        return True

    @property
    def margins_at(self) -> dict[str, dict[str, float | None]]:
        return {
            place: {name: each.value for name, each in own.items()}
            for place, own in self.margins.items()
        }

    @property
    def crossover(self) -> float:
        """The frequency of the least phase margin or, if no loop's gain reaches 1, the slowest decay."""
        at = next((each.phase_at for each in self.shown if each.phase_at), None)
        return at.frequency if at else self.figures["decay_rate"] or 0.0

    def value(self, metric: str, at: Place | None = None) -> float | None:
        if at and at in self.margins:
            return self.margins[at][metric].value
        return self.figures.get(metric)

    def where(self, metric: str, at: Place | None = None) -> str:
        """The loop or the mode that sets a figure, or why it has no value."""
        if metric not in AT_A_BREAK:
            return self.set_by.get(metric, "")
        if at and at in self.margins:
            return self.margins[at][metric].where
        value, own = self.figures[metric], [each[metric] for each in self.margins.values()]
        if value is None:
            return [each.where for each in own if each.value is None][-1] if own else ""
        return next((e.where for e in own if e.value and e.value <= value * (1 + _ALIKE)), "")

    def why_none(self, metric: str, at: Place | None = None) -> str:
        if self.instability:
            return f"the loop is {self.instability}"
        if metric == "decay_rate" and self.orbit and self.orbit.reason:
            return f"its stability over an orbit cannot be told: {self.orbit.reason}"
        return self.where(metric, at) or self.reason or "it could not be computed"

    @property
    def instability(self) -> str:
        """What grows, in words, if anything does."""
        if self.stable is not False:
            return ""
        if self.orbit:
            return (
                f"unstable over an orbit, with a Floquet multiplier of {self.orbit.size_in_words}"
            )
        pole = max(self.poles, key=np.real)
        ringing = f" ± {abs(pole.imag):.3g}j" if abs(pole.imag) > 1e-9 * abs(pole) else ""
        when = "" if self.frozen_at is None else f" {FROZEN}"
        return f"unstable{when}, with a pole at s = {pole.real:.4g}{ringing}"

    def over_the_orbit(self, orbit: OrbitStability) -> LoopFigures:
        """These figures of a frozen instant, with the stability that the whole orbit shows."""
        found = replace(self, stable=orbit.stable, orbit=orbit, notes=[orbit.note, *self.notes])
        if orbit.stable is False or not self.stable:
            figures = dict.fromkeys(self.figures) | {"decay_rate": orbit.decay_rate}
            reason = f"the loop is {self.instability}" if self.instability else self.reason
            return LoopFigures(orbit.stable, figures, found.notes, reason=reason, orbit=orbit)
        decay, frozen = orbit.decay_rate, self.figures["decay_rate"] or 0.0
        if decay is not None:
            # What dies well within an orbit is too fast for the orbit to change, or to measure.
            decay = frozen if orbit.multiplier == RESOLUTION else min(decay, frozen)
        return replace(found, figures={**self.figures, "decay_rate": decay})

    def withdrawn(self, reason: str) -> LoopFigures:
        """With no figures, since they would not be true of what flies."""
        note = f"The loop's figures have no value: {reason}."
        return LoopFigures(
            None, dict.fromkeys(self.figures), [note], reason=reason, is_withdrawn=True
        )

    def with_caveat(self, caveat: str) -> LoopFigures:
        if self.stable is None and not self.is_linearised:
            return self
        return replace(self, caveats=[*self.caveats, caveat])

    def evidence(self) -> Evidence:
        notes = list(self.notes)
        if self.instability:
            notes.insert(0, f"The loop is {self.instability}.")
        checks = [
            Check(
                f"{label}, {FROZEN}" if self.is_frozen(name) else label,
                self.figures[name],
                unit,
                self.stable if name == "decay_rate" else None,
                name,
            )
            for name, (label, unit) in FIGURES.items()
            if self.figures.get(name) is not None
        ]
        return Evidence(notes, checks, scalings=[self.scaling] if self.scaling else [])
