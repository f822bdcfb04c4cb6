"""A loop's figures at their worst within the stated ranges, against closed forms and python-control."""

import control
import numpy as np
import pytest
from pypdf import PdfReader

import ctrldesign
from tests.support import heritage
from tests.support.documents import document_of
from tests.support.heritage import FILTERED, NOTCHED, PLANT
from tests.support.vehicles import RIGID

HOLD = {"hold": {"duration": 1}}
CERTAIN = {key: each for key, each in PLANT.items() if key != "uncertainty"}
METRICS = {
    "gain_margin": "6 dB",
    "phase_margin": "30 deg",
    "crossover_frequency": "0.05 rad/s",
    "mode_attenuation": "3 dB",
}


def judged(plant, law, *requirements):
    return ctrldesign.Problem(plant, {"c": law}, HOLD, requirements).run()


def over(metric, **limits):
    return {"metric": metric, "over": "uncertainty", **limits}


def assert_are_those_of_the_axes(results, outside):
    gain, phase, crossover, attenuation = (each.worst for each in results.requirements)
    assert gain == pytest.approx(outside[:, 0].min(), abs=0.1)
    assert np.degrees(phase) == pytest.approx(outside[:, 1].min(), abs=0.5)
    assert crossover == pytest.approx(outside[:, 2].min(), rel=1e-3)
    assert attenuation == pytest.approx(-outside[:, 3].max(), abs=0.05)


@pytest.mark.parametrize("law", [NOTCHED, FILTERED])
def test_the_heritage_loops_figures_are_those_of_each_axis_alone(law):
    results = judged(CERTAIN, law, *({"metric": key, "min": at} for key, at in METRICS.items()))
    loops = [heritage.axis_loop(law, axis) for axis in range(3)]
    assert_are_those_of_the_axes(results, np.array(list(map(heritage.classical, loops))))
    modes = document_of(results)["designs"]["c"]["loops"][0]["modes"]
    for mode, inertia, (hertz, coupling) in zip(
        modes, heritage.INERTIA, heritage.MODES, strict=True
    ):
        free = 2 * np.pi * hertz / np.sqrt(1 - coupling**2 / inertia)
        assert mode["frequency"] == pytest.approx(free, rel=1e-3)
        assert mode["stabilisation"] == "gain-stabilised"


@pytest.mark.slow
@pytest.mark.parametrize("law", [NOTCHED, FILTERED])
def test_so_they_are_over_the_uncertainty_and_the_report_shows_the_mode(law, tmp_path):
    results = judged(PLANT, law, *(over(key, min=at) for key, at in METRICS.items()))
    assert_are_those_of_the_axes(results, heritage.over_the_ranges(law))
    assert results.passed == (law is FILTERED)
    assert results.requirements[0].worst_plant["frequency of x"] == pytest.approx(0.85)
    results.write(tmp_path)
    text = " ".join(page.extract_text() for page in PdfReader(tmp_path / "report.pdf").pages)
    assert ("dB, phase-stabilised" in text) == (law is NOTCHED)
    assert "Envelope of the loop" in text


def test_the_worst_plant_can_lie_inside_the_range():
    """The sampled loop of k / s under a gain of 1 is lost at k T = 2, and k is greatest at p = 0.37."""
    plant = {"kind": "linear", "A": [[0]], "B": ["1 + 1 / (1 + 50 * (p - 0.37)^2)"]}
    plant |= {"parameters": {"p": 0}, "uncertainty": {"parameters": {"p": [-1, 1]}}}
    law = {"method": "pid", "sample_time": 0.1, "kp": 1}
    required = over("gain_margin", min=21), over("crossover_frequency", min=0, max="1.9 rad/s")
    margin, crossover = judged(plant, law, *required).requirements
    assert margin.worst == pytest.approx(20, abs=0.01)
    assert margin.worst_plant["p"] == pytest.approx(0.37, abs=0.005)
    assert crossover.worst == pytest.approx(20 * np.arcsin(0.1), rel=1e-3)
    assert not (margin.passed or crossover.passed)


def resonant(frequency, ranges, gain):
    """A lag, beside a sharp mode of this gain whose frequency is uncertain."""
    return {
        "kind": "linear",
        "A": [[-1, 0, 0], [0, 0, "w"], [0, "-w", "-0.002 * w"]],
        "B": [1, 0, f"{gain} * w"],
        "C": [1, 1, 0],
        "parameters": {"w": frequency},
        "uncertainty": {"parameters": {"w": ranges}},
    }


def test_a_mode_that_meets_a_sharp_pole_of_the_controller_is_found():
    s = control.tf("s")
    law = control.c2d(0.3 / s + 0.002 * s / (s**2 + 0.02 * s + 10.3**2), 0.05, "tustin")
    plant = resonant(10, [7, 13], 0.002)
    found = judged(plant, {"method": "linear", "system": law}, over("mode_attenuation", min=25))
    peaks = [
        abs(
            law(z)
            * control.c2d(1 / (s + 1) + 0.002 * w**2 / (s**2 + 0.002 * w * s + w**2), 0.05)(z)
        )
        for w in np.linspace(10, 10.2, 41)
        for z in [np.exp(0.05j * np.linspace(w - 0.05, w + 0.05, 101))]
    ]
    assert found.requirements[0].worst == pytest.approx(-control.mag2db(np.max(peaks)), abs=0.2)
    assert not found.passed


def test_a_narrow_range_of_instability_fails_every_figure_and_names_its_plant():
    """Only next to the sampling frequency does the mode fold down to where the loop has gain."""
    law = {"method": "pid", "sample_time": 0.1, "ki": 1}
    results = judged(resonant(70, [55, 85], 0.4), law, over("gain_margin", min=0.1))
    (verdict,) = results.requirements
    assert (verdict.passed, verdict.worst) == (False, None)
    assert "unstable" in verdict.worst_reason
    s, w = control.tf("s"), verdict.worst_plant["w"]
    plant = control.c2d(1 / (s + 1) + 0.4 * w**2 / (s**2 + 0.002 * w * s + w**2), 0.1)
    assert abs(control.feedback(plant * control.c2d(1 / s, 0.1, "tustin")).poles()).max() > 1
    assert "Unstable on a plant within" in " ".join(results.warnings)


@pytest.mark.slow
def test_the_worst_of_three_modes_about_one_axis_is_found_among_many_valleys():
    """The two plants are the worst that a long search of python-control's model has found."""
    notches = [("2.042 rad/s", 0.2493, "19.34 dB"), ("2.741 rad/s", 0.7924, "19.99 dB")]
    filters = [{"kind": "low_pass", "frequency": "1.823 rad/s", "damping": 0.4002}]
    filters += [{"kind": "notch", "frequency": w, "damping": z, "depth": d} for w, z, d in notches]
    law = heritage.BARE | {"sample_time": 0.5, "kp": 30.61, "ki": 0.5518, "kd": 345.4}
    law["filters"] = filters
    frequencies, couplings = np.array([2, 2.6, 9]), np.array([14, 12, 10])

    def outside(tuning, damping):
        modes = frequencies * tuning, 0.003 * np.array(damping), couplings[:, None]
        plant = heritage.vehicle(1000 * np.eye(1), *modes, 0.5, 1)
        return heritage.classical(1.1 * heritage.compensator(law, 0) * plant)

    results = ctrldesign.Problem(**heritage.three_modes(frequencies, couplings, law)).run()
    gain, phase = (each.worst for each in results.requirements)
    assert gain < outside([1.15, 1.0254, 0.9705], [0.7] * 3)[0] + 0.05 < 6
    assert np.degrees(phase) < outside([0.85, 1.0285, 1.0957], [0.7, 1.3, 0.7])[1] + 0.5


def test_a_mode_that_folds_down_to_the_rigid_bodys_gain_has_only_its_own_peak():
    law = heritage.BARE | {"sample_time": 1.0, "kp": 3, "ki": 0.02, "kd": 70}
    mode = {"frequency": "6.2 rad/s", "damping": 0.0002, "coupling": [3, 0, 0]}
    plant = RIGID | {"inertia": [1000, 800, 1200], "modes": [mode]}
    (verdict,) = judged(plant, law, {"metric": "mode_attenuation", "min": 6}).requirements
    z = np.exp(6.2j / np.sqrt(1 - 9 / 1000))

    def gain(coupling):
        modes = np.array([6.2]), np.array([0.0002]), np.array([[coupling]])
        return (heritage.compensator(law, 0) * heritage.vehicle(1000 * np.eye(1), *modes, 1.0, 0))(
            z
        )

    assert abs(gain(0)) > 1
    own = abs((gain(3) - gain(0)) / (1 + gain(0)))
    assert verdict.worst == pytest.approx(-control.mag2db(own), abs=0.3)


def test_an_axis_with_no_gain_is_the_slowest():
    law = {"method": "pid", "sample_time": 0.5, "kp": [1, 1, 0], "kd": [50, 50, 0]}
    (verdict,) = judged(
        RIGID, law, {"metric": "crossover_frequency", "min": "0.01 rad/s"}
    ).requirements
    assert verdict.worst_reason == "the loop's gain at axis z never falls through 1"


def test_a_loop_without_a_crossover_or_a_mode_has_no_such_figure():
    lag = {"kind": "linear", "A": [[-1]], "B": [1]}
    required = [{"metric": key, "min": METRICS[key]} for key in list(METRICS)[2:]]
    results = judged(lag, {"method": "pid", "sample_time": 0.1, "kp": 0.5}, *required)
    assert [each.worst_reason for each in results.requirements] == [
        "the loop's gain at u1 never falls through 1",
        "the plant has no flexible mode",
    ]


@pytest.mark.parametrize(
    ("plant", "requirement", "said"),
    [
        (RIGID, over("gain_margin", min=6), "over: this needs ranges"),
        (PLANT, over("settling_time", max=6), "over: only a figure of one loop .* dispersion"),
        (PLANT, over("stability_margin", min=1), "covers the uncertainty anyway"),
        (PLANT, {"metric": "crossover_frequency", "min": 0.15}, "ambiguous"),
    ],
)
def test_bad_input_is_refused(plant, requirement, said):
    with pytest.raises(ctrldesign.SpecError, match=said):
        ctrldesign.Problem(plant, {"c": NOTCHED}, HOLD, [requirement])
