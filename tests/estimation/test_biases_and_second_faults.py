"""The fault detector on an outside simulator, where a bias and a loss of strength look alike."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.support.faulty_wheels import Bench
from tests.support.vehicles import designed

slow = pytest.mark.slow
SLEW = 20  # samples, about


@cache
def vehicle(wheels, friction=0.0, noise=0.0):
    """A seeded one on skewed wheels. Friction and noise are shares of what a wheel gives."""
    random = np.random.default_rng(wheels)
    size, axes = 10 ** random.uniform(-1, 3), np.zeros((wheels, 3))
    while np.linalg.svd(axes)[1][-1] < 0.6:
        axes = Rotation.random(wheels, rng=random).apply([0, 0, 1])
    inertia = size * np.diag(random.uniform(0.7, 1.3, 3))
    torques = size * 10 ** random.uniform(-3, -2) * random.uniform(0.8, 1.2, wheels)
    sample_time = float(np.sqrt(size / torques.mean()) / SLEW)
    bench = Bench(inertia, axes, torques, friction * torques, noise * torques.mean() * sample_time)
    table = {"axes": axes, "max_torque": torques, "coulomb_friction": bench.friction}
    plant = {"kind": "spacecraft", "inertia": inertia, "wheels": table}
    if noise:
        plant["sensors"] = {"tachometer": {"noise": bench.noise}}
    return bench, designed(plant, "pd", sample_time, fault_detection=True)


def turns(seed, count):
    random = np.random.default_rng(seed)
    axes = Rotation.random(count, rng=random).apply([1, 0, 0])
    return {3 * SLEW * k: Rotation.from_rotvec(axis).as_quat() for k, axis in enumerate(axes)}


@pytest.mark.parametrize("slews", [0, pytest.param(1, marks=slow)])
@pytest.mark.parametrize("wheels", [4, pytest.param(3, marks=slow), pytest.param(6, marks=slow)])
def test_every_bias_above_8_per_cent_is_found_and_cancelled(wheels, slews):
    bench, controller = vehicle(wheels)
    for case, size in enumerate([0.085, -0.1, 0.12, -0.15, 0.2, -0.2, 0.35, -0.6, 0.8]):
        wheel, targets = case % wheels, turns(case, 1) if slews else {}
        strengths, biases, _, attitude = bench.fly(
            controller, 14 * SLEW, [(3 + 3 * case, wheel, 1, size)], targets
        )
        others = np.arange(wheels) != wheel
        assert biases[-1, wheel] == pytest.approx(size, abs=0.01)
        assert strengths[-1, wheel] == strengths[:, others].min() == 1
        assert not biases[:, others].any()
        miss = Rotation.from_quat(attitude).inv() * Rotation.from_quat(targets.get(0, [0, 0, 0, 1]))
        assert np.degrees(miss.magnitude()) < 0.1


@slow
def test_a_bias_is_found_under_friction_and_a_noisy_tachometer():
    bench, controller = vehicle(5, friction=0.02, noise=0.5)
    for case, size in enumerate([0.1, -0.12, 0.15, -0.2, 0.3, -0.5]):
        strengths, biases, _, _ = bench.fly(
            controller, 14 * SLEW, [(20, case % 5, 1, size)], seed=case
        )
        assert biases[-SLEW:].mean(axis=0) == pytest.approx(size * np.eye(5)[case % 5], abs=0.025)
        assert strengths[-1].min() == 1


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ((0.5, 0), (0, 0)),
        ((1, 0.2), (0, 0)),
        ((1, 0.2), (1, -0.2)),
        ((1, -0.15), (0.5, -0.15)),
        ((0.6, 0), (0.6, 0.2)),
    ],
)
def test_a_second_fault_of_a_wheel_is_found_once_slews_excite_it(first, second):
    bench, controller = vehicle(4)
    faults = [(2, 1, *first), (12 * SLEW - 1, 1, *second)]
    strengths, biases, _, _ = bench.fly(controller, 24 * SLEW, faults, turns(0, 8))
    for sample, (strength, bias) in [(12 * SLEW - 2, first), (-1, second)]:
        assert strengths[sample, 1] == pytest.approx(strength, abs=0.1)
        assert biases[sample, 1] == pytest.approx(bias, abs=0.04)


@slow
def test_wheels_whose_gain_and_friction_are_a_little_off_raise_no_alarm():
    bench, controller = vehicle(5, friction=0.02, noise=0.5)
    random = np.random.default_rng(0)
    for seed in range(20):
        true = replace(bench, gain=random.uniform(0.92, 1.08, 5), friction=1.5 * bench.friction)
        strengths, biases, _, _ = true.fly(controller, 15 * SLEW, turns=turns(seed, 5), seed=seed)
        assert strengths.min() == 1
        assert not biases.any()
