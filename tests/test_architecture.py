"""The architecture page, tried as a new contributor would: on a copy of the package."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from ctrldesign.plants.plant import Plant

PACKAGE = Path(__file__).parents[1] / "ctrldesign"
PAGE = PACKAGE.parent / "docs" / "architecture.md"

METHOD = """
from typing import Literal

import numpy as np

from ctrldesign.methods.base.law import Law, LawOutput
from ctrldesign.methods.base.method import Design, Method


class Proportional(Method):
    method: Literal["proportional"] = "proportional"
    plant_kinds = None

    def design(self, plant):
        return Design({"gain": np.array(2.0)})

    def law(self, plant, numbers):
        def step(memory, now):
            error = now.state - now.reference.states
            return LawOutput(now.reference.commands - float(numbers["gain"]) * error)

        return Law(step)
"""

PLANT = """
from typing import Literal

import casadi as ca
import numpy as np

from ctrldesign.evidence import Channel, Evidence, Trace
from ctrldesign.plants.general.input_effort import InputEffort
from ctrldesign.plants.plant import Plant, PlantSettings


class Tank(PlantSettings):
    kind: Literal["tank"] = "tank"

    def build(self):
        return TankPlant(self)


class TankPlant(Plant):
    state_channels, input_channels = [Channel("level", "", [""])], [Channel("flow", "", [""])]
    disturbance_channel = Channel("leak", "", [""])
    input_limits, state_limits = (-np.ones(1), np.ones(1)), (np.array([-np.inf]), np.array([np.inf]))
    rest_state = rest_input = default_target = np.zeros(1)
    parameters = np.zeros(0)
    effort = property(InputEffort)

    def __init__(self, settings):
        t, x, u, d = (ca.SX.sym(name) for name in "txud")
        names = ["t", "x", "u", "disturbance", "parameters"]
        self.settings = settings
        self.dynamics = ca.Function("tank", [t, x, u, d, ca.SX(0, 1)], [u + d], names, ["xdot"])

    def resting_at(self, target):
        return target, 0 * target

    def initial_state(self, initial):
        return np.array([initial.state["level"]])

    def varied(self, true_plant):
        return self

    def traces(self, states, target, target_rate):
        return [Trace(Channel("axis_error", "", ["level"], plotted=False), states - target)]

    def describe(self):
        return Evidence(["A tank."])
"""

SPEC = """
plant = { kind = "tank" }
scenarios.drain = { duration = 20, initial.state = { level = 3 } }
requirements = [{ metric = "final_error", max = 1e-3 }]

[controllers]
"""
METHODS = ["proportional", "lqr", "hinf", "sliding_mode", "nmpc", "time_optimal"]


@pytest.mark.slow
def test_a_new_method_and_a_new_kind_of_plant_each_take_a_file_and_their_registry(tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / "ctrldesign")
    (copy / "methods" / "proportional.py").write_text(METHOD)
    (copy / "plants" / "tank.py").write_text(PLANT)
    for folder, before, added in [
        ("methods", "\nMETHODS", "from ctrldesign.methods.proportional import Proportional"),
        ("plants", "\nif TYPE", "from ctrldesign.plants.tank import Tank; KINDS.append(Tank)"),
    ]:
        registry = copy / folder / "registry.py"
        registry.write_text(registry.read_text().replace(before, f"{added}\n{before}", 1))
    tables = [f'{name} = {{ method = "{name}", sample_time = 0.1 }}' for name in METHODS]
    (tmp_path / "tank.toml").write_text(SPEC + "\n".join(tables))
    for words in ["run tank.toml --out out", "export tank.toml proportional --out c"]:
        command = [sys.executable, "-m", "ctrldesign", *words.split()]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
    runs = json.loads((tmp_path / "out" / "results.json").read_text())["runs"]
    assert [run["controller"] for run in runs] == METHODS
    assert runs[0]["metrics"]["minimum_time"] == pytest.approx(3, rel=1e-3)


def test_every_file_that_the_page_names_exists():
    named = re.findall(r"`((?:\w+/)+\w+\.py)`", PAGE.read_text())
    assert len(named) > 15
    paths = [(PACKAGE.parent if name.startswith("tests/") else PACKAGE) / name for name in named]
    assert [path for path in paths if not path.exists()] == []


def sources_outside_plants():
    paths = [path for path in PACKAGE.rglob("*.py") if PACKAGE / "plants" not in path.parents]
    return {path.relative_to(PACKAGE).as_posix(): path.read_text() for path in paths}


@pytest.mark.parametrize(
    "test_of_kind",
    [
        r"is(instance|subclass)\([^,]+, [\w |]*(Plant|Spacecraft|Equations|Linear)\b",
        r"type\(\w*\.?plant\)|(has|get)attr\([\w.]*plant\.settings",
        r"plant\.settings\.kind ([!=]=|in|not in)|defaults\.(planner|observer|cost) [!=]=",
        r"error_is_a_turn|takes_formulas",
    ],
)
def test_nothing_outside_plants_asks_which_kind_of_plant_it_holds(test_of_kind):
    sources = sources_outside_plants()
    assert len(sources) > 200
    assert [name for name, text in sources.items() if re.search(test_of_kind, text)] == []


def test_a_plant_has_at_most_60_public_members():
    members = {name for name in [*dir(Plant), *Plant.__annotations__] if not name.startswith("_")}
    assert {"dynamics", "linearize", "sensing"} <= members
    assert len(members) <= 60
