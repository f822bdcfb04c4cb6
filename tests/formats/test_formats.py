"""What users stored with a release still opens. A stored sample is never edited."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import ctrldesign
from tests.formats.surface import keys, surface

FOLDERS = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.txt"))
NEAR_TARGET = np.array([1e-4, -2e-4, 3e-4, 1, 1e-5, 0, -2e-5, 1, 0, -1, 0.5])


def first_commands(controller):
    return [controller(0.5 * k, NEAR_TARGET).tolist() for k in range(2)]


@pytest.mark.parametrize(
    "path",
    [path for folder in FOLDERS for path in sorted(folder.glob("*.ctrl"))],
    ids=lambda path: path.stem,
)
def test_a_stored_controller_gives_the_commands_that_it_gave_then(path):
    stored = json.loads((path.parent / "commands.json").read_text())[path.stem]
    assert np.allclose(
        first_commands(ctrldesign.load_controller(path)), stored, rtol=1e-4, atol=1e-7
    )


@pytest.mark.parametrize(
    "path",
    [path for folder in FOLDERS for path in sorted(folder.glob("flights/*.ctrl"))],
    ids=lambda path: path.stem,
)
def test_a_stored_controller_answers_a_recorded_flight_as_it_did_then(path):
    flight = json.loads(path.with_suffix(".json").read_text())
    controller, then = ctrldesign.load_controller(path), np.array(flight["commands"])
    now = [
        controller(k * controller.sample_time, y, flight["target"])
        for k, y in enumerate(flight["measurements"])
    ]
    assert np.allclose(now, then, rtol=0, atol=1e-4 * abs(then).max())


@pytest.mark.parametrize(
    "path",
    [path for folder in FOLDERS for path in sorted(folder.glob("flights/*.toml"))],
    ids=lambda path: path.stem,
)
def test_a_stored_spec_has_the_settings_of_the_controllers_that_were_saved_from_it(path):
    for name, method in ctrldesign.load(path)._study.controllers.items():
        saved = json.loads(path.with_name(f"{path.stem}-{name}.ctrl").read_text())
        assert saved["controller"].keys() <= method.as_table().keys()


def test_the_public_surface_has_lost_nothing():
    released = {
        line for folder in FOLDERS for line in (folder / "surface.txt").read_text().splitlines()
    }
    assert sorted(released - set(surface())) == []


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_stored_spec_runs_and_its_results_have_lost_no_key(folder, tmp_path):
    ctrldesign.load(folder / "spec.toml").run(only="pd").write(tmp_path, report=False)
    then, now = (json.loads((each / "results.json").read_text()) for each in (folder, tmp_path))
    assert keys(then) <= keys(now)
    assert now["passed"] == then["passed"]


def leaves(value):
    if isinstance(value, dict):
        return [*value, *leaves(list(value.values()))]
    return [leaf for each in value for leaf in leaves(each)] if isinstance(value, list) else [value]


@pytest.mark.parametrize(
    "path",
    [path for folder in FOLDERS for path in folder.glob("program.py")],
    ids=lambda path: path.parent.name,
)
def test_a_program_for_a_release_prints_what_it_printed_then(path):
    now = runpy.run_path(str(path))["output"]()
    for label, then in json.loads(path.with_suffix(".json").read_text()).items():
        spec, member = label.split()
        expected = [
            pytest.approx(each, rel=1e-6, abs=1e-8) if isinstance(each, float) else each
            for each in leaves(then)
        ]
        assert leaves(now[spec][member]) == expected, label


def test_a_later_format_is_refused_with_the_remedy(tmp_path):
    stored = json.loads((FOLDERS[0] / "pd.ctrl").read_text())
    (tmp_path / "pd.ctrl").write_text(json.dumps(stored | {"format": stored["format"] + 1}))
    with pytest.raises(ctrldesign.SpecError, match="Upgrade"):
        ctrldesign.load_controller(tmp_path / "pd.ctrl")


def test_a_spacecrafts_parameters_keep_their_released_order():
    plant = ctrldesign.load(FOLDERS[0] / "flights/appendage.toml").plant
    vehicle, modes = plant.vehicle, plant.vehicle.modes
    pieces = [vehicle.inertia, vehicle.actuators.axes, modes.coupling, modes.frequencies]
    pieces += [modes.damping, modes.patch_forces, vehicle.orbit_rate]
    assert modes.patch_forces.any()
    assert np.array_equal(
        plant.parameters, np.concatenate([np.ravel(each, "F") for each in pieces])
    )
