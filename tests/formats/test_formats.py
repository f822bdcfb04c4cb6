"""What users stored with a release still opens. A numbered folder is never edited."""

import json
from pathlib import Path

import numpy as np
import pytest

import ctrldesign

FOLDERS = sorted(path for path in Path(__file__).parent.iterdir() if path.name.isdigit())
NEAR_TARGET = np.array([1e-4, -2e-4, 3e-4, 1, 1e-5, 0, -2e-5, 1, 0, -1, 0.5])


def first_commands(controller):
    return [controller(0.5 * k, NEAR_TARGET).tolist() for k in range(2)]


def keys(value, above=""):
    if isinstance(value, dict):
        return {each for name, inner in value.items() for each in keys(inner, f"{above}.{name}")}
    if isinstance(value, list):
        return {above, *(each for inner in value for each in keys(inner, above))}
    return {above}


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


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_stored_spec_runs_and_its_results_have_lost_no_key(folder, tmp_path):
    ctrldesign.load(folder / "spec.toml").run(only="pd").write(tmp_path, report=False)
    then, now = (json.loads((each / "results.json").read_text()) for each in (folder, tmp_path))
    assert keys(then) <= keys(now)
    assert now["passed"] == then["passed"]


def test_a_later_format_is_refused_with_the_remedy(tmp_path):
    stored = json.loads((FOLDERS[-1] / "pd.ctrl").read_text())
    (tmp_path / "pd.ctrl").write_text(json.dumps(stored | {"format": stored["format"] + 1}))
    with pytest.raises(ctrldesign.SpecError, match="Upgrade"):
        ctrldesign.load_controller(tmp_path / "pd.ctrl")
