import control
import numpy as np
import pytest

from benchmarks.compleib import Case, disguised, true_norm
from ctrldesign import DesignError, SpecError, hinfsyn

# control.augw calls control.connect, which python-control itself has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:connect:FutureWarning")

METHODS = ["riccati", "lmi"]
s = control.tf("s")
ONE = control.tf(1, 1)
SERVO = 200 / ((10 * s + 1) * (0.05 * s + 1) ** 2)
SCHERER = control.ss(
    [[0, 10, 2], [-1, 1, 0], [0, 2, -5]],
    [[1, 0], [0, 1], [1, 0]],
    [[1, 0, 0], [0, 0, 0], [0, 1, 0]],
    [[0, 0], [0, 1], [2, 0]],
)
NO_TORQUE_WEIGHT = control.ss(
    [[-0.01, -0.992], [0, -0.75]], [[0.992, 0], [0, 1]], [[1, -0.8], [0, -1]], [[0.8, 0], [1, 0]]
)
NO_SENSOR_NOISE = control.ss(
    [[0, 1], [0, 0]], [[0, 0], [1, 1]], [[1, 0], [0, 0], [1, 0]], [[0, 0], [0, 1], [0, 0]]
)


def checked(plant, method="auto", loops=1, **options):
    """The design, after the checks that a user would make."""
    design = hinfsyn(plant, loops, loops, method, **options)
    loop = control.ss(plant).lft(design.K, loops, loops)
    assert true_norm(loop) == pytest.approx(design.gamma, rel=0.005)
    return design


def near(optimum):
    """From the optimum, which nothing can beat, to 2 % above it."""
    return pytest.approx(1.01 * optimum, abs=0.01001 * optimum)


def weight(bandwidth, floor):
    return (s / 2 + bandwidth) / (s + bandwidth * floor)


@pytest.mark.parametrize("method", METHODS)
def test_skogestads_mixed_sensitivity_reaches_its_optimum(method):
    design = checked(control.augw(SERVO, (s / 1.5 + 10) / (s + 0.001), ONE), method)
    assert design.gamma == near(1.365925)
    assert design.notes == []


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("feedthrough", [0, 3])
def test_scherers_example_reaches_its_optimum_whatever_d22_is(method, feedthrough):
    plant = SCHERER + control.ss([], [], [], [[0, 0], [0, 0], [0, feedthrough]])
    assert checked(plant, method).gamma == near(9.508085)


@pytest.mark.parametrize("method", METHODS)
def test_a_missing_torque_weight_is_added_and_named(method):
    design = checked(control.ss(NO_TORQUE_WEIGHT, inputs=["w", "torque"]), method)
    assert design.gamma == near(0.8)
    assert "D12 has rank 0 of 1" in design.notes[0]
    assert '"torque"' in design.notes[0]
    assert design.K.output_labels == ["torque"]


@pytest.mark.parametrize("method", METHODS)
def test_missing_sensor_noise_is_added_and_named(method):
    design = checked(NO_SENSOR_NOISE, method)
    assert design.gamma == near(1.0)
    assert "D21 has rank 0 of 1" in design.notes[0]


def test_a_plant_without_a_performance_channel_is_refused():
    with pytest.raises(SpecError, match="no performance output z"):
        hinfsyn(1 / (s + 1) ** 3, 1, 1)


def test_hidden_copies_of_a_double_integrator_are_named():
    copies = control.append(*[control.ss(1 / s**2)] * 4)
    plant = np.kron(np.eye(2), [1, 1]) * copies * np.vstack([np.eye(2)] * 2)
    with pytest.raises(DesignError, match="modes at s = 0 are uncontrollable"):
        hinfsyn(plant, 1, 1)


def test_an_integrator_in_a_weight_is_named():
    with pytest.raises(DesignError, match=r"s = 0 are unobservable.*weight"):
        hinfsyn(control.augw(SERVO, weight(1, 0), ONE), 1, 1)


def test_an_unstable_mode_without_an_actuator_is_named_in_the_users_units():
    plant = control.ss(np.diag([250.0, -3]), [[1, 0], [1, 1]], np.ones((2, 2)), [[0, 1], [1, 0]])
    with pytest.raises(DesignError, match="s = 250 are uncontrollable"):
        hinfsyn(plant, 1, 1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("floor", [1e-3, 1e-6])
def test_a_right_half_plane_zero_sets_the_optimum_to_the_weight_there(method, floor):
    plant = control.augw((5 - s) / ((s + 5) * (s + 1)), weight(1, floor))
    assert checked(plant, method).gamma == near(weight(1, floor)(5).real)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("inertia", "bandwidth"), [(0.002, 1), (3000, 0.02)])
def test_a_rigid_body_with_free_torque_reaches_the_weights_last_gain(method, inertia, bandwidth):
    design = checked(control.augw(1 / (inertia * s**2), weight(bandwidth, 1e-5)), method)
    assert design.gamma == near(0.5)
    assert any("s = 0 are undamped" in note for note in design.notes)


def test_both_methods_agree_on_an_ill_conditioned_plant_with_two_loops():
    column = control.ss(-np.eye(2) / 75, np.eye(2) / 75, [[87.8, -86.4], [108.2, -109.6]], 0)
    weights = (control.append(*[control.ss(w)] * 2) for w in (weight(0.05, 1e-4), ONE))
    plant = control.augw(column, *weights)
    riccati, lmi = (checked(plant, method, loops=2).gamma for method in METHODS)
    assert lmi == pytest.approx(riccati, rel=0.012)


@pytest.mark.parametrize("seed", range(6))
def test_both_methods_agree_on_random_plants_with_full_feedthrough(seed):
    random = np.random.default_rng(seed)
    plant = control.ss(*(random.normal(size=shape) for shape in [(3, 3), (3, 4), (5, 3), (5, 4)]))
    riccati, lmi = (checked(plant, method, loops=2).gamma for method in METHODS)
    assert lmi == pytest.approx(riccati, rel=0.012)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("plant", "optimum"), [(SCHERER, 9.508085), (NO_TORQUE_WEIGHT, 0.8), (NO_SENSOR_NOISE, 1.0)]
)
def test_the_optimum_does_not_depend_on_units_or_coordinates(plant, optimum, seed):
    case = disguised(Case(plant, 1, 1, optimum), seed)
    assert checked(case.plant).gamma == near(case.reference)


@pytest.mark.parametrize("method", METHODS)
def test_a_plant_without_states_reaches_parrotts_bound(method):
    plant = control.ss([], [], [], [[1, 2, 0], [3, 4, 1], [0, 1, 0]])
    assert checked(plant, method).gamma == near(np.hypot(1, 3))


def test_a_disturbance_that_can_be_cancelled_exactly_leaves_next_to_nothing():
    plant = control.ss(-1, [[1, 1]], [[1], [0]], [[0, 0], [1, 0]])
    assert hinfsyn(plant, 1, 1).gamma < 1e-6


def test_an_optimum_that_takes_infinite_gain_gives_a_well_posed_loop():
    assert checked(control.augw((s + 3) / (s + 1), weight(1, 1e-3))).gamma < 1e-3


def test_an_all_pass_plant_with_feedthrough_reaches_the_weight_at_its_zero():
    plant = control.augw((2 - s) / (2 + s), weight(1, 1e-3))
    assert checked(plant).gamma == near(weight(1, 1e-3)(2).real)


def test_a_transfer_function_gives_the_same_optimum():
    assert checked(control.tf(SCHERER)).gamma == near(9.508085)


def test_a_wider_tolerance_gives_a_slower_controller_within_it():
    tight, loose = (checked(NO_SENSOR_NOISE, tolerance=share) for share in (0.002, 0.1))
    assert tight.gamma < 1.003 < loose.gamma < 1.125
    assert abs(loose.K.poles()).max() < abs(tight.K.poles()).max() / 5


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"P": np.eye(2)}, "StateSpace"),
        ({"P": control.ss(np.nan, [[1, 1]], [[1], [1]], 0)}, "NaN"),
        ({"P": control.combine_tf([[s, s], [s, s]])}, "no state-space form"),
        ({"nmeas": 0}, "nmeas"),
        ({"ncon": 1.5}, "whole number"),
        ({"ncon": 2}, "no disturbance w"),
        ({"method": "hinf"}, "riccati"),
        ({"tolerance": 0}, "tolerance"),
        ({"tolerance": float("nan")}, "tolerance"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(changes, words):
    with pytest.raises(SpecError, match=words):
        hinfsyn(**{"P": SCHERER, "nmeas": 1, "ncon": 1} | changes)


@pytest.mark.parametrize("method", ["riccati", "lmi"])
def test_the_bilinear_image_of_scherers_example_has_the_same_optimum(method):
    plant = SCHERER.sample(0.1, "bilinear")
    design = hinfsyn(plant, 1, 1, method)
    assert design.K.dt == 0.1
    assert design.gamma == pytest.approx(9.508085, rel=0.015)
    assert control.linfnorm(plant.lft(design.K))[0] == pytest.approx(design.gamma, rel=1e-4)


@pytest.mark.parametrize("pole", [-1, 0, 1])
def test_a_discrete_plant_may_have_a_pole_at_minus_one_or_at_zero(pole):
    plant = control.ss(pole, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 0.1, 0]], 1)
    design = hinfsyn(plant, 1, 1)
    loop = plant.lft(design.K)
    assert abs(loop.poles()).max() < 1
    assert control.linfnorm(loop)[0] == pytest.approx(design.gamma, rel=1e-4)
    assert 1 <= design.gamma < 1.5  # w reaches x before any command can, and deadbeat gives 1.42
