import numpy as np
import pytest

from ctrldesign.symbolic.integrators import zero_order_hold
from ctrldesign.synthesis import broken_loops
from ctrldesign.synthesis.frequency_response import Response, sensitivity

STEP = 0.05


def loop(a, b, c, gain):
    p, m = len(c), b.shape[1]
    static = np.zeros((0, 0)), np.zeros((0, p)), np.zeros((m, 0)), -np.atleast_2d(gain)
    return Response(sensitivity((*zero_order_hold(a, b, STEP), c), static), STEP)


def margins(response):
    each = np.eye(response.values.shape[1])
    return broken_loops.margins(broken_loops.OneAtATime(response, each, each))


def is_stable(response):
    return response.poles.real.max() < 0


def test_a_sampled_integrator_has_the_margins_of_its_closed_form():
    g = 0.4
    response = loop(np.zeros((1, 1)), np.eye(1), np.eye(1), g / STEP)
    found = margins(response)
    assert found.gain == pytest.approx(20 * np.log10(2 / g))
    assert found.phase == pytest.approx(np.arccos(g / 2))
    assert response.peak() == pytest.approx(2 / (2 - g))
    assert response.peak(less=1) == pytest.approx(1, rel=1e-5)
    assert response.peak(less=0.5) == pytest.approx(2 / (2 - g) - 0.5)


def test_an_unstable_plant_is_lost_when_the_gain_falls():
    found = margins(loop(np.eye(1), np.eye(1), np.eye(1), 1.5))
    assert found.gain == pytest.approx(20 * np.log10(1.5), rel=1e-4)


def test_margins_agree_with_python_control():
    import control

    plant = control.ss(control.tf([4], [1, 3, 3, 1]))
    response = loop(plant.A, plant.B, plant.C, 1.0)
    found = margins(response)
    frequencies = np.geomspace(0.01, 60, 4000)
    gain, phase, distance, *_ = control.stability_margins(
        control.frd(plant.sample(STEP), frequencies)
    )
    assert found.gain == pytest.approx(20 * np.log10(gain), rel=1e-3)
    assert np.degrees(found.phase) == pytest.approx(phase, rel=1e-3)
    assert response.peak() == pytest.approx(1 / distance, rel=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_one_loop_of_several_goes_unstable_exactly_at_the_gain_margin(seed):
    from scipy.linalg import solve_discrete_are

    rng = np.random.default_rng(seed)
    a, b, c = rng.normal(size=(5, 5)), rng.normal(size=(5, 2)), np.eye(5)
    ad, bd = zero_order_hold(a, b, STEP)
    cost = solve_discrete_are(ad, bd, c, np.eye(2))
    gain = np.linalg.solve(np.eye(2) + bd.T @ cost @ bd, bd.T @ cost @ ad)
    limit = 10 ** (margins(loop(a, b, c, gain)).gain / 20)

    def survives(factor):
        scales = [[factor, 1], [1, factor], [1 / factor, 1], [1, 1 / factor]]
        return all(is_stable(loop(a, b * scale, c, gain)) for scale in scales)

    assert survives(0.999 * limit)
    assert not survives(1.001 * limit)


def test_a_resonance_a_millionth_wide_is_not_missed():
    damping = 1e-6
    a, b = zero_order_hold(np.array([[0, 1], [-1, -2 * damping]]), np.array([[0.0], [1]]), 1e-3)
    peak = Response((a, b, np.array([[1.0, 0]]), np.zeros((1, 1))), 1e-3).peak()
    assert peak == pytest.approx(1 / (2 * damping), rel=1e-4)
