"""Discrete equations, outputs and dead times."""

import control
import numpy as np
import pytest

import ctrldesign
from tests.support.general import CART, flown, problem, run

LOGISTIC = {"kind": "equations", "states": ["x"], "inputs": ["u"], "sample_time": 1}
LOGISTIC |= {"updates": {"x": "3.8 * x * (1 - x) + u"}, "limits": {"u": [-0.1, 0.1]}}
LAG = {"kind": "equations", "states": ["x"], "inputs": ["u"], "derivatives": {"x": "u - x"}}
LAG["limits"] = {"u": [-3, 3]}


@pytest.mark.parametrize("method", ["nmpc", "lqr"])
def test_a_chaotic_map_is_flown_exactly_and_held_at_its_fixed_point(method):
    fixed = 1 - 1 / 3.8
    flight = run(
        LOGISTIC,
        {"method": method, "sample_time": 1},
        {"duration": 60, "initial": {"x": 0.7}, "target": {"x": fixed}},
    )
    x, u = flight["x"], flight["u"]
    assert x[1:] == pytest.approx(3.8 * x[:-1] * (1 - x[:-1]) + u[:-1], abs=1e-14)
    assert x[-1] == pytest.approx(fixed, abs=1e-5)


def test_a_discrete_plant_is_linearised_as_a_discrete_system():
    plant = problem(LOGISTIC, {"sample_time": 1}, {"target": {"x": 1 - 1 / 3.8}}).plant.linearize()
    assert (plant.dt, plant.A[0, 0], plant.B[0, 0]) == pytest.approx((1, -1.8, 1))


def test_each_input_arrives_after_its_own_dead_time():
    plant = {
        "kind": "linear",
        "A": np.zeros((2, 2)),
        "B": np.eye(2),
        "delays": {"u1": 0.3, "u2": 0.1},
    }
    plant["initial_input"] = {"u1": 0.5}
    flight = run(plant, {"method": "lqr"}, {"duration": 8, "target": {"x1": 1, "x2": 1}})
    assert np.diff(flight["x1"]) / 0.1 == pytest.approx(
        [0.5] * 3 + list(flight["u1"][:-4]), abs=1e-12
    )
    assert np.diff(flight["x2"]) / 0.1 == pytest.approx([0, *flight["u2"][:-2]], abs=1e-12)
    assert flight.metrics["final_error"] < 1e-3


@pytest.mark.parametrize(
    "settings", [{"method": "lqr"}, {}, {"weights": {"input_change": {"u": 1}}}]
)
def test_on_an_exact_model_a_dead_time_only_shifts_the_response(settings):
    weights = {"state": {"x": 10}, "input": {"u": 1}} | settings.get("weights", {})

    def response(late):
        plant = LAG | {"delays": {"u": 0.1 * late}}
        controller = problem(plant, settings | {"weights": weights}, {"target": {"x": 1}}).design(
            "c"
        )
        return flown(controller, lambda x, u: u - x, [0], 20 + late, [1], late=late)[0][late:]

    assert response(12) == pytest.approx(response(0), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("outputs", [{}, {"outputs": ["position"]}])
@pytest.mark.parametrize("method", ["nmpc", "lqr", "time_optimal"])
def test_a_load_behind_a_dead_time_leaves_no_offset(method, outputs):
    scenario = {"duration": 50, "target": {"position": 1}, "disturbance": 0.05}
    flight = run(CART | {"delays": {"force": 0.5}} | outputs, {"method": method}, scenario)
    assert flight.metrics["final_error"] < 2e-3


def test_the_margins_are_those_of_the_predictor_round_the_dead_time():
    """For x+ = x + u, with u = -k (x + the commands in transit)."""
    plant = {"kind": "linear", "A": [0], "B": [1], "delays": {"u1": 3}}
    settings = {
        "method": "lqr",
        "sample_time": 1,
        "weights": {"state": {"x1": 0.1}, "input": {"u1": 1}},
    }
    settings["estimator"] = {"kind": "ekf", "process_noise": {"x1": 1}}
    loop = problem(plant, settings, {"duration": 5}).run().loops["c"][0].loop
    k, z = control.dlqr(1, 1, 0.1, 1)[0].item(), control.tf("z")
    opened = k / (1 + k * (1 / z + z**-2 + z**-3)) * z**-3 / (z - 1)
    factors = np.linspace(1, 5, 4001)
    stable = [
        abs(np.roots(np.polyadd(opened.den[0][0], each * opened.num[0][0]))).max() < 1
        for each in factors
    ]
    assert 10 ** (loop.figures["gain_margin"] / 20) == pytest.approx(
        factors[stable.index(False)], rel=2e-3
    )


@pytest.mark.parametrize(
    ("plant", "controller", "message"),
    [
        (
            LAG | {"delays": {"u": 2000}},
            {},
            "sample_time: the longest dead time is 20000 samples.* at least 0.2\\.",
        ),
        (
            LOGISTIC | {"delays": {"u": 2.5}},
            {"sample_time": 2},
            "the dead time of u is 2.5 of the plant's own periods.* multiple of 1 ",
        ),
        (LAG | {"delays": {"x": 1}}, {}, 'delays.x: unknown input "x"'),
        (LAG | {"outputs": {"y": "x + u"}}, {}, "outputs.y: an output is measured before"),
        (LAG | {"outputs": {"x": "2 * x"}}, {}, 'outputs: the name "x" is taken'),
        (LAG | {"outputs": ["z"]}, {}, 'outputs.z: at character 1: unknown name "z"'),
        (LAG | {"updates": {"x": "u"}}, {}, "Not in both"),
        (LAG | {"sample_time": 1}, {}, "plant.sample_time: a discrete plant has both"),
        (LOGISTIC, {"sample_time": 1.5}, "sample_time: the plant exists only every 1"),
        (LOGISTIC, {"sample_time": 1, "method": "time_optimal"}, "only if it is linear"),
    ],
)
def test_bad_input_names_the_key_and_the_cause(plant, controller, message):
    with pytest.raises(ctrldesign.SpecError, match=message):
        problem(plant, controller, {"duration": 3})
