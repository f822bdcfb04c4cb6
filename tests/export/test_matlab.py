"""The matrices for MATLAB, against closed forms and against the callable's own answers."""

import control
import numpy as np
import pytest
from scipy.io import loadmat

import ctrldesign
from tests.support.exported import export
from tests.support.low_orbit import IMAGER, INERTIA
from tests.support.outside import attitude

CRAFT = {"kind": "spacecraft", "inertia": [4, 6, 5], "torquers": {"max_torque": 1}}
LATE = CRAFT | {"torquers": {"max_torque": 1, "lag": 0.3}, "sensors": {"delay": 0.4}}
CART = {"kind": "linear", "A": [[0, 1], [0, -1]], "B": [0, 2], "C": [1, 0], "inputs": ["push"]}


def written(folder, plant, method="lqr"):
    law = {"method": method, "sample_time": 0.2, "guidance": "none"}
    result = export(folder, {"plant": plant, "controllers": {"c": law}}, "c", "--mat")
    assert result.exit_code == 0, result.output
    return {each.name: loadmat(each) for each in (folder / "out").glob("*.mat")}, result


def system(file):
    return control.ss(*(file[key] for key in "ABCD"), file["Ts"].item())


def names(cells):
    return [each.item() for each in cells.ravel()]


def test_a_rigid_body_is_three_double_integrators_with_their_names(tmp_path):
    plant = written(tmp_path, CRAFT)[0]["c.plant.mat"]
    np.testing.assert_allclose(system(plant)(2j)[:3], np.diag(1 / (np.array([4, 6, 5]) * -4)))
    assert names(plant["OutputName"])[:4] == ["roll", "pitch", "yaw", "rate_x"]
    assert names(plant["InputName"]) == ["torque_x", "torque_y", "torque_z"]


@pytest.mark.parametrize(
    ("plant", "method"), [(CRAFT, "pd"), pytest.param(LATE, "lqr", marks=pytest.mark.slow)]
)
def test_small_motions_give_the_callables_commands(tmp_path, plant, method):
    law = system(written(tmp_path, plant, method)[0]["c.mat"])
    controller = ctrldesign.load(tmp_path / "spec.toml").design("c")
    outputs = 1e-6 * np.random.default_rng(0).standard_normal((320, 6))
    outputs[:300] *= 1e-6  # at rest, until the navigation filter's gain has settled
    commands = [controller(0, np.r_[attitude(*np.degrees(y[:3])), y[3:]]) for y in outputs]
    predicted = control.forced_response(law, U=outputs.T).outputs.T
    np.testing.assert_allclose(predicted, commands, atol=1e-3 * np.abs(commands).max())


@pytest.mark.parametrize(
    "plant", [pytest.param(LATE, marks=pytest.mark.slow), CART | {"delays": {"push": 0.6}}]
)
def test_closed_with_its_delays_the_loop_decays_as_the_results_say(tmp_path, plant):
    files = written(tmp_path, plant)[0]
    model, law = files["c.plant.mat"], files["c.mat"]
    late = round(model["InputDelay"].max() / 0.2 + law["InputDelay"].max())
    delay = control.append(*[control.ss(control.tf(1, [1] + [0] * late, 0.2))] * len(law["D"]))
    loop = control.feedback(control.c2d(system(model), 0.2), delay * system(law), +1)
    sizes = abs(loop.poles())
    assert sizes.max() < 1 + 1e-9
    checks = (
        ctrldesign.load(tmp_path / "spec.toml")._designed("c").with_loop_figures().evidence.checks
    )
    (decay,) = (each.value for each in checks if each.metric == "decay_rate")
    assert -np.log(sizes[sizes < 1 - 1e-9].max()) / 0.2 == pytest.approx(decay, rel=1e-5)
    assert late in (2, 3)


def test_a_spec_reads_the_plant_back(tmp_path):
    written(tmp_path, CART)
    read = ctrldesign.Problem({"kind": "linear", "system": str(tmp_path / "out/c.plant.mat")})
    assert read.plant.linearize()(1j) == pytest.approx(2 / (1j * (1j + 1)))


def test_behind_a_slow_star_tracker_the_law_alone_is_written_and_marked_so(tmp_path):
    slow_tracker = CRAFT | {"sensors": {"star_tracker": {"period": 1, "noise": "5 arcsec"}}}
    files, result = written(tmp_path, slow_tracker)
    assert "control law alone" in result.stderr
    assert "control law alone" in files["c.mat"]["Notes"].item()
    sampled = control.c2d(system(files["c.plant.mat"]), 0.2)
    assert abs(control.feedback(sampled, system(files["c.mat"]), +1).poles()).max() < 1


def test_a_controller_without_matrices_says_so_and_leaves_the_plant(tmp_path):
    law = {"method": "nmpc", "sample_time": 0.2, "horizon": 2, "cost": "(push - 1)^2"}
    plant = CART | {"A": [[-1]], "B": [1], "C": [1]}
    result = export(tmp_path, {"plant": plant, "controllers": {"c": law}}, "c", "--mat")
    assert (result.exit_code, "only the plant's" in result.stderr) == (0, True)
    assert [each.name for each in (tmp_path / "out").glob("*.mat")] == ["c.plant.mat"]


@pytest.mark.slow
def test_in_orbit_the_rods_act_in_the_field_of_the_epoch_and_the_files_say_so(tmp_path):
    files, result = written(tmp_path, IMAGER, "pd")
    plant, field = files["c.plant.mat"], 1e-6 * np.array([20.19, -1.24, -8.61])
    assert names(plant["InputName"])[4:] == ["dipole_x", "dipole_y", "dipole_z"]
    torques = np.diag(INERTIA) @ plant["B"][3:6, 4:]
    np.testing.assert_allclose(torques, np.cross(np.eye(3), field).T, atol=1e-8)
    said = [plant["Notes"].item(), files["c.mat"]["Notes"].item(), result.output]
    assert all("frozen as they are at the epoch" in each for each in said)
