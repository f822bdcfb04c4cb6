"""A spacecraft's planner for a law whose feedback is known, and for frequencies that are not."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ctrldesign.errors import DesignError
from ctrldesign.evidence import Check, Evidence
from ctrldesign.guidance.plan import Plan, Tracking
from ctrldesign.guidance.planner import PlanSettings
from ctrldesign.guidance.robust.problem import CHECKED, MOST_MODES, Loop, ShapingProblem, Verdict
from ctrldesign.guidance.robust.search import shortest
from ctrldesign.guidance.slew.planner import SlewPlanner
from ctrldesign.guidance.slew.problem import Slew
from ctrldesign.plants.plant import Plant


def frequency_spread(plant: Plant) -> float:
    """The share by which each mode's frequency may be off, or 0 if the plant states none."""
    return plant.settings.uncertainty.frequencies if plant.settings.uncertainty else 0.0


class RobustSlewPlanner(SlewPlanner):
    def __init__(self, plant: Plant, settings: PlanSettings, tracking: Tracking) -> None:
        super().__init__(plant, settings)
        self._tracking = tracking

    def _moving(self, slew: Slew, sample_time: float) -> Plan:
        settings, spread = self.settings, frequency_spread(self.plant)
        as_plan = partial(self._ending_at_rest, slew, sample_time)
        loop = Loop(sample_time, self._tracking, as_plan, self._share(slew), settings.cone_margin)
        found = shortest(ShapingProblem(slew, spread, loop))
        shortfall = (
            "no plan was found that keeps within quiet_angle, quiet_rate and the limits with each "
            f"frequency within {100 * spread:g} %."
        )
        if not math.isfinite(found.excess):
            plain = SlewPlanner(self.plant, settings)._moving(slew, sample_time)
            flown = "It flies one that is robust in open loop only."
            return replace(plain, shortfall=f"{shortfall} {flown}")
        duration = len(found.trial.spline.commands) * sample_time
        shortfall += (
            f" It flies the quietest that was found, which takes {duration:.4g} s and leaves "
            f"{math.degrees(found.angle):.2g} deg and {math.degrees(found.rate):.2g} deg/s."
        )
        return replace(
            found.trial.plan,
            evidence=self._evidence(slew, found, duration),
            shortfall=shortfall if found.excess > 1 else None,
            prices=partial(self._price, slew, duration),
        )

    def _evidence(self, slew: Slew, found: Verdict, duration: float) -> Evidence:
        def predicted(name: str, value: float, unit: str, most: float) -> Check:
            # A prediction can fail a plan, but only a run can pass it.
            return Check(f"Predicted {name}", value, unit, False if value > most else None)

        checks = [
            Check("Plan", duration, "s"),
            Check("Share of torque", float(np.max(abs(found.trial.spline.commands)))),
            predicted("error", found.angle, "rad", self.settings.quiet_angle),
            predicted("rate", found.rate, "rad/s", self.settings.quiet_rate),
        ]
        note = (
            f"The predicted error and rate are the largest after the plan on {CHECKED} vehicles with "
            f"each frequency within {100 * frequency_spread(self.plant):g} %. They come from the loop "
            "linearised along the plan, with no estimator, delay, disturbance or other model error."
        )
        if len(slew.plant.vehicle.modes) > MOST_MODES:
            note += f" That loop holds only the {MOST_MODES} modes that move the hub most."
        if slew.plant.actuation.lag:
            note += (
                " The actuators lag, so the hub is this quiet only some ten time constants later."
            )
        return Evidence([note], checks)

    def _price(self, slew: Slew, duration: float) -> list[Check]:
        """Against the plan that leaves the design model's modes at rest, with the same margins."""
        with suppress(DesignError):
            plain = self._with_margin(slew, robust=False)[0].duration
            return [Check("Price of robustness", duration - plain, "s")]
        return []
