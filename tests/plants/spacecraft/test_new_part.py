"""A new part is one file, added to a copy of the package with nothing else changed."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ctrldesign.cache.code_version import code_version
from tests.support.outside import PYRAMID
from tests.support.vehicles import INERTIA

ROOT = Path(__file__).parents[3]
ROTOR, DAMPER = re.findall(
    r"```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.S
)
BIAS = np.array([0, 0, 20.0])

# It has a state, an input, a measurement and an outside torque.
FAN = '''
import casadi as ca
import numpy as np

from ctrldesign.evidence import Channel
from ctrldesign.plants.spacecraft.part import Effect, Part, Signal


class Fan(Part):
    """A fan about z that its motor keeps near 5 N m s, beside a leak that pushes about x."""

    key = "fan"
    settings_type = float
    states = [Signal(Channel("fan_momentum", "N m s", "z"), rest=5.0)]
    inputs = [Signal(Channel("fan_motor", "N m", "z"), -1.0, 1.0, rest=0.5)]
    measurements = [Channel("fan_reading", "N m s", "z")]

    def parameters(self, vehicle):
        return {"leak": self.settings}

    @staticmethod
    def effect(hub, own):
        change, axis = own["fan_motor"] - 0.1 * own["fan_momentum"], np.array([0, 0, 1.0])
        return Effect(
            momentum=axis * own["fan_momentum"],
            outside_torque=ca.vertcat(own["leak"], 0, 0),
            derivatives={"fan_momentum": change},
        )

    def measure(self, state):
        return state["fan_momentum"]
'''

SPEC = """
[plant]
kind = "spacecraft"
inertia = [400, 1200, 1100]
wheels = { layout = "pyramid", elevation = "45 deg", max_torque = 0.6 }
%s

[scenarios.slew]
duration = 300
initial.attitude = { roll = "4 deg", pitch = "-3 deg", yaw = "5 deg" }

[[requirements]]
metric = "final_error"
max = "0.05 deg"

[controllers]
"""
WITH_ROTOR = SPEC % 'rotor = { momentum = "[0, 0, 20] N m s" }'


def with_part(folder, name, source):
    shutil.copytree(ROOT / "ctrldesign", folder / "ctrldesign")
    (folder / "ctrldesign/plants/spacecraft/actuators" / name).write_text(source)
    return folder


def python(folder, *arguments):
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def flown(folder, spec, controllers, *options):
    """Each controller's CSV, as a function from a channel's name to its columns."""
    tables = [f"{name} = {{ sample_time = 0.5, {keys} }}" for name, keys in controllers.items()]
    (folder / "spec.toml").write_text(spec + "\n".join(tables))
    python(folder, "-m", "ctrldesign", "run", "spec.toml", "--out", "out", "--jobs", "1", *options)

    def read(name):
        (path,) = (folder / "out/runs").glob(f"{name}[-._]*csv")
        header, *_ = path.read_text().splitlines()
        values = np.loadtxt(path, delimiter=",", skiprows=1)
        return lambda start: values[:, [each.startswith(start) for each in header.split(",")]]

    return {name: read(name) for name in controllers}


def total_momentum(columns, stored):
    in_body = columns("rate_")[:, -3:] @ INERTIA + columns("wheel_momentum") @ PYRAMID + stored
    return Rotation.from_quat(columns("q_")).apply(in_body)


@pytest.fixture(scope="module")
def rotor(tmp_path_factory):
    return with_part(tmp_path_factory.mktemp("rotor"), "rotor.py", ROTOR)


def test_the_rotor_flies_and_its_channel_reaches_the_csv(rotor):
    columns = flown(rotor, WITH_ROTOR, {"pd": 'method = "pd"'}, "--no-report")["pd"]
    torque = columns("rotor_torque")
    assert abs(torque).max() > 0.01
    assert torque == pytest.approx(np.cross(BIAS, columns("rate_")[:, -3:]), abs=1e-8)
    assert np.ptp(total_momentum(columns, BIAS), axis=0).max() < 1e-6
    assert np.ptp(total_momentum(columns, 0), axis=0).max() > 1


def test_the_rotors_momentum_gives_the_linearisation_its_nutation(rotor):
    """A gyrostat at rest nutates at h / sqrt(J_x J_y)."""
    (rotor / "linear.toml").write_text(WITH_ROTOR + 'pd = { method = "pd", sample_time = 1 }')
    program = "import ctrldesign as c; print(c.load('linear.toml').plant.linearize().A.tolist())"
    poles = np.linalg.eigvals(json.loads(python(rotor, "-c", program)))
    assert poles.imag.max() == pytest.approx(20 / np.sqrt(400 * 1200), rel=1e-9)


def test_runs_from_code_with_another_part_are_never_mixed_with_these(rotor):
    program = f"from {code_version.__module__} import *; print(code_version())"
    assert python(ROOT, "-c", program).strip() == code_version()
    assert python(rotor, "-c", program).strip() != code_version()


def test_the_manuals_damper_keeps_the_momentum_and_gains_the_work_done_on_it(tmp_path):
    with_part(tmp_path, "damper.py", DAMPER)
    keys = 'damper = { inertia = "30 kg m^2", viscosity = "5 N m s" }'
    columns = flown(tmp_path, SPEC % keys, {"pd": 'method = "pd"'}, "--no-report")["pd"]
    sphere, rate = columns("sphere_rate"), columns("rate_")[:, -3:]
    assert np.ptp(total_momentum(columns, 30 * sphere), axis=0).max() < 1e-6
    work = np.trapezoid(5 * ((rate - sphere) * sphere).sum(axis=1)[:21], dx=0.5)
    assert 30 * sphere[20] @ sphere[20] / 2 == pytest.approx(work, rel=0.01)
    assert work > 1e-5


METHODS = {
    "lqr": 'method = "lqr"',
    "nmpc": 'method = "nmpc"',
    "optimal": 'method = "time_optimal"',
    "smooth": 'method = "pd", guidance = "smooth"',
    "twisting": 'method = "super_twisting"',
}


@pytest.mark.slow
def test_every_family_of_law_flies_the_rotor_and_the_export_says_who_plans(rotor):
    for columns in flown(rotor, WITH_ROTOR, METHODS).values():
        assert np.ptp(total_momentum(columns, BIAS), axis=0).max() < 1e-6
    said = python(rotor, "-m", "ctrldesign", "export", "spec.toml", "nmpc", "--out", "c")
    assert "no model of the vehicle's rotor" in " ".join(said.split())


@pytest.mark.slow
def test_a_part_with_a_state_an_input_and_an_outside_torque_flies_beside_a_mode(tmp_path):
    with_part(tmp_path, "fan.py", FAN)
    keys = 'fan = 0.002\nmodes = [{ frequency = "2 rad/s", damping = 0.05, coupling = [3, 0, 5] }]'
    for columns in flown(tmp_path, SPEC % f"{keys}\nsensors.delay = 0.5", METHODS).values():
        assert columns("fan_motor") == pytest.approx(0.5)
        stored = columns("fan_momentum") * [0, 0, 1] + columns("mode_rate") * [3, 0, 5]
        torque = Rotation.from_quat(columns("q_")).apply([0.002, 0, 0])
        momentum = total_momentum(columns, stored)
        assert momentum[-1] - momentum[0] == pytest.approx(
            np.trapezoid(torque, dx=0.5, axis=0), abs=1e-5
        )
