"""Least times that are known in closed form, or from a linear programme."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from ctrldesign import DesignError, SpecError
from ctrldesign.guidance.point_to_point import planner
from tests.support.vehicles import run

JERK = {
    "kind": "linear",
    "A": np.eye(3, k=1),
    "B": [0, 0, 1],
    "states": ["position", "speed", "acceleration"],
}
ROCKET = {
    "kind": "equations",
    "states": ["position", "speed", "mass"],
    "inputs": ["thrust"],
    "limits": {"thrust": [-1.1, 1.1], "speed": [0, 1.7]},
    "derivatives": {
        "position": "speed",
        "speed": "(thrust - 0.2 * speed^2) / mass",
        "mass": "-0.01 * thrust^2",
    },
}
CAR = {
    "kind": "equations",
    "states": ["x", "y", "heading"],
    "inputs": ["speed", "curvature"],
    "limits": {"speed": [-1, 1], "curvature": [-1, 1]},
    "derivatives": {
        "x": "speed * cos(heading)",
        "y": "speed * sin(heading)",
        "heading": "speed * curvature",
    },
}
PARKED = {"x": 0, "y": 0, "heading": 0}


def flown(plant, sample_time, duration, start=None, target=None, method="time_optimal"):
    law = {"method": method, "sample_time": sample_time}
    return run(plant, law, duration=duration, initial={"state": start}, target={"state": target})


def fastest(*arguments, **keys):
    return flown(*arguments, **keys).runs[0]


@pytest.mark.slow
@pytest.mark.parametrize("swings", [8, 20])
def test_bushaws_oscillator_stops_from_2n_in_n_pi(swings):
    plant = {"kind": "linear", "A": [[0, 1], [-1, 0]], "B": [0, 1], "limits": {"u1": [-1, 1]}}
    least = fastest(plant, 0.2, 1, {"x1": 2 * swings}).metrics["minimum_time"]
    assert least == pytest.approx(swings * np.pi, rel=1e-3)


def test_a_long_cruise_takes_its_distance_plus_two():
    plant = JERK | {"limits": {"speed": [-1, 1], "acceleration": [-2.718, 2.718], "u1": [-1, 1]}}
    metrics = fastest(plant, 0.5, 1300, target={"position": 1000}).metrics
    assert metrics["minimum_time"] == pytest.approx(1002, rel=1e-3)
    assert (metrics["limit_violations"], metrics["final_error"] < 1e-4) == (0, True)


def test_a_start_beyond_a_limit_comes_back_first_and_says_so():
    plant = JERK | {"limits": {"speed": [-0.1, 0.1], "acceleration": [-1, 1], "u1": [-2, 2]}}
    found = fastest(plant, 0.01, 12, {"position": 0.536, "speed": 0.55}, {"position": 1.2})
    # Linear programmes give 5.5 s if braking to the limit takes 0.7 s, and 4.1 s if it takes 0.95 s.
    assert 4.1 < found.metrics["minimum_time"] < 5.5
    assert abs(found["speed"][found.times > 0.85]).max() <= 0.1
    assert found.metrics["final_error"] < 1e-4
    assert "beyond the limit on speed" in found.limitation


@pytest.mark.slow
# Braking takes 2 s. On board, the limit is held at the plan's knots, which are most of a second apart.
@pytest.mark.parametrize(("on_board", "back_by"), [(False, 2.4), (True, 3.0)])
def test_a_spacecraft_that_starts_above_its_rate_limit_brakes_to_it(on_board, back_by):
    plant = {
        "kind": "spacecraft",
        "inertia": [1, 1, 1],
        "torquers": {"max_torque": 0.1},
        "max_rate": "0.1 rad/s",
    }
    start = {"initial": {"rate": "[0, 0, 0.3] rad/s"}, "target": {"attitude": {"yaw": "1.45 rad"}}}
    law = {"method": "time_optimal", "sample_time": 0.1}
    law["guidance"] = {"kind": "minimum_time", "on_board": on_board}
    found = run(plant, law, duration=20, **start).runs[0]
    # It takes 2 + 10 + 1 s about z alone, and the other axes can help.
    assert 9 < found.metrics["minimum_time"] <= 13.01
    assert abs(found["rate"][found.times > back_by]).max() <= 0.1


@pytest.mark.slow
def test_a_weak_motor_swings_the_pendulum_up():
    plant = {
        "kind": "equations",
        "states": ["angle", "speed"],
        "inputs": ["torque"],
        "limits": {"torque": [-0.2, 0.2]},
    }
    plant["derivatives"] = {"angle": "speed", "speed": "sin(angle) + torque"}
    metrics = fastest(plant, 0.05, 40, {"angle": np.pi}, {"angle": 0}).metrics
    assert metrics["minimum_time"] == pytest.approx(18.08, rel=1e-3)
    assert metrics["final_error"] < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "least"),
    [({"y": 1}, 2.636), ({"x": 1, "y": 2}, 3.268), ({"heading": np.pi / 2}, np.pi / 2)],
)
def test_a_car_parks_along_its_reeds_shepp_path(start, least):
    metrics = fastest(CAR, 0.05, 8, start, PARKED).metrics
    assert metrics["minimum_time"] == pytest.approx(least, rel=1e-3)
    assert metrics["final_error"] < 1e-3


def test_a_car_under_a_linear_law_is_said_to_need_a_detour():
    plant = CAR | {"limits": {}}
    assert "Only a detour moves the hidden mode at 0, in y" in " ".join(
        flown(plant, 0.1, 3, {"y": 1}, PARKED, "lqr").warnings
    )


@pytest.mark.parametrize("outflow", ["sqrt(level)", "level^0.5"])
def test_an_empty_tank_fills_at_full_flow(outflow):
    plant = {
        "kind": "equations",
        "states": ["level"],
        "inputs": ["flow"],
        "limits": {"flow": [0, 2]},
    }
    metrics = fastest(
        plant | {"derivatives": {"level": f"flow - {outflow}"}}, 0.05, 5, target={"level": 1}
    ).metrics
    assert metrics["minimum_time"] == pytest.approx(4 * np.log(2) - 2, rel=1e-3)
    assert metrics["solver_failures"] == 0


def test_a_trim_that_rest_does_not_fix_is_refused_with_the_remedy():
    with pytest.raises(SpecError, match=r'leaves out mass.*tracked = \["position", "speed"\]'):
        fastest(ROCKET, 0.1, 30, {"mass": 1}, {"position": 10, "speed": 0})


@pytest.mark.parametrize("method", ["nmpc", pytest.param("time_optimal", marks=pytest.mark.slow)])
def test_what_is_not_tracked_is_free(method):
    plant = ROCKET | {"tracked": ["position", "speed"]}
    metrics = fastest(plant, 0.1, 40, {"mass": 1}, {"position": 10, "speed": 0}, method).metrics
    assert metrics["minimum_time"] == pytest.approx(7.419, rel=1e-3)
    assert metrics["final_error"] < 0.2


def test_a_tracked_speed_is_held_while_the_position_runs_on():
    plant = {
        "kind": "linear",
        "A": [[0, 1], [0, -1]],
        "B": [0, 1],
        "limits": {"u1": [-2, 2]},
        "tracked": ["x2"],
    }
    found = fastest(plant, 0.02, 5, target={"x2": 1})
    assert found.metrics["minimum_time"] == pytest.approx(np.log(2), rel=1e-3)
    assert found["x2"][-1] == pytest.approx(1, abs=1e-6)


def test_a_target_near_rest_is_moved_and_reported_and_one_far_from_it_is_refused():
    plant = {"kind": "linear", "A": [[0, 1], [0, 0]], "B": [0, 1]}
    assert (
        "nearest one: x2 = 0"
        in fastest(plant, 0.1, 1, target={"x1": 1, "x2": 0.01}, method="lqr").limitation
    )
    with pytest.raises(SpecError, match=r"cannot rest here.*`tracked`"):
        fastest(plant, 0.1, 1, target={"x1": 1, "x2": 1})


def test_with_no_plan_the_fallback_keeps_the_limits(monkeypatch):
    def none(*_):
        raise DesignError("none was looked for.")

    monkeypatch.setattr(planner, "fastest_move", none)
    plant = JERK | {"limits": {"speed": [-1, 1], "acceleration": [-2.718, 2.718], "u1": [-1, 1]}}
    found = fastest(plant, 0.1, 200, target={"position": 100})
    assert found.no_plan
    assert (found.metrics["limit_violations"], found.metrics["final_error"] < 0.01) == (0, True)


def test_an_options_file_in_the_working_folder_changes_nothing(tmp_path, monkeypatch):
    (tmp_path / "ipopt.opt").write_text("max_iter 1\n")
    monkeypatch.chdir(tmp_path)
    plant = {"kind": "linear", "A": [[0, 1], [0, 0]], "B": [0, 1], "limits": {"u1": [-1, 1]}}
    assert fastest(plant, 0.1, 1, {"x1": 2.25}).metrics["minimum_time"] == pytest.approx(
        3, rel=1e-3
    )


INTERRUPTING = """
import os, sys, threading, time, traceback
from ctrldesign.cli import main

def interrupt(solving=threading.main_thread().ident):
    def callers():
        return [frame.f_code.co_name for frame, _ in traceback.walk_stack(sys._current_frames()[solving])]

    while callers()[:3] != ["call", "__call__", "solve"]:
        time.sleep(0.001)
    os.kill(os.getpid(), int(os.environ["SIGNAL"]))

threading.Thread(target=interrupt, daemon=True).start()
main()
"""


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_inside_the_solver_ends_the_run_and_writes_nothing(number, tmp_path):
    (tmp_path / "spec.toml").write_text(
        """
        plant = { kind = "spacecraft", inertia = [4, 6, 5], torquers = { max_torque = 0.1 } }
        controllers.it = { method = "time_optimal", sample_time = 0.5 }
        scenarios.turn = { duration = 30, initial.attitude = { yaw = "90 deg", roll = "30 deg" } }
        """
    )
    done = subprocess.run(
        [sys.executable, "-c", INTERRUPTING, "run", "spec.toml", "--out", "out", "--jobs", "1"],
        cwd=tmp_path,
        env=os.environ | {"SIGNAL": str(int(number))},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 128 + number, done.stderr
    assert not (tmp_path / "out").exists()
