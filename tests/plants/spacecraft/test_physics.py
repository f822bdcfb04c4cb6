import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import ctrldesign
from ctrldesign.plants.stepper import Stepper
from tests.support.outside import PYRAMID
from tests.support.vehicles import FROM_START, INERTIA, RIGID, WHEELS, designed, intelsat, run

PD = {"method": "pd", "sample_time": 0.5}
TUMBLING = FROM_START | {"rate": "[1, -2, 0.5] deg/s", "wheel_momentum": [3, -5, 8, 1]}


def total_momentum(flight, inertia, coupling=None):
    body = flight["rate"] @ inertia + flight["wheel_momentum"] @ PYRAMID
    if coupling is not None:
        body += flight["mode_rate"] @ coupling
    return Rotation.from_quat(flight["q"]).apply(body)


def integrated(plant, state, duration, steps, command=0.0):
    stepper = Stepper(plant, duration, steps)
    after = stepper.sample(np.append(0, state), command, plant.parameters, stepper.weights(plant))
    return after.full().ravel()[1:]


@pytest.mark.parametrize(
    "trouble",
    [
        {},
        {"failed_wheels": [2, 3]},
        {
            "faults": [
                {"wheel": 1, "at": 10, "kind": "seizing"},
                {"wheel": 3, "at": 20, "kind": "biased"},
            ]
        },
        {"faults": [{"wheel": 1, "at": 10}, {"wheel": 2, "at": 5, "kind": "weakened"}]},
    ],
)
def test_total_momentum_is_conserved_whatever_the_wheels_do(trouble):
    plant = RIGID | {"wheels": WHEELS | {"coulomb_friction": 0.01, "max_momentum": 20}}
    flight = run(plant, PD, duration=100, initial=TUMBLING, **trouble).runs[0]
    momentum = total_momentum(flight, INERTIA)
    assert np.ptp(flight["wheel_momentum"], axis=0).max() > 5
    assert abs(flight["wheel_momentum"]).max() <= 20 + 1e-9
    assert np.ptp(momentum, axis=0).max() < 1e-8 * np.linalg.norm(momentum[0])


def test_momentum_grows_by_the_integral_of_an_outside_torque():
    torque = [0, 0, "1e-2 * (1 + cos(0.2 * t))"]
    flight = run(RIGID, PD, duration=50, disturbance=torque).runs[0]
    expected = 1e-2 * (flight.times + np.sin(0.2 * flight.times) / 0.2)
    assert total_momentum(flight, INERTIA)[:, 2] == pytest.approx(expected, abs=1e-8)


def test_a_flexible_vehicle_conserves_momentum_under_control():
    plant, outside = intelsat()
    flight = run(plant, PD | {"sample_time": 0.05}, duration=20, initial=TUMBLING).runs[0]
    momentum = total_momentum(flight, outside.inertia, outside.coupling)
    assert abs(flight["mode"]).max() > 0.1
    assert np.ptp(momentum, axis=0).max() < 1e-6 * np.linalg.norm(momentum[0])


def test_an_undamped_flexible_vehicle_conserves_energy():
    table, outside = intelsat()
    plant = ctrldesign.Problem(table).plant

    def energy(x):
        rate, modes, speeds = x[4:7], x[11:20], x[20:]
        kinetic = (
            rate @ outside.inertia @ rate + 2 * speeds @ outside.coupling @ rate + speeds @ speeds
        )
        return (kinetic + np.sum((outside.frequencies * modes) ** 2)) / 2

    start = np.concatenate(
        [[0, 0, 0, 1, 0.02, -0.03, 0.01, 3, -5, 8, 1], 0.3 / outside.frequencies, np.zeros(9)]
    )
    assert energy(integrated(plant, start, 30, 2000)) == pytest.approx(energy(start), rel=1e-7)


@pytest.mark.parametrize("flexible", [False, True])
def test_the_integrator_is_of_order_four(flexible):
    modes = [{"frequency": "2 rad/s", "damping": 0.01, "coupling": [5, 12, 9]}] * flexible
    plant = ctrldesign.Problem(RIGID | {"modes": modes}).plant
    start = np.concatenate([[0, 0, 0, 1, 0.2, -0.3, 0.1, 3, -5, 8, 1], [1, 0] * flexible])
    exact, coarse, fine = (integrated(plant, start, 10, steps, 0.5) for steps in (4096, 64, 128))
    order = np.log2(np.linalg.norm(coarse - exact) / np.linalg.norm(fine - exact))
    assert order == pytest.approx(4, abs=0.2)


def test_the_free_satellite_rings_at_the_published_frequencies():
    poles = ctrldesign.load("problems/imaging_slew.toml").plant.linearize().poles()
    assert np.sort(poles.imag[poles.imag > 0.1]) == pytest.approx(
        [1.0441, 5.5742, 6.8767, 16.6725], abs=1e-4
    )


def test_whole_inertia_and_hub_inertia_give_the_same_plant():
    table, outside = intelsat()
    whole = {key: value for key, value in table.items() if key != "hub_inertia"} | {
        "inertia": outside.inertia
    }
    one, other = (ctrldesign.Problem(each).plant.linearize() for each in (table, whole))
    assert np.allclose(one.A, other.A)
    assert np.allclose(one.B, other.B)


def test_a_mode_that_holds_more_inertia_than_the_vehicle_is_refused_by_name():
    modes = [
        {"name": name, "frequency": "1 Hz", "coupling": [15, 0, 0]} for name in ("boom", "wing")
    ]
    with pytest.raises(ctrldesign.SpecError, match=r'modes\[2\]\.coupling: with "wing"'):
        ctrldesign.Problem(RIGID | {"modes": modes})


def test_pitch_librates_at_the_gravity_gradient_frequency():
    table = {"kind": "spacecraft", "inertia": [120, 140, 60], "torquers": {"max_torque": 1}}
    system = ctrldesign.Problem(table | {"orbit": {"altitude": "700 km"}}).plant.linearize()
    pitch = [system.state_labels.index(name) for name in ("pitch", "rate_y")]
    orbit_rate = np.sqrt(398600.4418 / 7078.137**3)
    poles = np.linalg.eigvals(system.A[np.ix_(pitch, pitch)])
    assert poles.imag.max() == pytest.approx(orbit_rate * np.sqrt(3 * (120 - 60) / 140))


def test_the_rigid_linearisation_is_three_double_integrators():
    system = ctrldesign.Problem(RIGID).plant.linearize()
    assert system.output_labels[:4] == ["roll", "pitch", "yaw", "rate_x"]
    assert system(2j)[:3] == pytest.approx(np.linalg.solve(INERTIA, PYRAMID.T) / -4)


@pytest.mark.parametrize(
    "data",
    [{"max_momentum": "50 N m s"}, {"rotor_inertia": "0.0795775 kg m^2"}],
)
def test_a_wheel_is_the_same_whether_given_by_momentum_or_by_rotor(data):
    wheels = ctrldesign.Wheels(**WHEELS, max_speed="6000 rpm", **data)
    assert wheels.max_speed == pytest.approx(628.3185, abs=1e-4)
    assert wheels.build().max_momentum == pytest.approx(50, abs=1e-4)


def test_wheel_data_that_disagree_are_refused():
    with pytest.raises(ctrldesign.SpecError, match="disagrees"):
        ctrldesign.Wheels(**WHEELS, max_speed="6000 rpm", max_momentum=50, rotor_inertia=0.05)


def test_a_quaternion_is_normalised_only_if_it_is_merely_rounded():
    rounded = run(RIGID, PD, duration=1, initial={"attitude": {"quaternion": [0.5, 0, 0, 0.866]}})
    assert np.degrees(rounded.runs[0]["angle"][0]) == pytest.approx([60, 0, 0], abs=0.01)
    with pytest.raises(ctrldesign.SpecError, match="length"):
        ctrldesign.Scenario(duration=1, initial={"attitude": {"quaternion": [1, 2, 3, -1]}})
    with pytest.raises(ctrldesign.SpecError, match="length"):
        designed(RIGID, "pd")(0, np.eye(11)[3], target=[1, 2, 3, -1])
