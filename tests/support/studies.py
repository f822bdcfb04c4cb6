"""The shipped studies as plain tables, for tests that change them."""

import tomllib

import ctrldesign
from tests.support.vehicles import PROBLEMS


def tables(name):
    spec = tomllib.loads((PROBLEMS / f"{name}.toml").read_text("utf-8"))
    if isinstance(spec["plant"].get("modes"), str):
        spec["plant"]["modes"] = str(PROBLEMS / spec["plant"]["modes"])
    return {key: value for key, value in spec.items() if key not in ("tune", "source")}


def alone(name, controller, scenario, changes, scenario_changes=None, plant_changes=None):
    """One controller on one scenario, under the study's requirements on those. None removes a key."""
    spec = tables(name)
    settings = spec["controllers"][controller] | changes
    covering = [
        {key: value for key, value in each.items() if key not in ("controllers", "scenarios")}
        for each in spec["requirements"]
        if controller in each.get("controllers", [controller])
        and scenario in each.get("scenarios", [scenario])
    ]
    return ctrldesign.Problem(
        spec["plant"] | (plant_changes or {}),
        {controller: {key: value for key, value in settings.items() if value is not None}},
        {scenario: spec["scenarios"][scenario] | (scenario_changes or {})},
        covering,
    ).run()
