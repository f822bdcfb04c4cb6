"""Linear plants as MATLAB saves them, and as transfer functions."""

import control
import matio
import numpy as np
import pytest
from matio.utils.matclass import MatlabOpaque
from scipy import signal, sparse
from scipy.io import savemat

import ctrldesign
from ctrldesign import SpecError

A, B, C = np.array([[0, 1], [-4.0, -1]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
MODEL = {"A": A, "B": B, "C": C}
AD, BD, *_ = signal.cont2discrete((A, B, C, 0), 0.1)
SAMPLED = {"A": AD, "B": BD, "C": C, "Ts": 0.1}
MASSES = np.diag([1.0, 100])


def linearised(**keys):
    return ctrldesign.Problem(ctrldesign.Linear(**keys)).plant.linearize()


@pytest.fixture
def read(tmp_path):
    def plant(saved, version="v7", struct="", **keys):
        path = tmp_path / "plant.mat"
        if version == "v7":
            savemat(path, saved, do_compression=True)
        else:
            matio.save_to_mat(str(path), saved, version=version.removeprefix("matio "))
        return linearised(system=f"{path}{struct}", **keys)

    return plant


def test_a_square_e_is_refused_until_the_spec_says_which_matrix_it_is(read):
    with pytest.raises(SpecError, match=r'variables\.descriptor = "E"'):
        read(MODEL | {"E": MASSES})
    poles = read(MODEL | {"E": MASSES}, variables={"descriptor": "E"}).poles()
    assert np.poly(poles) == pytest.approx([1, 0.01, 0.04])
    poles = read(MODEL | {"E": MASSES}, variables={"disturbance": "E"}).poles()
    assert np.poly(poles) == pytest.approx([1, 1, 4])


def test_a_descriptor_model_keeps_its_static_gain(read):
    saved = {"a": A, "b": B, "c": C, "d": 0, "e": [[2, 1], [0, 100]]}
    assert read(saved, variables={"descriptor": "e"}).dcgain() == pytest.approx(0.25)


def test_a_stored_sample_time_makes_the_plant_discrete(read):
    plant = read(SAMPLED)
    assert plant.dt == 0.1
    assert np.poly(plant.poles()) == pytest.approx(np.poly(np.exp(0.1 * np.roots([1, 1, 4]))))
    assert read(SAMPLED, sample_time="100 ms").dt == 0.1
    assert read(SAMPLED | {"Ts": -1}, sample_time=0.5).dt == 0.5
    assert read({"model": {"A": AD, "B": BD}, "Ts": 0.1}).dt == 0.1
    assert read(
        {"num": 0.5, "den": [1, -0.5], "Ts": 0.1, "a": 2, "b": 3}
    ).dcgain() == pytest.approx(1)
    assert read(MODEL | {"Ts": 0}).dt == 0
    assert read(MODEL | {"Ts": 0.1}, variables={"sample_time": ""}).dt == 0


def test_in_a_whole_workspace_the_exact_name_wins(read):
    others = {"a": 3, "b": 0.25, "c": 7, "d": 2, "e": 2.718, "note": "text", "t": np.arange(5000)}
    plant = read({"A": -0.025, "B": 0.1, "C": 1} | others)
    assert pytest.approx([-0.025, 0.1, 1, 0]) == [plant.A, plant.B, plant.C, plant.D]


@pytest.mark.parametrize("version", ["v7", "matio v7.3"])
@pytest.mark.parametrize(
    "saved",
    [
        MODEL | {"D": np.zeros((0, 0)), "E": np.zeros((0, 0))},
        MODEL | {"A": sparse.csc_matrix(A)},
        {"model": MODEL, "a": np.ones((1, 1)), "b": np.ones((1, 1))},
        {"study": {"plant": MODEL}},
        {"num": np.array([[0, 0, 1.0]]), "den": np.array([[1.0, 1, 4]])},
    ],
)
def test_each_way_that_matlab_saves_gives_the_same_plant(read, saved, version):
    assert read(saved, version)(2j) == pytest.approx(1 / 2j)


def test_one_struct_of_several_is_chosen_by_name(read):
    saved = {"slow": MODEL | {"B": 2 * B}, "fast": MODEL}
    assert read(saved, struct="#slow").dcgain() == pytest.approx(0.5)
    with pytest.raises(SpecError, match=r"plant\.mat#slow"):
        read(saved)


@pytest.mark.parametrize("version", ["matio v7", "matio v7.3"])
def test_an_ss_object_is_answered_with_the_line_that_exports_it(read, version):
    saved = {"G": MatlabOpaque({"Ts": np.zeros((1, 1))}, "ss")}
    with pytest.raises(SpecError, match=r"\[A, B, C, D, Ts\] = ssdata\(G\); save"):
        read(saved, version)
    assert read(saved | MODEL, version).dcgain() == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("saved", "keys", "cause"),
    [
        (SAMPLED, {"sample_time": 0.2}, "0.1 s, and sample_time says 0.2 s"),
        (MODEL | {"Ts": 0}, {"sample_time": 0.2}, "continuous"),
        (SAMPLED | {"Ts": -1}, {}, "gives no period"),
        (SAMPLED | {"dt": 0.01}, {}, "either may be the sample time"),
        (MODEL | {"Ts": 0.1}, {}, "look continuous"),
        ({"num": 1, "den": [1, 1, 4], "Ts": 0.1}, {}, "look continuous"),
        ({"a": 2, "b": 3, "Ap": A, "Bp": B}, {}, "Name others"),
        ({"A": 0.5, "B": 1, "Ts": 0.1, "Ad": np.exp(0.05)}, {}, "Ad is A sampled"),
        (MODEL | {"E": np.diag([1, 0])}, {"variables": {"descriptor": "E"}}, "singular"),
        (MODEL | {"E": 70e9}, {}, "no part of the model"),
        (MODEL | {"InputDelay": 2}, {}, "dead time"),
        ({"A": A, "B": B, "c": C}, {}, "c may be this model's C"),
        (MODEL | {"Ap": A, "Bp": B, "Cp": C}, {"variables": {"A": "Ap", "B": "Bp"}}, "Cp may be"),
        (MODEL | {"A": np.ones((2, 2, 3))}, {}, "3 dimensions"),
        (MODEL | {"A": 1j * A}, {}, "complex"),
    ],
)
def test_a_file_that_may_mean_two_plants_is_refused(read, saved, keys, cause):
    with pytest.raises(SpecError, match=cause):
        read(saved, **keys)


@pytest.mark.parametrize(
    ("top", "bottom"),
    [
        ([1], [1, 1]),
        ([0, 0, 3], [0, 2, 0.4, 8]),
        ([2, -1, 5], [4, 1, 0]),
        ([1e-18], np.poly([-1e-3] * 6)),
        ([1e20], np.poly([-1e4] * 5)),
    ],
)
def test_a_transfer_function_keeps_its_frequency_response(top, bottom):
    points = 1j * abs(np.roots(bottom)).max() * np.array([0.1, 0.9, 3])
    wanted = np.polyval(top, points) / np.polyval(bottom, points)
    for keys in [{"numerator": top, "denominator": bottom}, {"system": control.tf(top, bottom)}]:
        assert linearised(**keys)(points) == pytest.approx(wanted, rel=1e-8)


def test_coefficients_may_be_formulas_in_parameters():
    plant = linearised(
        numerator=["k - 1", 1], denominator=["m", 0.5, "k + m"], parameters={"m": 2, "k": 30}
    )
    assert plant(1j) == pytest.approx((29j + 1) / (30 + 0.5j))


def test_a_discrete_transfer_function_is_in_powers_of_z():
    plant = linearised(numerator=[0.5], denominator=[1, -0.5, 0], sample_time=0.1)
    assert (plant.dt, plant(2)) == pytest.approx((0.1, 0.5 / 3))


def test_a_matrix_of_transfer_functions_has_a_row_for_each_output():
    plant = linearised(numerator=[[[1], [2, 0]], [[0], [3]]], denominator=[1, 3, 2])
    assert plant(1j) == pytest.approx(np.array([[1, 2j], [0, 3]]) / (1 + 3j))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"numerator": [1, 0, 0], "denominator": [1, 1]}, "numerator: there are more zeros"),
        ({"numerator": [1]}, "denominator: this key is missing"),
        ({"numerator": [1], "denominator": [0, 0]}, "every coefficient is zero"),
        ({"numerator": [1], "denominator": [1, "k"]}, r"denominator\[2\]"),
        ({"numerator": [1], "denominator": [1, 1], "A": -1}, "given twice"),
        ({"numerator": [[1], [2]], "denominator": [1, 1]}, "a row of such lists"),
        ({"system": control.tf(1, [1, 1]), "sample_time": 0.1}, "continuous"),
        ({"system": control.tf(2, 1)}, "constant gain"),
    ],
)
def test_a_transfer_function_that_is_no_plant_is_refused(keys, cause):
    with pytest.raises(SpecError, match=cause):
        ctrldesign.Linear(**keys)


def test_mu_of_a_slow_transfer_function_is_its_peak_gain():
    bounds = ctrldesign.mu(control.tf(2e-18, np.poly([-1e-3] * 6)), [("complex", 1)])
    assert bounds.lower == pytest.approx(2, rel=1e-3)
