"""Typed costs, trees, estimators and dead times in C. `built` holds its commands against Python's."""

import numpy as np
import pytest

from tests.support.exported import SANITIZED, built, replaying
from tests.support.general import CART, VTOL, flown
from tests.support.late_plant import flown_late
from tests.support.studies import tables

pytestmark = pytest.mark.usefixtures("quick_compiler")
LIMITED = CART | {"constraints": ["speed <= 0.4"], "rate_limits": {"force": [-2, 2]}}


def spec(plant, controller, scenario):
    settings = {"method": "nmpc", "sample_time": 0.1} | controller
    return {"plant": plant, "controllers": {"c": settings}, "scenarios": {"s": scenario}}


def agree(folder, controller, slope, start, samples, target, **more):
    """In a closed loop of their own, on a case that the export has not seen."""
    theirs = flown(controller, slope, start, samples, target, **more)[1]
    with replaying(folder, controller.sample_time, theirs.shape[1]) as code:
        ours = flown(code, slope, start, samples, target, **more)[1]
    assert np.ptp(theirs) > 0
    assert ours == pytest.approx(theirs, abs=1e-6 * abs(theirs).max())


@pytest.mark.slow
def test_dead_times_of_hundreds_of_samples_and_a_fraction(tmp_path):
    delays, target = [1.234, 0.507], {"x1": 1, "x2": -1}
    plant = {"kind": "linear", "A": [[-1, 0], [0, -2]], "B": [[1, 0], [0, 1]]}
    plant["delays"] = dict(zip(["u1", "u2"], delays, strict=True))
    settings = {"method": "lqr", "sample_time": 0.01}
    scenario = {"duration": 3, "target": {"state": target}}
    controller = built(tmp_path, spec(plant, settings, scenario), SANITIZED)
    case = (lambda x, u: u - [1, 2] * x), [0.2, 0], delays, 300, [-1, 2]
    with replaying(tmp_path, 0.01, 2) as code:
        ours = flown_late(code, *case)[1]
    assert ours == pytest.approx(flown_late(controller, *case)[1], abs=1e-9)


@pytest.mark.slow
def test_a_typed_cost_behind_an_estimator_and_a_dead_time(tmp_path):
    plant = LIMITED | {"outputs": ["position"], "delays": {"force": 0.2}}
    settings = {"cost": "cos(position - target_position + pi) + 0.1 * force^2", "estimator": "mhe"}
    controller = built(
        tmp_path,
        spec(plant, settings, {"duration": 3, "target": {"state": {"position": 1}}}),
        SANITIZED,
    )
    agree(
        tmp_path,
        controller,
        lambda x, u: [x[1], u[0]],
        [0.2, 0],
        40,
        [-1],
        measure=lambda x: x[:1],
        late=2,
    )


@pytest.mark.slow
def test_a_control_horizon_on_coarse_nodes_behind_a_dead_time(tmp_path):
    settings = {"horizon": 12, "prediction_step": 0.3, "weight_growth": 1.2, "control_horizon": 4}
    scenario = {"duration": 3, "target": {"state": {"position": 1}}}
    plant = LIMITED | {"delays": {"force": 0.2}}
    controller = built(tmp_path, spec(plant, settings, scenario), SANITIZED)
    agree(tmp_path, controller, lambda x, u: [x[1], u[0]], [0.2, 0], 40, [-1, 0], late=2)


@pytest.mark.slow
def test_a_stored_plan_within_constraints_and_rate_limits(tmp_path):
    scenario = {"duration": 8, "target": {"state": {"position": 2}}}
    controller = built(tmp_path, spec(LIMITED, {"method": "time_optimal"}, scenario))
    agree(tmp_path, controller, lambda x, u: [x[1], u[0]], [0, 0], 80, [2, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "estimator"), [("nmpc", "ekf"), ("nmpc", "mhe"), ("lqr", "mhe")]
)
def test_the_vtol_that_learns_its_mass(tmp_path, method, estimator):
    settings = {"method": method, "estimator": estimator, "estimate": ["m"]}
    scenario = {
        "duration": 6,
        "target": {"state": {"x": 1, "y": 1}},
        "true_plant": {"parameters": {"m": 4}},
    }
    controller = built(tmp_path, spec(VTOL, settings, scenario))
    plant = controller._control_step.plant

    def slope(x, u):
        return plant.dynamics(0, x, u, 0, 4.4).full().ravel()

    agree(tmp_path, controller, slope, np.zeros(6), 60, [0.5, -1, 0], measure=lambda x: x[:3])
    assert controller.estimates["m"] == pytest.approx(4.4, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "name", "start", "target"),
    [
        ("fed_batch", "economic", [2.5, 0.4, 0, 120], [0] * 4),
        ("robust_reactor", "tree", [1, 0.7, 138, 135], [0.8]),
    ],
)
def test_the_process_studies(tmp_path, study, name, start, target):
    controller = built(tmp_path, tables(study), name=name)
    plant = controller._control_step.plant
    agree(
        tmp_path, controller, lambda x, u: plant.derivative(x, u).full().ravel(), start, 40, target
    )
