"""The `mu` method, on Wie and Bernstein's benchmark with only the far mass measured."""

import numpy as np
import pytest
from scipy.linalg import expm

import ctrldesign
from tests.support.vehicles import RIGID, designed

PLANT = {
    "kind": "linear",
    "parameters": {"k": 1},
    "A": [[0, 0, 1, 0], [0, 0, 0, 1], ["-k", "k", 0, 0], ["k", "-k", 0, 0]],
    "B": [0, 0, 1, 0],
    "E": [0, 0, 0, 1],
    "C": [[0, 1, 0, 0]],
}


def radii(controller, springs):
    law, c = controller.state_space(), np.eye(4)[[1]]
    for k in springs:
        whole = np.zeros((5, 5))
        whole[:2, 2:4], whole[2], whole[3] = np.eye(2), [-k, k, 0, 0, 1], [k, -k, 0, 0, 0]
        a, b = np.hsplit(expm(controller.sample_time * whole)[:4], [4])
        loop = np.block([[a + b @ law.D @ c, b @ law.C], [law.B @ c, law.A]])
        yield abs(np.linalg.eigvals(loop)).max()


@pytest.mark.parametrize("ends", [[0.8, 1.25], pytest.param([0.5, 2], marks=pytest.mark.slow)])
def test_mu_is_stable_on_every_spring_where_hinf_is_not(ends, tmp_path):
    plant, springs = PLANT | {"uncertainty": {"parameters": {"k": ends}}}, np.linspace(*ends, 200)
    assert max(radii(designed(plant, "hinf", 0.05), springs)) > 1
    designed(plant, "mu", 0.05).save(tmp_path / "mu.ctrl")
    assert max(radii(ctrldesign.load_controller(tmp_path / "mu.ctrl"), springs)) < 1


@pytest.mark.slow
def test_a_range_in_which_the_input_changes_its_sign_has_no_design():
    plant = {"kind": "linear", "parameters": {"b": 1}, "A": [[1]], "B": [["b"]]}
    with pytest.raises(ctrldesign.DesignError, match="% of the stated ranges"):
        designed(plant | {"uncertainty": {"parameters": {"b": [-1, 2]}}}, "mu", 0.05)


def test_mu_without_ranges_is_refused():
    with pytest.raises(ctrldesign.SpecError, match=r"plant\.uncertainty"):
        designed(RIGID, "mu")
