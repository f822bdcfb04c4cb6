"""The shipped studies, run whole, against figures from outside the product."""

import json
import math
import subprocess
import sys
import tomllib

import pytest
from pypdf import PdfReader

from tests.support import heritage
from tests.support.vehicles import CLOSEST, MINIMUM_TIMES, PROBLEMS, RIGID_MINIMUM_TIMES

pytestmark = pytest.mark.slow


@pytest.fixture
def study(tmp_path, compiler):
    def ran(name, most_pages=16):
        command = [
            sys.executable,
            "-m",
            "ctrldesign",
            "run",
            PROBLEMS / f"{name}.toml",
            "--out",
            tmp_path,
        ]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        assert (tmp_path / "report.pdf").stat().st_size < 1e6
        pages = [page.extract_text() for page in PdfReader(tmp_path / "report.pdf").pages]
        assert "PASSED" in pages[0]
        assert len(pages) <= most_pages
        assert sum(path.stat().st_size for path in tmp_path.glob("runs/*.csv")) < 10e6
        return json.loads((tmp_path / "results.json").read_text())

    return ran


def by_controller(results, scenario):
    return {
        run["controller"]: run["metrics"] for run in results["runs"] if run["scenario"] == scenario
    }


def test_wheel_failures(study):
    results = study("wheel_failures")
    settings = [each["settings"] for each in results["designs"].values()]
    assert list(results["designs"]) == ["nmpc", "noc", "nmpc_plain", "noc_plain"]
    shared = ["weights", "sample_time", "horizon", "prediction_step", "weight_growth"]
    assert len({repr([each[key] for key in shared]) for each in settings}) == 1
    ideal = [run for run in results["runs"] if run["scenario"] in ("recover", "last_wheel")]
    assert len(ideal) == 4 * 15
    for run in ideal:
        failed, metrics = tuple(run["failed_wheels"]), run["metrics"]
        assert run["reachable"] == (failed in MINIMUM_TIMES)
        assert metrics["solver_failures"] == 0
        if failed in CLOSEST:
            assert math.degrees(metrics["final_error"]) == pytest.approx(CLOSEST[failed], abs=0.1)
        elif run["controller"] in ("nmpc", "noc"):
            assert metrics["minimum_time"] == pytest.approx(MINIMUM_TIMES[failed], rel=2e-3)
            assert metrics["settling_time"] <= 1.05 * MINIMUM_TIMES[failed]
        elif run["controller"] == "nmpc_plain":
            assert metrics["settling_time"] <= 1.8 * MINIMUM_TIMES[failed]
        else:
            assert (metrics["settling_time"] is None) == (len(failed) == 2)

    # What the study's conclusions say.
    times = [[run["metrics"]["settling_time"] for run in ideal[first::4]] for first in (0, 1)]
    assert times[0] == times[1]
    imperfect = [run for run in results["runs"] if run["scenario"] == "imperfect"]
    assert len(imperfect) == 4 * 6
    for run in imperfect:
        assert (run["metrics"]["settling_time"] is None) == (run["controller"] == "noc_plain")
    real = by_controller(results, "realistic")
    assert real["nmpc"]["settling_time"] == pytest.approx(real["noc"]["settling_time"], abs=8)
    assert real["nmpc_plain"]["settling_time"] < real["noc_plain"]["settling_time"]
    full = [name for name, metrics in real.items() if metrics["peak_wheel_momentum"] > 0.999 * 25]
    assert full == ["noc_plain"]
    assert math.degrees(real["nmpc_plain"]["peak_rate"]) > 0.99 * 2


def test_heritage_pid(study):
    designs = study("heritage_pid")["designs"]
    listing = designs["designed"]["listings"]["Gains and filters"]
    laws = {"notched": heritage.NOTCHED, "filtered": heritage.FILTERED}
    laws["designed"] = heritage.BARE | tomllib.loads(listing)
    outside = {name: heritage.over_the_ranges(law, 31).min(axis=0) for name, law in laws.items()}
    for name, (gain, phase, _, _) in outside.items():
        ours = [each["value"] for each in designs[name]["loops"][0]["over_uncertainty"]["worst"]]
        assert (ours[0], math.degrees(ours[1])) == pytest.approx((gain, phase), abs=0.3)
    gain, phase, crossover, _ = outside["designed"]
    assert (gain >= 6, phase >= 30, crossover >= 0.15) == (True, True, True)

    # What the study's conclusions say.
    held_by_phase = [
        sum(mode["attenuation"] < 0 for mode in each["loops"][0]["over_uncertainty"]["modes"])
        for each in designs.values()
    ]
    assert [each > 0 for each in held_by_phase] == [True, False, True, True]
    crossovers = [each["loops"][0]["figures"]["crossover_frequency"] for each in designs.values()]
    _, filtered, designed, hinf = crossovers
    assert (filtered, hinf) == pytest.approx((0.06, 0.27), rel=0.05)
    assert designed > 1.4 * hinf


def test_fastest_slew(study):
    runs = [run for run in study("fastest_slew")["runs"] if run["controller"] == "shaped"][:15]
    for run, floor in zip(runs, RIGID_MINIMUM_TIMES, strict=False):
        metrics = run["metrics"]
        assert metrics["rigid_minimum_time"] == pytest.approx(floor, rel=2e-3)
        assert 0.999 * floor < metrics["minimum_time"] < 1.025 * floor
        assert metrics["settling_time"] < 1.15 * floor
    assert [run["reachable"] for run in runs] == [True] * 11 + [False] * 4
    assert max(run["metrics"]["residual_vibration"] for run in runs) < math.radians(1e-3)


def test_imaging_slew(study):
    runs = study("imaging_slew", most_pages=21)["runs"]
    (smooth,) = (r["metrics"] for r in runs if (r["controller"], r["scenario"]) == ("paper", "yaw"))
    # An independent trial of the paper's law on the same profile gave these two.
    assert math.degrees(smooth["overshoot"]) == pytest.approx(0.088, abs=1e-3)
    assert smooth["peak_torque"] == pytest.approx(50, abs=1)


def test_imaging_pass(study):
    for run in study("imaging_pass")["runs"]:
        clearance = math.degrees(run["metrics"]["cone_clearance"])
        if run["controller"] == "pd":  # a pure yaw passes the Sun at its latitude
            assert clearance == pytest.approx(math.degrees(math.atan(0.1)) - 20, abs=0.1)
            continue
        assert 0 < clearance < 0.5
        for metrics in (each["metrics"] for each in run["targets"]):
            assert metrics["settling_time"] < 1.05 * metrics["minimum_time"]


def test_two_wheel_stare(study):
    stare = by_controller(study("two_wheel_stare"), "stare")
    assert stare["pd"]["window_error"] > math.radians(10 / 3600)
    # The two wheels share the torque about z, and one of them has 17 N m s of room.
    life = 17 / (2e-5 / 2 / 0.66)
    assert stare["nmpc"]["time_to_full_wheel"] == pytest.approx(life, rel=0.1)


def test_campaign(study):
    results = study("campaign")
    runs = [run for run in results["runs"] if run["controller"] == "nmpc"]
    assert len({run["metrics"]["control_effort"] for run in runs}) == 20
    assert {run["metrics"]["false_alarms"] + run["metrics"]["missed_faults"] for run in runs} == {0}
    assert results["campaigns"][0]["pass_rate_bound"] == pytest.approx(0.05 ** (1 / 20))


def test_fed_batch(study):
    """IPOPT, converged in every sample, ends with a product of 1.6819."""
    metrics = by_controller(study("fed_batch"), "batch")["economic"]
    assert metrics["final_product"] == pytest.approx(1.6819, abs=1e-3)
    assert metrics["final_biomass"] == pytest.approx(3.7, abs=1e-4)
    assert metrics["final_error"] is None


def test_robust_reactor(study):
    """The peaks are do-mpc's. It gives them at the samples, and ours include the time between."""
    results = study("robust_reactor")
    for scenario, peaks in [("as_modelled", [136.1, 139.99]), ("other_kinetics", [140.0, 141.09])]:
        runs = by_controller(results, scenario)
        assert [runs[name]["peak_reactor"] for name in ("tree", "nominal")] == pytest.approx(
            peaks, abs=0.25
        )


def test_reactor(study):
    assert study("reactor")["runs"][0]["metrics"]["final_error"] < 1e-4


def test_orbit_pointing(study):
    results = study("orbit_pointing")
    settings = [each["settings"] for each in results["designs"].values()]
    assert len({repr([each["weights"], each["sample_time"]]) for each in settings}) == 1
    errors = {"nmpc": {}, "noc": {}}
    for run in results["runs"]:
        errors[run["controller"]][tuple(run["failed_wheels"])] = math.degrees(
            run["metrics"]["window_error"]
        )
    assert len(errors["nmpc"]) == 15

    # What the study's conclusions say.
    on_more = [error for own in errors.values() for failed, error in own.items() if len(failed) < 3]
    assert max(on_more) < 0.01
    on_one = sorted(error for failed, error in errors["noc"].items() if len(failed) == 3)
    assert on_one[0] < 0.1 < on_one[-2]
    assert on_one[-1] > 90


def test_cubesat_one_wheel(study):
    runs = study("cubesat_one_wheel")["runs"]
    assert len(runs) == 100
    assert all(run["metrics"]["solver_failures"] == 0 for run in runs)


def test_detumble(study):
    (run,) = study("detumble")["runs"]
    assert run["metrics"]["detumble_time"] == pytest.approx(2998, rel=0.2)


def test_two_wheels_thrusters(study):
    found = by_controller(study("two_wheels_thrusters"), "mapping")
    brought = (0.2e-3 + 0.1e-3 + 0.2e-3) * 8 * 3600  # N s, on arms of 1 m
    for metrics in found.values():
        assert 0.7 * brought < metrics["thruster_impulse"] < 1.5 * brought
    assert found["nmpc"]["thruster_impulse"] == pytest.approx(
        found["lqr"]["thruster_impulse"], rel=0.05
    )
    assert found["nmpc"]["settling_time"] < found["lqr"]["settling_time"]
