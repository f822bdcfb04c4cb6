"""Sets what the product says of a spec against the outside simulator.

The spec is run twice. The first run gives the figures, and the second has requirements whose limits
lie just either side of them. Each of those that passes is a claim, and so is each word of
instability. A failed requirement claims nothing, and is not looked at.
"""

import warnings
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np

import ctrldesign
from tests.support.documents import document_of, studied
from tests.support.search.flights import DIVERGED, flown, measured
from tests.support.search.models import model_of, number
from tests.support.search.near_rest import Fate, NearRest
from tests.support.search.specs import CONTROLLER, Dice

STEPS = 8  # of the outside integrator, in a sample
SLACK = 0.005  # of a signal's size: how far a run's limit is from the product's figure
WITHIN = 0.95  # the share of a loop's figure that is required
LEAST_DECAY = 0.75  # of a passed decay rate: repeated poles make the measured one that much less
MOST_GAIN = 30.0  # dB: with more, the kick would saturate the actuators
MOST_DELAY = 60  # samples
LARGEST_BOX = 3.0  # times the stated ranges
COUNTS = ("limit_violations", "saturated_time", "settling_time")  # these have only an upper limit
MARGINS = ("gain_margin", "delay_margin")


class Outcome(Enum):
    TRUE = "true"
    FALSE = "false"
    UNDECIDED = "undecided"


@dataclass(frozen=True)
class Check:
    claim: str  # a metric's name, or "unstable"
    outcome: Outcome
    detail: str


def examined(spec, seed=0):
    """The spec with the requirements that it was given, and a check of each claim about it."""
    certain = {key: value for key, value in spec["plant"].items() if key != "uncertainty"}
    problem = ctrldesign.Problem(**spec | {"plant": certain})
    first = document_of(problem.run())
    if first["designs"][CONTROLLER]["error"]:
        return spec, []
    scenes = scenes_of(spec, problem)
    requirements = [
        each for scene in scenes.values() for each in scene.requirements(first, Dice(seed, 1))
    ]
    spec = spec | {"requirements": requirements}
    document = studied(spec)
    checks = [check for scene in scenes.values() for check in scene.of_instability(document)]
    for requirement, verdict in zip(requirements, document["requirements"], strict=True):
        if verdict["passed"]:
            checks += scenes[requirement["scenarios"][0]].of_pass(requirement, document)
    return spec, checks


def scenes_of(spec, problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # an unstable loop is flown too
        controller = problem.design(CONTROLLER)
    return {
        name: Scene(spec["plant"], name, each, controller)
        for name, each in spec["scenarios"].items()
    }


class Scene:
    """One scenario, as the outside simulator sees it."""

    def __init__(self, plant, name, scenario, controller):
        self._plant, self._name, self._scenario = plant, name, scenario
        self._controller, self._dt = controller, controller.sample_time

    @cached_property
    def metrics(self):
        return self._metrics(STEPS)

    @cached_property
    def rests(self):
        return self._rests({})

    def _metrics(self, steps, nudge=0.0):
        model, duration = model_of(self._plant, self._scenario), self._scenario["duration"]
        model.start = model.start + nudge * model.scales(self._dt)
        flight = flown(model, self._controller, self._scenario, 2 * duration, steps)
        return measured(model, flight, self._scenario, self._dt)

    def _rests(self, changes):
        """Before and after each fault."""
        model, told = (
            model_of(self._plant, self._scenario, changes),
            self._scenario.get("announced", True),
        )
        return [NearRest(model, self._controller, each, told) for _, each in model.conditions()]

    def _loops(self, document):
        return [
            each
            for each in document["designs"][CONTROLLER]["loops"]
            if each["scenario"] == self._name
        ]

    def requirements(self, document, dice):
        found = [*self._on_the_run(document), *self._on_the_loops(self._loops(document), dice)]
        return [each | {"scenarios": [self._name]} for each in found]

    def _on_the_run(self, document):
        (run,) = (each for each in document["runs"] if each["scenario"] == self._name)
        figures = run["metrics"] | {"ape": run["metrics"].get("window_error")}
        if not self.metrics:  # the outside flight diverged, so no limit on the error may pass
            yield {"metric": "peak_error", "max": self._typed("peak_error", DIVERGED / 10)}
        for name, figure in figures.items():
            if figure is None or name not in self.metrics:
                continue
            slack = float(SLACK * self.metrics[name].size + 1e-9)
            # The limits on the wrong side pass only if the verdict ignores its own figure.
            for side in (1, -1) if figure > slack else (1,):
                yield {"metric": name, "max": self._typed(name, figure + side * slack)}
            if name not in (*COUNTS, "ape"):
                yield {"metric": name, "min": self._typed(name, figure - slack)}

    def _typed(self, metric, limit):
        if self._plant["kind"] != "spacecraft":
            return limit
        if metric.endswith("_error") or metric in ("overshoot", "ape"):
            return f"{limit!r} rad"
        return f"{limit!r} rad/s" if metric == "peak_rate" else limit

    def _on_the_loops(self, loops, dice):
        def least(name, place=None):
            values = [
                (each["margins"].get(place, {}) if place else each["figures"]).get(name)
                for each in loops
            ]
            return WITHIN * min((each for each in values if each is not None), default=0.0)

        places = [
            "actuators",
            "together",
            *(["axes"] if self._plant["kind"] == "spacecraft" else []),
        ]
        for name, most in zip(MARGINS, (MOST_GAIN, MOST_DELAY * self._dt), strict=True):
            place = dice.pick(None, None, *places)
            if (limit := min(least(name, place), most)) > 0:
                typed = f"{limit!r} dB" if name == "gain_margin" else limit
                yield {"metric": name, "min": typed} | ({"at": place} if place else {})
        for name in ("decay_rate", "disk_margin"):
            yield {"metric": name, "min": max(least(name), 1e-6)}
        if "uncertainty" in self._plant:
            yield {"metric": "stability_margin", "min": 0.2}

    def of_pass(self, requirement, document):
        """The checks of a requirement that passed."""
        metric = requirement["metric"]
        checker = {
            "gain_margin": self._gain_margin,
            "delay_margin": self._delay_margin,
            "disk_margin": self._disk_margin,
            "decay_rate": self._decay_rate,
            "stability_margin": lambda _: self._stability_margin(document),
        }.get(metric, self._run_metric)
        return [
            Check(metric, outcome, f"{requirement}: {detail}")
            for outcome, detail in checker(requirement)
        ]

    def _run_metric(self, requirement):
        name = requirement["metric"]
        if not self.metrics:
            yield Outcome.FALSE, "the outside flight diverges"
            return
        found = self.metrics[name]
        if "max" in requirement:
            excess = found.least - number(requirement["max"])
        else:
            excess = number(requirement["min"]) - found.most
        detail = f"the outside flight has {found.least:.6g}"
        if excess <= 0:
            yield Outcome.TRUE, detail
            return
        # A loop that chatters magnifies the least difference, and then no two simulators agree.
        again = self._metrics(2 * STEPS, nudge=1e-7).get(name)
        is_repeatable = again and (
            again.least == found.least or abs(again.least - found.least) < excess / 2
        )
        yield Outcome.FALSE if is_repeatable else Outcome.UNDECIDED, detail

    def _break_points(self, requirement):
        for rest in self.rests:
            for place, projections in rest.break_points.items():
                if requirement.get("at", place) == place:
                    for index, projection in enumerate(projections, start=1):
                        yield rest, projection, f"{place} {index}"

    def _gain_margin(self, requirement):
        factor = 10 ** (number(requirement["min"]) / 20)
        for rest, projection, place in self._break_points(requirement):
            for gain in (factor, 1 / factor):
                yield _if_stable(
                    rest.fate(projection, gain=gain), f"a gain of {gain:.4g} at {place}"
                )

    def _delay_margin(self, requirement):
        for rest, projection, place in self._break_points(requirement):
            yield _if_stable(
                rest.fate(projection, delay=requirement["min"]), f"that delay at {place}"
            )

    def _disk_margin(self, requirement):
        """The disk holds every gain from (2 - a) / (2 + a) to its inverse, at each actuator at once."""
        size = min(requirement["min"], 1.8)
        factor = (2 + size) / (2 - size)
        for rest in self.rests:
            count = len(rest.break_points["together"][0])
            for first in (factor, 1 / factor):
                gains = np.resize([first, 1 / first], count)
                # With a gain of 2, the projection is what is added to each command.
                yield _if_stable(
                    rest.fate(np.diag(gains - 1), gain=2.0), f"the gains {gains.round(3)}"
                )

    def _decay_rate(self, requirement):
        for rest in self.rests:
            rate = rest.decay_rate(requirement["min"])
            if rate is None:
                grows = rest.fate() is Fate.GROWS
                yield (
                    (Outcome.FALSE, "it grows") if grows else (Outcome.UNDECIDED, "it is too slow")
                )
            else:
                holds = rate > LEAST_DECAY * requirement["min"]
                yield Outcome.TRUE if holds else Outcome.FALSE, f"it decays at {rate:.4g}"

    def _stability_margin(self, document):
        """The figure is the claim: corners of the box that it gives, and the way to the worst plant."""
        found = min(
            (each["robustness"] for each in self._loops(document)), key=lambda each: each["margin"]
        )
        size, quantities, dice = (
            min(WITHIN * found["margin"], LARGEST_BOX),
            found["quantities"],
            Dice(2),
        )
        corners = [[dice.pick(-1, 1) for _ in quantities]]
        if quantities[0]["worst"] is not None:
            corners.append(
                [1 if each["worst"] > np.mean(each["proved"]) else -1 for each in quantities]
            )
        for corner in {tuple(side * np.array(each)) for each in corners for side in (1, -1)}:
            changes = {}
            for each, side in zip(quantities, corner, strict=True):
                middle, reach = self._range(each["name"])
                changes[each["name"]] = float(middle + side * size * reach)
            for rest in self._rests(changes):
                yield _if_stable(
                    rest.fate(), f"the plant {changes}, of a margin of {found['margin']:.4g}"
                )

    def _range(self, name):
        """The middle and the half width that the spec states."""
        stated = self._plant["uncertainty"]
        if name in stated.get("parameters", {}):
            least, most = stated["parameters"][name]
            return (least + most) / 2, (most - least) / 2
        key = name.split()[0]
        return 1.0, stated["frequencies" if key == "frequency" else key]

    def of_instability(self, document):
        """The checks of a loop that is called unstable, and of a plant within the ranges that is."""
        loops, warned = self._loops(document), " ".join(document["warnings"])
        if any(each["stable"] is False for each in loops):
            yield Check("unstable", *_if_unstable(self.rests, self._name))
        for each in loops:
            if f"Unstable on a plant within the stated uncertainty in {each['case']}:" in warned:
                changes = {}
                for quantity in each["robustness"]["quantities"]:
                    middle = self._range(quantity["name"])[0]
                    changes[quantity["name"]] = middle + (quantity["worst"] - middle) / WITHIN
                yield Check("unstable plant", *_if_unstable(self._rests(changes), str(changes)))


def _if_stable(fate, what):
    outcomes = {Fate.DECAYS: Outcome.TRUE, Fate.GROWS: Outcome.FALSE}
    return outcomes.get(fate, Outcome.UNDECIDED), f"with {what}, the outside loop {fate.value}"


def _if_unstable(rests, what):
    fates = [rest.fate() for rest in rests]
    if Fate.GROWS in fates:
        return Outcome.TRUE, f"{what}: the outside loop grows"
    if Fate.UNDECIDED in fates or any(rest.has_run_off for rest in rests):
        return Outcome.UNDECIDED, what
    return Outcome.FALSE, f"{what}: the outside loop comes to rest, and a kick dies away"
