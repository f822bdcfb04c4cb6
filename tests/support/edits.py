"""Random edits of a random spec, and what a run of it writes."""

import copy
import json
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import ctrldesign
from ctrldesign.cache.reuse import recording
from tests.support.search.specs import CONTROLLER, Dice, attitude, random_spec

METRICS = ("final_error", "settling_time", "control_effort", "gain_margin", "decay_rate")


def results(spec, reuse):
    """results.json without its measured times, or the refusal. And what was reused."""
    with warnings.catch_warnings(action="ignore"), recording(reuse) as tally:
        try:
            found = ctrldesign.Problem(**spec).run(reuse=reuse)
        except ctrldesign.SpecError as error:
            return str(error), tally.reused
    with TemporaryDirectory() as folder:
        found.write(folder, report=False)
        return written(folder), tally.reused


def written(folder):
    def without_timing(table):
        return {key: value for key, value in table.items() if key != "step_time"}

    return json.loads(Path(folder, "results.json").read_bytes(), object_hook=without_timing)


def edited_specs(seed, count):
    """A random spec, and then so many edits of it, each of the one before."""
    dice, spec = Dice(26, seed), random_spec(seed)
    _requirement(dice, spec)
    yield spec
    for _ in range(count):
        spec = copy.deepcopy(spec)
        dice.pick(*_EDITS)(dice, spec)
        yield spec


def _requirement(dice, spec):
    limit = {"metric": dice.pick(*METRICS), "max": dice.between(0.1, 50)}
    if limit["metric"] == "final_error" and spec["plant"]["kind"] == "spacecraft":
        limit["max"] = f"{limit['max']} deg"
    if "uncertainty" in spec["plant"] and dice.chance(0.3):
        limit = {"metric": "stability_margin", "min": dice.between(0.5, 2)}
    spec["requirements"] = [limit]


def _numbers(table):
    """The place of each number in it."""
    for key, value in table.items() if isinstance(table, dict) else enumerate(table):
        if isinstance(value, dict | list):
            yield from _numbers(value)
        elif isinstance(value, float) and value:
            yield table, key


def _any_number(dice, spec):
    """So slight a change shows whether the key has that number, and is seldom refused."""
    table, key = dice.pick(*_numbers(spec[dice.pick("plant", "scenarios")]))
    table[key] *= 1 + 1e-7


def _sample_time(dice, spec):
    spec["controllers"][dice.pick(*spec["controllers"])]["sample_time"] *= dice.pick(0.5, 2)


def _another_controller(dice, spec):
    law = {"method": "lqr", "sample_time": spec["controllers"][CONTROLLER]["sample_time"]}
    spec["controllers"] = {f"other_{len(spec['controllers'])}": law} | spec["controllers"]


def _another_scenario(dice, spec):
    scenario = copy.deepcopy(dice.pick(*spec["scenarios"].values()))
    spec["scenarios"] = {f"other_{len(spec['scenarios'])}": scenario} | spec["scenarios"]


def _campaign(dice, spec):
    scenario = dice.pick(*spec["scenarios"].values())
    scenario["dispersion"] = {"runs": dice.pick(2, 4), "gain": 0.1, "seed": dice.pick(0, 1)}


def _timeline(dice, spec):
    if spec["plant"]["kind"] != "spacecraft":
        return _any_number(dice, spec)
    scenario = dice.pick(*spec["scenarios"].values())
    scenario.pop("target", None)
    scenario["targets"] = [
        {"at": at, "attitude": attitude(dice, 0.01)} for at in (0, scenario["duration"] / 2)
    ]


_EDITS = (
    _requirement,
    _any_number,
    _any_number,
    _sample_time,
    _another_controller,
    _another_scenario,
    _campaign,
    _timeline,
)
