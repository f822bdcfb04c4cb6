import shutil
import subprocess

import numpy as np
import pytest
import tomlkit
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from ctrldesign import examples
from ctrldesign.export.names import c_identifier
from ctrldesign.methods.registry import METHODS
from tests.support.exported import IDENTITY, SANITIZED, built, export, line, replay, replaying
from tests.support.fuzzing import examples_of, pieces, stretched
from tests.support.outside import Vehicle, attitude
from tests.support.vehicles import own_laws

pytestmark = pytest.mark.skipif(
    not (shutil.which("make") and shutil.which("cc")), reason="needs make and a C compiler"
)

INERTIA = [4.0, 6.0, 5.0]
START = attitude(20, -15, 25)
RIGID = {
    "kind": "spacecraft",
    "inertia": INERTIA,
    "wheels": {"layout": "pyramid", "elevation": "45 deg", "max_torque": 0.2},
}
SLEW = {"duration": 30, "initial": {"attitude": {"quaternion": START.tolist()}}}

OWN = own_laws(INERTIA, 0.25)
GROUND = {"kind": "minimum_time", "on_board": False}

BOOM = {"root": [0.3, 0, 0], "direction": [1, 0, 0], "normal": [0, 1, 0], "length": 1.0}
BOOM |= {"mass_per_length": 0.5, "bending_stiffness": 1.0, "modes": 1}
FLEXIBLE = RIGID | {"appendages": [BOOM]}
SETS = ["negative", "zero", "positive"]
RULES = {
    "inputs": {
        "error": {"sets": SETS, "centres": "[-30, 0, 30] deg"},
        "rate": {"sets": SETS, "centres": "[-10, 0, 10] deg/s"},
    },
    "levels": {"L": 0.1, "H": 0.2},
    "rules": [{"rows": "error", "columns": "rate", "table": ["H L 0", "L 0 -L", "0 -L -H"]}],
}

# The plant that each method is flown on, and its keys beyond `method` and `sample_time`.
CASES = {each.model_fields["method"].default: (RIGID, {}) for each in METHODS} | {
    "boundary": (FLEXIBLE, {}),
    "fuzzy": (RIGID, RULES),
    "linear": (RIGID, OWN["linear"]),
    "pid": (RIGID, OWN["pid"]),
    "mu": (RIGID | {"uncertainty": {"inertia": "30 %"}}, {}),
    "super_twisting": (FLEXIBLE, {}),
    "time_optimal": (FLEXIBLE, {}),
}
# bdot needs rods, and test_in_orbit.py flies its C.
ON_WHEELS = [name for each in METHODS if (name := each.model_fields["method"].default) != "bdot"]


def spec_for(method, plant=None, scenario=SLEW, **keys):
    usual, own = CASES[method]
    controller = {"method": method, "sample_time": 0.25, **own, **keys}
    tables = {"controllers": {"c": controller}, "scenarios": {"slew": scenario}}
    return {"plant": plant or usual, **tables}


def degrees_apart(one, other):
    return one.errors(other.measurements[:, :4]).max()


def assert_flies_as_python(folder, controller, duration=30, **flight):
    modes = controller._control_step.plant.vehicle.modes
    vehicle = Vehicle(np.diag(INERTIA), frequencies=modes.frequencies, coupling=modes.coupling)
    with replaying(folder, controller.sample_time) as c:
        in_c = vehicle.fly(c, START, duration, **flight)
    assert degrees_apart(in_c, vehicle.fly(controller, START, duration, **flight)) < 0.01
    assert in_c.errors()[-1] < in_c.errors()[0] / 2
    assert "plan" not in c.said


@pytest.mark.slow
@pytest.mark.parametrize("method", ON_WHEELS)
def test_every_method_flies_as_in_python_and_clean_under_the_sanitizers(tmp_path, method):
    assert_flies_as_python(tmp_path, built(tmp_path, spec_for(method), SANITIZED))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "detects"), [("nmpc", True), ("time_optimal", True), ("time_optimal", False)]
)
def test_a_wheel_that_dies_in_flight_is_met_as_in_python(tmp_path, method, detects):
    scenario = SLEW | {"faults": [{"wheel": 2, "at": 2, "kind": "dead"}]}
    scenario |= {"dispersion": {"runs": 500, "inertia": 0.1}}
    spec = spec_for(method, RIGID, scenario, fault_detection=detects)
    controller = built(tmp_path, spec, SANITIZED)
    flight = {"health": lambda t: np.array([1, t < 2, 1, 1.0]), "announce": not detects}
    assert_flies_as_python(tmp_path, controller, **flight)
    assert controller.health_estimate.tolist() == [1, 0, 1, 1]


@pytest.mark.slow
def test_the_navigation_filter_goes_with_it(tmp_path):
    plant = RIGID | {"sensors": {"delay": 0.25}}
    assert_flies_as_python(tmp_path, built(tmp_path, spec_for("pd", plant), SANITIZED))


@pytest.mark.slow
def test_on_two_wheels_an_inertia_that_was_not_rehearsed_keeps_the_plan(tmp_path):
    spec = spec_for("time_optimal", RIGID, SLEW | {"failed_wheels": [3, 4]}, guidance=GROUND)
    health = np.array([1, 1, 0, 0])
    assert_flies_as_python(tmp_path, built(tmp_path, spec, SANITIZED), health=health)
    with replaying(tmp_path, 0.25) as c:
        flight = Vehicle(np.diag(INERTIA) * [1.03, 1, 0.98]).fly(c, START, 16, health=health)
    assert c.said == ""
    assert flight.errors()[-1] < 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "keys", "working"),
    [
        ("nmpc", {}, [1, 1, 0, 0]),
        ("noc", {"horizon": 10, "prediction_step": 1, "weight_growth": 1.3}, [1, 1, 1, 0]),
    ],
)
def test_coarse_nodes_and_growing_weights_fly_as_in_python(tmp_path, method, keys, working):
    controller = built(tmp_path, spec_for(method, guidance="none", **keys), SANITIZED)
    assert_flies_as_python(tmp_path, controller, health=np.array(working))


@pytest.mark.slow
def test_patch_voltages_are_pythons(tmp_path):
    plant = tomlkit.loads((examples.FOLDER / "beam_on_hub.toml").read_text("utf-8")).unwrap()[
        "plant"
    ]
    patch = {"start": 0, "length": 0.5, "width": 0.05, "thickness": 2e-4, "d31": 1.25e-10}
    beam = plant["appendages"][0] | {"patches": [patch | {"max_voltage": 200}], "tip_sensor": True}
    keys = {"sample_time": 0.005, "strain_rate_feedback": True}
    built(tmp_path, spec_for("pd", plant | {"appendages": [beam]}, **keys), SANITIZED)
    lines = (tmp_path / "out/vectors.txt").read_text().splitlines()
    assert max(abs(float(each.split()[-1])) for each in lines if each != "reset") > 0.01


PENDULUM = {"kind": "equations", "states": ["x1", "x2"], "inputs": ["u1"]}
PENDULUM |= {"derivatives": {"x1": "x2", "x2": "sin(x1) + u1"}, "limits": {"u1": [-2, 2]}}
ONE_SENSOR = {"kind": "linear", "A": [[0, 1], [1, 0]], "B": [0, 1], "C": [1, 0]}
ONE_SENSOR |= {"limits": {"u1": [-2, 2]}}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nmpc", "time_optimal", "lqr", "hinf"])
@pytest.mark.parametrize("plant", [PENDULUM, ONE_SENSOR], ids=["equations", "linear"])
def test_other_plants_reach_a_set_point_as_in_python(tmp_path, plant, method):
    scenario = {"duration": 20, "target": {"state": {"x1": 0.5}}}
    controller = built(tmp_path, spec_for(method, plant, scenario, sample_time=0.05), SANITIZED)
    gravity, target = (np.sin, [0.5, 0]) if plant is PENDULUM else (float, [0.5])

    def positions(law):
        x, found = np.zeros(2), []
        for k in range(400):
            (u,) = law(0.05 * k, x[: len(target)], target, [1])
            x = solve_ivp(lambda _, x, u=u: [x[1], gravity(x[0]) + u], (0, 0.05), x).y[:, -1]
            found.append(x[0])
        return found

    with replaying(tmp_path, 0.05) as c:
        in_c = positions(c)
    np.testing.assert_allclose(in_c, positions(controller), atol=1e-6)
    assert in_c[-1] == pytest.approx(0.5, abs=0.01)


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    folder, spec = (
        tmp_path_factory.mktemp("planned"),
        spec_for("time_optimal", RIGID, guidance=GROUND),
    )
    spec["scenarios"]["failed"] = SLEW | {"failed_wheels": [2]}
    return folder, built(folder, spec)


@pytest.mark.slow
@pytest.mark.parametrize("health", [[1, 1, 1, 1], [1, 0, 1, 1]])
def test_each_failure_set_flies_its_own_plan(planned, health):
    assert_flies_as_python(*planned, health=np.array(health))


def test_a_start_near_a_stored_one_follows_that_plan_to_the_target(planned):
    with replaying(planned[0], 0.25) as c:
        flight = Vehicle(np.diag(INERTIA)).fly(c, attitude(20.3, -15.2, 25), 30)
    assert flight.errors()[-1] < 0.01
    assert c.said == ""


@pytest.mark.parametrize(
    "flight", [{"target": attitude(10, -5, 20)}, {"health": np.array([0, 1, 1, 1])}]
)
def test_with_no_plan_it_says_so_and_regulates_to_the_target(planned, flight):
    with replaying(planned[0], 0.25) as c:
        flown = Vehicle(np.diag(INERTIA)).fly(c, START, 120, **flight)
    assert "line 2: no stored plan" in c.said
    assert flown.errors(flight.get("target", IDENTITY))[-1] < 0.01
    assert abs(flown.commands).max() <= 0.2


def test_other_signs_and_unusable_measurements_give_pythons_commands(planned):
    folder, controller = planned
    ys = Vehicle(np.diag(INERTIA)).fly(controller, START, 5).measurements
    ys = np.vstack([ys[0] * np.nan, ys])
    ys[1::2, :4] *= -1
    ys[4, 5], ys[7, 0], ys[9, :4] = np.nan, np.inf, 2 * ys[9, :4]
    targets = [np.multiply(IDENTITY, (-1.0001) ** (k % 3)) for k in range(len(ys))]
    controller.reset()
    expected = [controller(0, y, target) for y, target in zip(ys, targets, strict=True)]
    result = replay(folder, "\n".join(map(line, [0] * 99, ys, targets, [[1] * 4] * 99)))
    np.testing.assert_allclose(np.loadtxt(result.stdout.splitlines()), expected, atol=1e-12)
    assert controller.fallbacks == 4


GOOD = line(0, START, np.zeros(7), IDENTITY, [1] * 4)


@pytest.mark.parametrize(
    "bad",
    [
        "0 1 2\n",
        GOOD.strip() + " 1\n",
        GOOD.replace("1.0", "one"),
        GOOD.replace(".", ","),
        "9" * 100_000,
        "1 " * 100_000,
        line(0, START, np.zeros(7), [1, 2, 3, -1], [1] * 4),
        line(0, START, np.zeros(7), [np.nan, 0, 0, 1], [1] * 4),
        line(0, START, np.zeros(7), IDENTITY, [1, 1, 2, 1]),
        line(0, START, np.zeros(7), IDENTITY, [1, 1, np.nan, 1]),
    ],
    ids=range(10),
)
def test_a_line_that_python_would_refuse_ends_the_replay_with_its_number(planned, bad):
    result = replay(planned[0], GOOD.replace(" ", " \t").replace("\n", "\r\n") + bad)
    assert (result.returncode, len(result.stdout.splitlines())) == (2, 1)
    assert result.stderr.startswith("line 2: ")


WORDS = [*" \t\n\r\0-.e019", "nan", "inf", "1e999", "0x1p-1074", "reset", "nan(", "1 " * 19]


@examples_of(60)
@given(
    st.integers(0, len(GOOD)), st.integers(0, 9), pieces(*WORDS) | stretched(*WORDS, length=9000)
)
def test_any_line_gets_a_command_within_limits_or_a_message(planned, start, cut, text):
    lines = (GOOD[:start] + text + GOOD[start + cut :] + GOOD).encode(errors="replace")
    done = subprocess.run([planned[0] / "out/replay"], input=lines, capture_output=True, timeout=60)
    assert (abs(np.array(done.stdout.split(), dtype=float)) <= 0.2).all()
    assert done.returncode in (0, 2)
    assert done.stdout if done.returncode == 0 else done.stderr.startswith(b"line ")


def test_the_check_fails_on_a_command_that_differs(planned):
    command = [planned[0] / "out/replay", "--check"]
    wrong = subprocess.run(command, input=GOOD.strip() + " 9 9 9 9", capture_output=True, text=True)
    assert (wrong.returncode, "Python gave 9" in wrong.stderr) == (1, True)
    assert subprocess.run(command, input=b"", capture_output=True).returncode == 1


def test_a_plan_from_python_is_followed_through_the_header(planned):
    folder, controller = planned
    target, state = attitude(yaw=40), np.r_[IDENTITY, np.zeros(7)]
    rows = controller.plan(state, target)
    ys = Vehicle(np.diag(INERTIA)).fly(controller, IDENTITY, 10, target)

    def listed(values):
        return ", ".join(line(np.ravel(values)).split())

    (folder / "own.c").write_text(f"""
        #include <stdio.h>
        #include "out/ctrl_c.h"
        static const double rows[] = {{{listed(rows)}}}, ys[] = {{{listed(ys.measurements)}}};
        static const double target[] = {{{listed(target)}}};
        static ctrl_c c;
        int main(void) {{
            const ctrl_c_plan plan = {{rows, {len(rows)}, 0}};
            double u[CTRL_C_NU];
            ctrl_c_init(&c);
            int status = ctrl_c_follow(&c, plan);
            for (int k = 0; k < {len(ys.times)}; k++) {{
                status |= ctrl_c_step(&c, ys + k * CTRL_C_NY, target, NULL, u);
                printf("%.17g %.17g %.17g %.17g\\n", u[0], u[1], u[2], u[3]);
            }}
            return status;
        }}""")
    subprocess.run(["cc", "own.c", "out/libctrl_c.a", "-lm", "-o", "own"], cwd=folder, check=True)
    printed = subprocess.run([folder / "own"], capture_output=True, text=True, check=True).stdout
    np.testing.assert_allclose(np.loadtxt(printed.splitlines()), ys.commands, atol=1e-10)


@pytest.mark.skipif(not shutil.which("nm"), reason="needs nm")
def test_the_library_has_no_heap_no_global_state_and_only_its_own_names(planned):
    listed = subprocess.run(["nm", planned[0] / "out/libctrl_c.a"], capture_output=True, text=True)
    symbols = [each.split()[-2:] for each in listed.stdout.splitlines() if " " in each]
    needed = {name for kind, name in symbols if kind == "U"}
    assert "sqrt" in needed
    assert not needed & {"malloc", "calloc", "realloc", "free", "printf", "fprintf", "puts"}
    assert all("ctrl_c" in name for kind, name in symbols if kind == "T")
    assert not [name for kind, name in symbols if kind in "BbC"]


def test_names_stay_text_in_the_c(tmp_path):
    name, title = '../کنترل */ "$(x)" @id@ ??/', "one\n#error two \u202e\\"
    spec = spec_for("pd") | {"title": title}
    spec["controllers"] = {name: spec["controllers"]["c"]}
    built(tmp_path, spec, name=name)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["out", "spec.toml"]
    assert name in (tmp_path / "out" / f"{c_identifier(name)}.h").read_text("utf-8")
    assert len({c_identifier(each) for each in ["a b", "a_b", "A_b", "ب", "پ"]}) == 5


def test_controllers_whose_names_overlap_build_into_one_program(tmp_path):
    names = ["pd", "pd_step", "pd_plan"]
    law = {"method": "lqr", "sample_time": 1, "guidance": "none"}
    spec = {"plant": ONE_SENSOR, "controllers": dict.fromkeys(names, law)}
    heads, calls = [], []
    for name in names:
        (tmp_path / name).mkdir()
        assert export(tmp_path / name, spec, name).exit_code == 0
        (header,) = (tmp_path / name / "out").glob("*.h")
        heads.append(f'#include "{header}"\nstatic {header.stem} the_{name};\n')
        calls.append(f"{header.stem}_init(&the_{name});")
    (tmp_path / "all.c").write_text(f"{''.join(heads)}int main(void) {{ {''.join(calls)} }}")
    subprocess.run(
        ["cc", "all.c", *tmp_path.glob("*/out/ctrl_*.c"), "-lm"], cwd=tmp_path, check=True
    )
    assert (tmp_path / "pd/out/ctrl_pd.h").exists()
    assert c_identifier("ground_plan", names) == "ctrl_ground_plan"


def test_a_users_own_makefile_is_not_replaced_and_ours_is(tmp_path):
    assert [export(tmp_path, spec_for("pd")).exit_code for _ in range(2)] == [0, 0]
    shutil.rmtree(tmp_path / "out")
    (tmp_path / "out").mkdir()
    (tmp_path / "out/Makefile").write_text("mine")
    result = export(tmp_path, spec_for("pd"))
    assert (result.exit_code, "did not write this file" in result.stderr) == (2, True)
    assert [each.read_text() for each in (tmp_path / "out").iterdir()] == ["mine"]
