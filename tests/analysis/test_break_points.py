"""Margins at each actuator, on each body axis and in all actuators together, against closed forms."""

import json

import numpy as np
import pytest
from scipy.linalg import expm

import ctrldesign
from tests.support.vehicles import run

PYRAMID = {"layout": "pyramid", "elevation": "35 deg", "max_torque": 0.2}
PD = {"method": "pd", "sample_time": 0.25, "bandwidth": "0.04 rad/s", "damping": 0.7}
FLEXIBLE = {
    "kind": "spacecraft",
    "inertia": [28000, 4500, 29500],
    "modes": [{"frequency": "0.35 Hz", "damping": 0.005, "coupling": [0, 0, 140]}],
}


def loop_of(plant, law=PD, **scenario):
    (case,) = run(plant, law, duration=2, **scenario).loops["it"]
    return case.loop


def yaw_radius(delay):
    """Of the sampled yaw axis of FLEXIBLE under PD, with its command so late."""
    frequency, dt = 0.7 * np.pi, PD["sample_time"]
    forces = np.array([[0, 0, 0, 0, 1], [0, -(frequency**2), 0, -0.01 * frequency, 0]])
    whole = np.zeros((5, 5))
    whole[:2, 2:4], whole[2:4] = np.eye(2), np.linalg.solve([[29500, 140], [140, 1]], forces)
    age, share = divmod(delay / dt, 1)
    early, late = expm(share * dt * whole)[:4], expm((1 - share) * dt * whole)[:4]
    size = 5 + int(age)
    commands = np.vstack([np.zeros(size), np.eye(size - 4, size, 4)])
    commands[0, [0, 2]] = -29500 * np.array([0.04**2, 2 * 0.7 * 0.04])
    halfway = early @ np.vstack([np.eye(4, size), commands[-1]])
    step = np.vstack([late @ np.vstack([halfway, commands[-2]]), commands[:-1]])
    return abs(np.linalg.eigvals(step)).max()


def test_a_delay_in_all_wheels_at_once_has_the_margin_of_the_body_axis():
    limits = [
        {"metric": "delay_margin", "min": 5, "at": at} for at in (None, "actuators", "together")
    ]
    least, alone, together = run(
        FLEXIBLE | {"wheels": PYRAMID}, PD, limits, duration=2
    ).requirements
    assert yaw_radius(0.99 * least.worst) < 1 < yaw_radius(1.01 * least.worst)
    assert together.worst == pytest.approx(least.worst, rel=2e-3)
    assert (least.passed, alone.passed, together.passed) == (False, True, False)
    assert "set by axis z" in least.terms


def test_spare_wheels_do_not_widen_a_margin():
    six = np.random.default_rng(0).normal(size=(6, 3))
    actuators = [
        {"torquers": {"max_torque": 0.2}},
        {"wheels": PYRAMID},
        {"wheels": {"axes": six, "max_torque": [0.2, 0.1, 0.2, 0.3, 0.2, 0.2]}},
    ]
    first, *others = (loop_of(FLEXIBLE | each) for each in actuators)
    for loop in others:
        assert loop.margins_at["axes"] == pytest.approx(first.margins_at["axes"], rel=2e-3)
        for name, value in first.margins_at["axes"].items():
            assert loop.figures[name] < 1.002 * value


@pytest.mark.parametrize("seed", range(4))
def test_a_gain_in_all_inputs_together_is_lost_at_its_margin(seed):
    random = np.random.default_rng(seed)
    plant = {"kind": "linear", "A": random.normal(size=(4, 4)), "B": random.normal(size=(4, 3))}
    problem = ctrldesign.Problem(
        plant, {"it": {"method": "lqr", "sample_time": 0.1}}, {"s": {"duration": 1}}
    )
    g, k = problem.plant.linearize().sample(0.1), problem.design("it").state_space()
    limit = 10 ** (problem.run().loops["it"][0].loop.margins_at["together"]["gain_margin"] / 20)

    def survives(gain):
        loop = np.block([[g.A + gain * g.B @ k.D, gain * g.B @ k.C], [k.B, k.A]])
        return abs(np.linalg.eigvals(loop)).max() < 1

    assert all(map(survives, np.geomspace(1.001 / limit, limit / 1.001, 50)))
    assert not (survives(1.001 * limit) and survives(1 / (1.001 * limit)))


def test_the_plots_show_the_loop_that_sets_each_margin():
    loop = loop_of(FLEXIBLE | {"wheels": PYRAMID})
    by_gain, by_phase, by_delay = loop.shown[:3]
    assert abs(20 * np.log10(abs(by_gain.gain_at.value))) == pytest.approx(
        loop.figures["gain_margin"]
    )
    assert by_phase.phase_at.phase == pytest.approx(loop.figures["phase_margin"])
    assert {by_gain.name, by_phase.name, by_delay.name} <= {"axis x", "axis y", "axis z"}


def test_two_wheels_that_lie_across_the_body_axes_have_no_margin_on_them():
    limits = [{"metric": "gain_margin", "min": 6, "at": at} for at in ("axes", None)]
    results = run(FLEXIBLE | {"wheels": PYRAMID}, PD, limits, duration=2, failed_wheels=[1, 2])
    on_axes, least = results.requirements
    assert "one body axis at a time" in on_axes.unjudged[0].reason
    assert (on_axes.passed, least.passed) == (False, True)


@pytest.mark.parametrize(
    ("requirement", "said"),
    [
        ({"metric": "gain_margin", "min": 6, "at": "axes"}, "no body axes"),
        (
            {"metric": "decay_rate", "min": 0, "at": "together"},
            "only a gain, phase or delay margin",
        ),
        ({"metric": "gain_margin", "min": 6, "at": "wheels"}, "actuators"),
    ],
)
def test_a_place_that_does_not_apply_is_refused(requirement, said):
    plant, law = {"kind": "linear", "A": [[0]], "B": [1]}, {"method": "lqr", "sample_time": 0.1}
    with pytest.raises(ctrldesign.SpecError, match=said):
        run(plant, law, [requirement], duration=1)


def test_inputs_of_different_ranges_are_said_to_be_scaled(tmp_path):
    plant = {
        "kind": "linear",
        "A": [[0, 1], [-1, 0]],
        "B": [[1, 0], [0.5, 0.05]],
        "limits": {"u1": [-1, 1], "u2": [-20, 20]},
    }
    law = {"method": "lqr", "sample_time": 0.05}
    results = run(plant, law, [{"metric": "peak_sensitivity", "max": 2}], duration=1)
    assert "u1 by 1, u2 by 20" in results.requirements[0].terms
    results.write(tmp_path, report=False)
    scalings = json.loads((tmp_path / "results.json").read_text())["designs"]["it"]["scalings"]
    assert {"u1": 1, "u2": 20} in [each["factors"] for each in scalings if "S, T" in each["name"]]
