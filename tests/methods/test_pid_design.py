"""A designed PID keeps its margins, as python-control finds them from the printed gains."""

import tomllib

import control
import numpy as np
import pytest

import ctrldesign
from tests.support import heritage
from tests.support.fuzzing import seeds
from tests.support.vehicles import RIGID, designed


def printed(plant, **keys):
    """The controller's table, as a user would paste it from the report."""
    table = heritage.BARE | keys
    outcome = ctrldesign.Problem(plant, {"c": table})._designed("c")
    assert outcome.error is None
    return table | tomllib.loads("\n".join(outcome.evidence.listings[0].lines))


def single_loop(law, plant, late=0):
    dt = law["sample_time"]
    z = control.tf([1, 0], 1, dt)
    kp, ki, kd = (law[key][0] for key in ("kp", "ki", "kd"))
    pid = control.ss(kp + ki * dt / 2 * (z + 1) / (z - 1)) + control.ss(kd * (z - 1) / (z * dt))
    loop = heritage.filters(law, 0) * pid * control.c2d(control.ss(plant), dt)
    return loop * control.ss(z**-late) if late else loop


@pytest.mark.parametrize(
    ("numerator", "denominator", "late"),
    [([2], [5, 1], 10), ([-3], [1, 0, 0], 1), ([1], [1, 0, -1], 0), ([-1, 1], [1, 3, 2], 0)],
    ids=["dead time", "negative gain", "unstable", "right-half-plane zero"],
)
def test_it_keeps_the_margins_that_are_asked_for_and_spends_them(numerator, denominator, late):
    plant = {"kind": "linear", "numerator": numerator, "denominator": denominator}
    plant["delays"] = {"u1": 0.05 * late}
    law = printed(plant, sample_time=0.05, gain_margin="8 dB", phase_margin="40 deg")
    loop = single_loop(law, control.tf(numerator, denominator), late)
    gain, phase, _, _ = heritage.classical(loop)
    assert gain >= 8
    assert phase >= 40
    assert min(gain / 8, phase / 40) < 1.05


@pytest.mark.parametrize(("gain", "phase"), [(26, 30), (6, 75)])
def test_wide_margins_are_kept_on_a_double_integrator(gain, phase):
    plant = {"kind": "linear", "numerator": [1], "denominator": [1, 0, 0]}
    law = printed(plant, sample_time=0.02, gain_margin=gain, phase_margin=f"{phase} deg")
    assert (
        heritage.classical(single_loop(law, control.tf(1, [1, 0, 0])))[:2] >= (gain, phase)
    ).all()


def test_a_stated_crossover_and_stated_filters_are_kept():
    low_pass = {"kind": "low_pass", "frequency": "1 rad/s", "axes": ["y"]}
    law = printed(RIGID, max_crossover="0.1 rad/s", filters=[low_pass])
    assert law["filters"] == [low_pass]
    for axis, moment in enumerate(np.diag(RIGID["inertia"])):
        rigid = control.c2d(control.ss([[0, 1], [0, 0]], [[0], [1 / moment]], np.eye(2), 0), 0.25)
        _, phase, crossover, _ = heritage.classical(heritage.compensator(law, axis) * rigid)
        assert crossover == pytest.approx(0.1, rel=0.02)
        assert phase > 30


def test_margins_that_no_controller_has_are_refused_with_the_nearest():
    """With a pole at 1 and a zero at 1.5, the gain can change by at most 1.5^2, or 3.5 dB each way."""
    plant = {"kind": "linear", "numerator": [1, -1.5], "denominator": [1, 1, -2]}
    with pytest.raises(ctrldesign.DesignError, match="no PID was found"):
        designed(plant, "pid", 0.01)


def test_an_input_that_is_paired_with_the_wrong_output_is_named():
    plant = {"kind": "linear", "A": [[-1, 0], [0, -2]], "B": [[0, 1], [1, 0]]}
    with pytest.raises(ctrldesign.DesignError, match="u1 does not move x1"):
        designed(plant, "pid", 0.1)


@pytest.mark.parametrize("seed", seeds(0, 2))
def test_it_keeps_its_margins_on_random_flexible_vehicles(seed):
    table, sample_time, plant = heritage.random_vehicle(seed)
    law = printed(table, sample_time=sample_time)
    draws = np.random.default_rng(seed).uniform(-1.5, 1.5, (40, 3 + len(table["modes"])))
    for deviations in draws.clip(-1, 1):
        assert heritage.keeps_margins(heritage.whole_loop(law, plant(deviations)), 6, 30)
