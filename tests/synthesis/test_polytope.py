import math

import numpy as np
import pytest

import ctrldesign
from ctrldesign import DesignError
from ctrldesign.synthesis import polytope
from ctrldesign.synthesis.norms import hinf_norm
from ctrldesign.synthesis.polytope import Region, certified_bound, robust_gain

C, D = np.eye(5, 4), np.eye(5)[:, 4:]
REGION = Region(decay=0.2, damping=0.3, radius=8)


def two_masses(k):
    a = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k, -k, 0, 0]], dtype=float)
    return a, np.eye(4)[:, 2:3], np.eye(4)[:, 3:]


VERTICES = [two_masses(0.5), two_masses(2)]


@pytest.fixture(scope="module")
def robust():
    return robust_gain(VERTICES, C, D, REGION, 0.1)


def test_a_first_order_plant_reaches_the_closed_form_bound():
    """x' = -x + u + w, z = (x, u): the norm sqrt(1 + k^2) / (1 + k) is least at k = 1."""
    one = np.eye(1)
    found = robust_gain([(-one, one, one)], np.eye(2)[:, :1], np.eye(2)[:, 1:], Region(), 0.001)
    assert math.sqrt(0.5) <= found.gamma <= 1.002 * math.sqrt(0.5)


@pytest.mark.parametrize("k", np.linspace(0.5, 2, 7))
def test_the_bound_and_the_region_hold_between_the_vertices(robust, k):
    a, b, e = two_masses(k)
    poles = np.linalg.eigvals(a - b @ robust.gain)
    assert hinf_norm(a - b @ robust.gain, e, C - D @ robust.gain) <= robust.gamma
    assert poles.real.max() <= -0.2
    assert (-poles.real / abs(poles)).min() >= 0.3
    assert abs(poles).max() <= 8


def test_the_bound_does_not_depend_on_the_units_of_states_or_time(robust):
    units, rate = np.array([1e3, 1e-2, 10, 1e-3]), 50
    vertices = [
        (rate * a * units / units[:, None], rate * b / units[:, None], rate * e / units[:, None])
        for a, b, e in VERTICES
    ]
    found = robust_gain(vertices, C * units, D, Region(0.2 * rate, 0.3, 8 * rate), 0.1)
    assert found.gamma == pytest.approx(robust.gamma, rel=0.01)


def test_the_recheck_refuses_a_certificate_for_what_it_does_not_cover(robust):
    found = robust.gain, robust.lyapunov
    assert certified_bound([two_masses(0.05)], C, D, REGION, *found) == math.inf
    assert certified_bound(VERTICES, C, D, Region(decay=2), *found) == math.inf
    assert certified_bound(VERTICES, C, D, REGION, robust.gain, -robust.lyapunov) == math.inf


def test_an_input_of_unknown_sign_has_no_gain():
    one = np.eye(1)
    vertices = [(one, 2 * one, one), (one, -one, one)]
    with pytest.raises(DesignError, match="no one gain"):
        robust_gain(vertices, np.eye(2)[:, :1], np.eye(2)[:, 1:], Region(), 0.1)


@pytest.mark.parametrize("sample_time", [0.001, 0.02])
@pytest.mark.parametrize(("count", "decay", "most"), [(3, 2, 3), (6, 1, 4)])
def test_integrators_take_any_region_whatever_the_solver_makes_of_it(
    sample_time, count, decay, most
):
    plant = {"kind": "linear", "A": np.eye(count, k=1), "B": np.eye(count)[-1]}
    law = {
        "method": "lmi_state_feedback",
        "sample_time": sample_time,
        "decay_rate": decay,
        "max_frequency": f"{most} rad/s",
    }
    gain = ctrldesign.Problem(plant, {"it": law}).design("it").state_space().D
    poles = np.linalg.eigvals(plant["A"] + np.outer(plant["B"], gain))
    assert poles.real.max() <= -decay
    assert abs(poles).max() <= most


def test_a_solver_that_fails_is_not_taken_for_a_proof(monkeypatch):
    monkeypatch.setattr(polytope, "_is_solved", lambda _: False)
    with pytest.raises(DesignError, match="failed numerically"):
        robust_gain(VERTICES, C, D, REGION, 0.3)
