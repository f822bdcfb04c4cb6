import casadi as ca
import numpy as np
import pytest

import ctrldesign
from ctrldesign.methods.base.strain_rate import StrainRateFeedback
from tests.support.vehicles_with_appendages import BEAM, PATCH, flown, on_hub

STRIP = PATCH | {"length": 1.016}
PATCHED = BEAM | {"patches": [STRIP], "damping": 0.005, "motions": ["bending"]}


def problem(plant, scenarios=None, method="pd", sample_time=0.005, feedback=True, **keys):
    table = {"method": method, "sample_time": sample_time, "strain_rate_feedback": feedback, **keys}
    return ctrldesign.Problem(plant, {"c": table}, scenarios)


@pytest.mark.parametrize("hub_mass", [None, 80])
def test_in_any_state_the_patches_only_remove_energy(hub_mass):
    patches = [PATCH, PATCH | {"start": 1.7, "length": 0.4}]
    settings = on_hub(BEAM | {"patches": patches, "damping": 0.005}, hub_mass=hub_mass)
    plant, controller = settings.build(), problem(settings).design("c")
    vehicle, x = plant.vehicle, ca.SX.sym("x", len(plant.states))
    w, n, v = x[4:7], x[plant.modal], x[plant.modal.stop :]
    kinetic = w.T @ vehicle.inertia @ w + 2 * v.T @ vehicle.modes.coupling @ w + v.T @ v
    gradient = ca.Function(
        "e", [x], [ca.gradient(kinetic + ca.sumsqr(vehicle.modes.frequencies * n), x) / 2]
    )
    random = np.random.default_rng(0)
    for size in 10.0 ** random.uniform(-4, 1, 20):
        state = ca.DM(np.r_[0, 0, 0, 1, size * random.normal(size=len(plant.states) - 4)])
        y = plant.measure(state).full().ravel()
        voltages = controller(0, y)[3:]
        pushed = plant.derivative(state, np.r_[0, 0, 0, voltages]) - plant.derivative(
            state, np.zeros(5)
        )
        power = float(ca.dot(gradient(state), pushed))
        assert power == pytest.approx(voltages @ y[7:], rel=1e-6)
        assert power < 0
        assert abs(voltages).max() <= 200


def test_a_plucked_beam_decays_at_its_own_rate_plus_the_one_reported():
    settings = on_hub(PATCHED, hub=1e7)
    scenario = {"duration": 20, "initial": {"deflection": {"tip": "1 mm"}}}
    tip = abs(flown(problem(settings, {"s": scenario}))["tip_deflection"][:, 0])
    _, evidence = StrainRateFeedback().design(settings.build(), 0.005)
    _, frequency, own, added = evidence.tables[0].rows[0]
    assert added > own / 4  # enough to tell, at the tolerance below
    assert np.log(tip[1800:2000].max() / tip[3800:4000].max()) / 10 == pytest.approx(
        frequency * (own + added), rel=0.03
    )


def test_the_default_gain_is_stable_on_modes_that_the_plant_does_not_keep():
    gain = StrainRateFeedback().design(on_hub(PATCHED | {"modes": 1}).build(), 0.01)[0]
    feedback = {"gain": float(gain["strain_rate_gain"])}
    rich = problem(on_hub(PATCHED | {"modes": 30}), sample_time=0.01, feedback=feedback)
    assert all(check.passed is not False for check in rich._designed("c").evidence.checks)


def test_a_gain_that_sampling_makes_unstable_is_refused():
    with pytest.raises(ctrldesign.DesignError, match="grows at"):
        problem(on_hub(PATCHED), feedback={"gain": 1e9}).design("c")


def test_an_undamped_beam_is_refused_because_no_sampled_gain_is_safe():
    with pytest.raises(ctrldesign.DesignError, match="its damping"):
        problem(on_hub(PATCHED | {"damping": 0})).design("c")


def test_a_plant_without_patches_is_refused():
    with pytest.raises(
        ctrldesign.SpecError, match="strain_rate_feedback: the plant has no patches"
    ):
        problem(on_hub(BEAM))
    assert problem(on_hub(BEAM), feedback=False).design("c")


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["pd", "nmpc", "noc", "time_optimal", "boundary", "fuzzy", "super_twisting", "lqr"]
)
def test_it_adds_voltages_to_any_law_and_survives_saving(method, tmp_path):
    settings = on_hub(PATCHED | {"modes": 2})
    alone, both = (problem(settings, None, method, 0.02, on).design("c") for on in (False, True))
    both.save(tmp_path / "c.ctrl")
    y = [0, 0, 0, 1, 0, 0, 1e-5, 1e-6]
    without, command = alone(0, y), ctrldesign.load_controller(tmp_path / "c.ctrl")(0, y)
    assert command[:3] == pytest.approx(without[:3])
    assert command[3] < without[3]
