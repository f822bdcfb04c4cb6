"""Linear plants as MATLAB saves them, and as transfer functions."""

import re
import tomllib

import control
import matio
import numpy as np
import pytest
import scipy.io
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
# Three outputs and one input, so that a split in the wrong place or direction shows.
OUTPUTS, FEEDTHROUGH = np.array([[1.0, 0], [0, 2], [3, 0]]), np.array([[0.0], [0], [0.5]])
PACKED = np.block([[A, B], [OUTPUTS, FEEDTHROUGH]])
AT_2J = [1 / 2j, 2, 3 / 2j + 0.5]


def bordered(packed, states=2):
    """As MATLAB's pck and ltisys store it."""
    whole = np.pad(packed, (0, 1))
    whole[0, -1], whole[-1, -1] = states, -np.inf
    return whole


def cell(*matrices):
    holder = np.empty((1, len(matrices)), dtype=object)
    for place, matrix in enumerate(matrices):
        holder[0, place] = matrix
    return holder


def linearised(**keys):
    return ctrldesign.Problem(ctrldesign.Linear(**keys)).plant.linearize()


@pytest.fixture
def read(tmp_path):
    def plant(saved, version="v7", struct="", **keys):
        path = tmp_path / "plant.mat"
        if version == "v7":
            savemat(path, saved, do_compression=True)
        elif version == "v4":
            savemat(path, saved, format="4")
        elif version == "npz":
            np.savez(path := path.with_suffix(".npz"), **saved)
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


@pytest.mark.parametrize("version", ["matio v7", "matio v7.3"])
def test_a_matlab_string_beside_the_model_or_in_its_struct_does_no_harm(read, version):
    note = MatlabOpaque({"any": np.zeros((1, 1), dtype=np.uint64)}, "string")
    for saved in (MODEL | {"note": note}, {"model": MODEL | {"note": note}}):
        assert read(saved, version).dcgain() == pytest.approx(0.25)


def test_an_object_in_a_form_that_is_new_to_us_is_left_out_with_a_warning(
    read, monkeypatch, caplog
):
    novel = np.zeros(1, dtype=[("Kind", object)]).view(scipy.io.matlab.MatlabOpaque)
    load = scipy.io.loadmat
    monkeypatch.setattr(scipy.io, "loadmat", lambda file: load(file) | {"G": novel})
    assert read(MODEL).dcgain() == pytest.approx(0.25)
    assert "MATLAB's objects in a form that ctrldesign does not know" in caplog.text


@pytest.mark.parametrize("version", ["v4", "v7", "matio v7.3", "npz"])
@pytest.mark.parametrize(
    "saved",
    [
        {"ABCD": PACKED, "nx": 2},
        {"sys": PACKED, "n": 2, "Q": np.eye(2)},
        {"airframe": PACKED, "nStates": 2},
        {"abcd": PACKED, "nu": 1, "ny": 3},
        {"G": bordered(PACKED), "Q": np.eye(3)},
    ],
)
def test_a_packed_model_is_split_after_its_states(read, saved, version):
    saved = {name: np.atleast_2d(each) * 1.0 for name, each in saved.items()}
    assert read(saved, version)(2j).ravel() == pytest.approx(AT_2J)


@pytest.mark.parametrize(
    ("saved", "keys"),
    [
        ({"model": {"ABCD": PACKED, "nx": 2}, "nx": 1}, {}),
        ({"model": {"ABCD": PACKED}, "nx": 2}, {}),
        ({"a": {"ABCD": 2 * PACKED}, "b": {"ABCD": PACKED}, "nx": 2}, {"struct": "#b"}),
        ({"ABCD": PACKED, "nx": 1}, {"variables": {"state_count": 2}}),
        (MODEL | {"S": PACKED, "k": 2}, {"variables": {"packed": "S", "state_count": "k"}}),
        ({"AB": PACKED[:2], "C": OUTPUTS, "D": FEEDTHROUGH, "nx": 2}, {}),
    ],
)
def test_a_packed_model_may_be_in_a_struct_or_named_by_the_spec(read, saved, keys):
    assert read(saved, **keys)(2j).ravel() == pytest.approx(AT_2J)


def test_a_sample_time_beside_a_packed_model_makes_it_discrete(read):
    packed = {"ABCD": np.block([[AD, BD], [C, 0]]), "nx": 2}
    for saved in (packed | {"Ts": 0.1}, {"model": packed, "dt": 0.1}):
        plant = read(saved)
        assert (plant.dt, plant.dcgain()) == pytest.approx((0.1, 0.25))


@pytest.mark.parametrize("version", ["v7", "matio v7.3"])
def test_ltisys_keeps_the_descriptor_matrix_in_the_imaginary_part(read, version):
    packed = np.block([[A + 1j * (MASSES - np.eye(2)), B], [C, 0]])
    assert np.poly(read({"P": bordered(packed)}, version).poles()) == pytest.approx([1, 0.01, 0.04])


@pytest.mark.parametrize(
    ("saved", "version"),
    [
        ({"airframe": PACKED, "n": 7, "Kp": 3}, "v7"),
        ({"ABCD": PACKED}, "npz"),
        ({"G": bordered(PACKED), "K": bordered(2 * PACKED)}, "v7"),
        ({"sys": cell(A, B, OUTPUTS, FEEDTHROUGH)}, "v7"),
        ({"sys": cell(A, B, OUTPUTS, FEEDTHROUGH)}, "matio v7.3"),
        ({"arr_0": A, "arr_1": B, "arr_2": OUTPUTS, "arr_3": FEEDTHROUGH}, "npz"),
        ({"F": A, "G": B, "H": OUTPUTS, "J": FEEDTHROUGH}, "v7"),
    ],
)
def test_the_advice_for_a_model_under_other_names_works_as_it_is_printed(read, saved, version):
    with pytest.raises(SpecError) as refusal:
        read(saved, version)
    advice = re.search(r"variables( = \{ .*? \}|\.\w+ = \S+)(?=[.,])", str(refusal.value))[0]
    assert read(saved, version, **tomllib.loads(advice))(2j).ravel() == pytest.approx(AT_2J)


def test_a_matrix_that_the_spec_names_stands_before_the_packed_part_of_that_name(read):
    saved = {"ABCD": PACKED, "nx": 2, "C": [[0.0, 1]]}
    assert read(saved, variables={"C": "C", "D": ""})(2j) == pytest.approx(AT_2J[1] / 2)


@pytest.mark.parametrize(
    ("saved", "keys", "cause"),
    [
        ({"ABCD": PACKED, "nx": 2, "ny": 4}, {}, "2 states by nx and 1 states by ny"),
        ({"ABCD": PACKED, "N": 1}, {}, "nothing says how many states"),
        ({"log": np.ones((50, 4)), "order": 2}, {}, "must hold matrices named A and B"),
        (MODEL, {"variables": {"state_count": 2}}, "holds no packed model"),
        ({"ABCD": PACKED, "nx": 3}, {}, "5 by 3 cannot be split there"),
        ({"ABCD": PACKED, "nx": 1.5}, {}, "cannot be split there"),
        ({"G": bordered(PACKED)}, {"variables": {"state_count": 1}}, "by its last column and"),
        ({"ABCD": PACKED, "nx": 2, "E": MASSES}, {}, "may be the descriptor"),
        ({"ABCD": PACKED, "nx": 2, "Ts": 0.1}, {}, "look continuous"),
        ({"A": np.eye(3), "nx": 2}, {}, "must hold matrices named A and B"),
        ({"z": [[1, 2]], "p": [[1], [2], [3]]}, {}, r"holds z, p\. Save the model as plain"),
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
