"""The user's own linear system, and any Python function, against python-control."""

import json
import threading

import control
import numpy as np
import pytest
from pypdf import PdfReader
from scipy.io import savemat

import ctrldesign
from ctrldesign.export.controller_files import write_controller
from tests.support import heritage
from tests.support.documents import document_of
from tests.support.vehicles import RIGID, START, designed

DT = 0.02
SERVO = {"kind": "linear", "numerator": [4], "denominator": [1, 2, 0]}
LEAD = control.tf([41.7, 41.7 * 4.41], [1, 18.4])
SAMPLED = control.c2d(LEAD, DT, "tustin")
LOOP = SAMPLED * control.c2d(control.tf(4, [1, 2, 0]), DT)
STEP = {"duration": 2, "target": {"state": {"y1": 1}}}
TYPED = {"numerator": LEAD.num[0][0], "denominator": LEAD.den[0][0]}
GAIN_MARGIN = {"metric": "gain_margin", "min": "6 dB"}
ARRIVES = {"metric": "final_error", "max": 0.01}


class Lead:
    def __init__(self):
        self.a, self.b, self.c, self.d = (each.item() for each in control.ssdata(SAMPLED))

    def reset(self):
        self.state, self.times = 0.0, []

    def __call__(self, t, y, target, health):
        self.times.append(t)
        error, state = target - y, self.state
        self.state = self.a * state + self.b * error
        return self.c * state + self.d * error


def linear(**keys):
    return {"method": "linear", "sample_time": DT, **keys}


def custom(law, **keys):
    return ctrldesign.Custom(sample_time=DT, law=law, **keys)


def studied(controllers, requirements=(), scenario=STEP, **options):
    return ctrldesign.Problem(SERVO, controllers, {"step": scenario}, requirements).run(**options)


def assert_is_the_leads_step_response(run):
    expected = control.step_response(control.feedback(LOOP), run.times).outputs
    assert run["y1"] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    "keys",
    [
        TYPED,
        {"system": LEAD},
        {"system": SAMPLED},
        {"system": control.tf(SAMPLED.num, SAMPLED.den, True)},
        dict(zip("ABCD", control.ssdata(LEAD), strict=True)),
        {"numerator": SAMPLED.num[0][0], "denominator": SAMPLED.den[0][0], "discrete": True},
    ],
)
def test_a_lead_compensator_in_any_form_has_python_controls_step_response_and_margins(keys):
    required = [GAIN_MARGIN, {"metric": "crossover_frequency", "min": "1 Hz"}]
    results = studied({"c": linear(**keys)}, required)
    assert_is_the_leads_step_response(results.runs[0])
    gain, _, _, _, crossover, _ = control.stability_margins(LOOP, method="frd")
    assert results.requirements[0].worst == pytest.approx(control.mag2db(gain), abs=0.01)
    assert results.requirements[1].worst == pytest.approx(crossover, rel=1e-4)
    assert results.requirements[1].min == pytest.approx(2 * np.pi)


@pytest.mark.parametrize("system", [LEAD, SAMPLED])
def test_a_mat_file_is_read_and_the_saved_controller_needs_it_no_more(tmp_path, system):
    matrices = dict(zip("ABCD", control.ssdata(system), strict=True))
    savemat(tmp_path / "lead.mat", matrices | {"Ts": float(system.dt)})
    designed(SERVO, **linear(system=tmp_path / "lead.mat")).save(tmp_path / "lead.ctrl")
    (tmp_path / "lead.mat").unlink()
    loaded = ctrldesign.load_controller(tmp_path / "lead.ctrl")
    assert loaded.state_space()(1j) == pytest.approx(-SAMPLED(1j))


@pytest.mark.parametrize(
    "keys", [{"D": 3}, {"numerator": 6, "denominator": 2}, {"system": control.tf(3, 1)}]
)
def test_a_constant_gain_is_a_controller(keys):
    assert designed(SERVO, **linear(**keys))(0, [0.25], [1]) == pytest.approx([2.25])


@pytest.mark.filterwarnings("ignore:.*the loop is unstable")
def test_on_a_spacecraft_six_inputs_give_the_pid_and_three_take_the_attitude_alone():
    law, y = heritage.FILTERED, np.hstack([START, [1e-3, 0, -2e-3], np.ones(4)])
    each = control.append(*(heritage.compensator(law, axis) for axis in range(3)))
    system = each * control.ss([], [], [], np.eye(6)[[0, 3, 1, 4, 2, 5]], each.dt)
    plant = RIGID | {"wheels": RIGID["wheels"] | {"max_torque": 1e3}}
    for typed, own in [
        (law, {"system": system}),
        ({"method": "pid", "sample_time": 0.25, "kp": [1, 2, 3]}, {"D": np.diag([1, 2, 3])}),
    ]:
        pid, same = designed(plant, **typed), designed(plant, "linear", 0.25, **own)
        for t in range(5):
            assert same(t, y) == pytest.approx(pid(t, y), rel=1e-9)


@pytest.mark.parametrize(
    ("plant", "keys", "said"),
    [
        (SERVO, {"numerator": [1, 1, 1], "denominator": [1, 2]}, "numerator: .* improper"),
        (SERVO, {"system": control.tf([1, 1], 1)}, "system: .* as many poles as zeros"),
        (SERVO, {"system": control.c2d(LEAD, 0.1)}, r"system: .*0\.1 s.* Set sample_time = 0\.1"),
        (SERVO, {"system": LEAD, "discrete": True}, "says that it is continuous"),
        (SERVO, {"D": [[1, 2]]}, r"size is 1 by 2 .* an input for each tracked output \(y1\)"),
        (RIGID, TYPED, "size is 1 by 1 .* 3 inputs .* or 6"),
        (SERVO, {"A": [[0]], "B": [1]}, r"c\.C: this key is missing"),
        (SERVO, {"A": [[0]], "B": [1, 2], "C": [1]}, r"c\.B: A has 1 rows"),
        (SERVO, {"numerator": 1, "denominator": [1, -2 / DT]}, "Tustin's rule fails"),
        (SERVO, TYPED | {"system": LEAD}, "given twice"),
        (SERVO, {}, "there is no controller"),
    ],
)
def test_a_system_that_does_not_fit_is_refused_with_a_remedy(plant, keys, said):
    with pytest.raises(ctrldesign.SpecError, match=said):
        ctrldesign.Problem(plant, {"c": linear(**keys)})


@pytest.mark.parametrize("keys", [linear(**TYPED), {"method": "pid", "sample_time": DT, "kp": 2}])
def test_a_range_of_gain_is_proved_as_far_as_python_controls_gain_margin_allows(keys):
    plant = SERVO | {"uncertainty": {"gain": 0.5}}
    required = [
        {"metric": "stability_margin", "min": 1, "proof": True},
        GAIN_MARGIN | {"over": "uncertainty"},
    ]
    proved, worst = ctrldesign.Problem(plant, {"c": keys}, {"s": STEP}, required).run().requirements
    loop = LOOP if "kp" not in keys else 2 * control.c2d(control.tf(4, [1, 2, 0]), DT)
    gain = control.stability_margins(loop, method="frd")[0]
    assert worst.worst == pytest.approx(control.mag2db(gain / 1.5), abs=0.01)
    assert 1.9 < proved.worst <= 2  # where the gain vanishes


def test_a_function_gives_the_same_step_response_and_says_why_it_has_no_margin(tmp_path):
    law = Lead()
    results = studied({"mine": custom(law), "typed": linear(**TYPED)}, [ARRIVES, GAIN_MARGIN])
    assert_is_the_leads_step_response(results.runs[0])
    assert law.times == pytest.approx(DT * np.arange(len(law.times)))
    arrives, margin = results.requirements
    assert arrives.passed
    assert [each.passed for each in margin.by_controller.values()] == [False, True]
    assert "Python function" in margin.worst_reason
    assert not [each for each in results.warnings if "repeat" in each]
    results.write(tmp_path)
    assert [each.name for each in (tmp_path / "controllers").iterdir()] == ["typed.ctrl"]
    designs = json.loads((tmp_path / "results.json").read_text())["designs"]
    assert designs["mine"]["settings"]["law"] == "Lead"


def test_a_function_is_not_called_beyond_the_run_and_its_commands_are_limited():
    def law(t, y, target, health):
        assert t < 1.001
        assert (len(y), len(target), list(health)) == (11, 4, [1, 0, 1, 1])
        return [5, 5, -5, 0.1]

    scenario = {"duration": 1, "failed_wheels": [2], "initial": {"attitude": {"roll": "9 deg"}}}
    (run,) = ctrldesign.Problem(RIGID, {"c": custom(law)}, {"s": scenario}).run().runs
    assert not run.diverged
    assert run["torque"][-1] == pytest.approx([0.6, 0, -0.6, 0.1])


@pytest.mark.parametrize("when", [0, 0.7, 2])
@pytest.mark.parametrize(
    ("answer", "said"),
    [
        (lambda: 1 / 0, "raised ZeroDivisionError: division by zero (test_own_controllers.py"),
        (lambda: [np.nan], "returned NaN"),
        (lambda: [1, 2], "returned an array of shape (2,)"),
        (lambda: None, "returned None"),
    ],
)
def test_a_function_that_fails_fails_its_run_with_its_message_and_the_others_go_on(
    answer, said, when
):
    def law(t, y, target, health):
        return answer() if t > when - DT / 2 else target - y

    required = [{"metric": "final_error", "max": 10}]
    results = studied({"bad": custom(law), "good": custom(Lead())}, required)
    assert [each.passed for each in results.requirements[0].by_controller.values()] == [False, True]
    assert f"at t = {when:g}, the law {said}" in results.requirements[0].worst_reason
    assert results.runs[0].end == pytest.approx(when)
    assert said in document_of(results)["runs"][0]["law_failure"]


def test_the_report_never_calls_two_functions_alike(tmp_path):
    laws = {"one": lambda t, y, r, health: r - y, "two": lambda t, y, r, health: 2 * (r - y)}
    studied({name: custom(law) for name, law in laws.items()}).write(tmp_path)
    text = PdfReader(tmp_path / "report.pdf").pages[0].extract_text()
    assert "What differs between the controllers" in text


def test_a_failure_in_the_first_sample_is_reported(tmp_path):
    controllers = {"bad": ctrldesign.Custom(sample_time=1, law=lambda *_: "#text")}
    results = ctrldesign.Problem(RIGID, controllers, {"s": {"duration": 5}}).run()
    results.write(tmp_path)
    assert "A law failed in 1" in repr(results)
    assert "diverge" not in repr(results).lower()


def test_a_function_whose_state_outlives_a_run_gets_a_warning():
    calls = []

    def law(t, y, target, health):
        calls.append(t)
        return target - y + 1e-3 * len(calls)

    assert "Give it a reset()" in " ".join(studied({"c": custom(law)}).warnings)


def test_ctrl_c_within_a_function_ends_the_study():
    def law(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        studied({"c": custom(law)})


def test_the_callable_passes_on_its_callers_time_and_the_functions_error():
    controller = ctrldesign.Problem(SERVO, {"c": custom(lambda t, *_: 1 / t)}).design("c")
    assert controller(4.0, [0]) == pytest.approx([0.25])
    with pytest.raises(ctrldesign.Error, match="ZeroDivisionError"):
        controller(0, [0])


def test_a_campaign_gives_the_same_numbers_on_several_workers():
    scenario = STEP | {"dispersion": {"runs": 4, "state": {"x1": 0.5}}}
    controllers = {"lead": custom(Lead()), "gain": custom(lambda t, y, r, health: r - y)}
    alone, shared = (
        [run.metrics["overshoot"] for run in studied(controllers, [], scenario, jobs=jobs).runs]
        for jobs in (1, 2)
    )
    assert alone == shared
    assert len(set(alone)) == 8
    law = Lead()
    law.lock = threading.Lock()
    with pytest.raises(ctrldesign.SpecError, match=r"c\.law: it cannot be sent .* jobs=1"):
        studied({"c": custom(law)}, [], scenario, jobs=2)


def test_a_changed_function_never_resumes_from_the_runs_of_the_old_one():
    def final(gain):
        law = custom(lambda t, y, target, health: gain * (target - y))
        return studied({"c": law}, resume=True).runs[0]["y1"][-1]

    assert final(0) == 0
    assert final(1) > 0.5


def test_a_function_is_neither_saved_nor_exported_nor_named_in_a_file(tmp_path):
    problem = ctrldesign.Problem(SERVO, {"c": custom(Lead())})
    controller = problem.design("c")
    with pytest.raises(ctrldesign.SpecError, match="is Python code"):
        controller.save(tmp_path / "c.ctrl")
    with pytest.raises(ctrldesign.SpecError, match="is Python code"):
        write_controller(
            controller, "c", problem._study, tmp_path, print, as_fmu=False, as_mat=False
        )
    assert not list(tmp_path.iterdir())
    with pytest.raises(ctrldesign.SpecError, match="no table or file can name code"):
        ctrldesign.Problem(SERVO, {"c": {"method": "custom", "sample_time": 1, "law": "os.system"}})
    with pytest.raises(ctrldesign.SpecError, match="law: expected a function"):
        custom("os.system")
    with pytest.raises(ctrldesign.SpecError, match="guidance: a Custom law is given the target"):
        ctrldesign.Problem(RIGID, {"c": custom(Lead(), guidance="smooth")})
