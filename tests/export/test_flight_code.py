"""The exported C alone: it plans for itself, and fits and runs on a Cortex-M7."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ctrldesign.guidance.minimum_time import performance_bound
from ctrldesign.guidance.plan import Situation
from tests.support.exported import (
    IDENTITY,
    SANITIZED,
    STRICT,
    built,
    export,
    line,
    replay,
    replaying,
)
from tests.support.low_orbit import CUBESAT
from tests.support.outside import Vehicle, attitude
from tests.support.vehicles import (
    FROM_START,
    INERTIA,
    MINIMUM_TIMES,
    RIGID,
    START,
    WHEELS,
    health,
    intelsat,
    random_case,
)

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compiler")]
QUICK = f"{STRICT} -O1"
CORTEX = (
    "-mcpu=cortex-m7 -mthumb -mfpu=fpv5-d16 -mfloat-abi=hard -O2 -ffp-contract=off -fno-math-errno"
)


def spec_of(plant, scenario=None, method="nmpc", sample_time=1, **keys):
    """By default, its one scenario has nothing to do with what is then flown."""

    def plain(value):
        if isinstance(value, dict):
            return {key: plain(each) for key, each in value.items()}
        return (
            [plain(each) for each in value]
            if isinstance(value, list)
            else np.asarray(value).tolist()
        )

    law = {"method": method, "sample_time": sample_time, **keys}
    scenarios = {"s": scenario or {"duration": 3 * sample_time}}
    return plain({"plant": plant, "controllers": {"c": law}, "scenarios": scenarios})


@pytest.mark.parametrize("seed", [1, 2, 7])
def test_from_any_attitude_on_any_vehicle_it_settles_within_1_08_of_the_floor(tmp_path, seed):
    plant, vehicle, _, _, _, sample_time = random_case(seed)
    controller = built(tmp_path, spec_of(plant, sample_time=sample_time), QUICK)
    random, count = np.random.default_rng(seed), len(vehicle.axes)
    with replaying(tmp_path, sample_time, count) as c:
        for lost in (0, 1, min(2, count - 2)):
            start, target = Rotation.random(2, rng=random).as_quat()
            working = health(random.permutation(count)[:lost] + 1, count)
            situation = Situation(np.r_[start, np.zeros(3 + count)], target, working)
            least = performance_bound(controller._control_step.plant, situation).minimum_time
            flight = vehicle.fly(c, start, 1.5 * least, target, working)
            assert flight.settling_time(target) <= 1.08 * least
    assert c.said == ""


@pytest.fixture(scope="module")
def detecting(tmp_path_factory):
    folder, limited = (
        tmp_path_factory.mktemp("detecting"),
        RIGID | {"wheels": WHEELS | {"max_momentum": 60}},
    )
    built(folder, spec_of(limited, fault_detection=True), SANITIZED)
    return folder


# With plans by IPOPT, which the stored controllers of format 1 keep.
@pytest.mark.parametrize(
    ("wheel", "at", "by_ipopt"),
    [(1, 3, 60), (1, 22, 98), (2, 15, 68), (3, 30, 53), (4, 22, 105), (4, 43, 52)],
)
def test_it_detects_a_fault_at_any_moment_and_recovers_as_soon_as_on_plans_by_ipopt(
    detecting, wheel, at, by_ipopt
):
    with replaying(detecting, 1) as c:
        flight = Vehicle(INERTIA).fly(
            c, START, 130, health=lambda t: health([wheel] * int(t >= at)), announce=False
        )
    assert flight.settling_time() <= 1.05 * by_ipopt


@pytest.mark.parametrize("rate", [0.5, 1e6, 1e150])
def test_a_planner_that_fails_gives_a_bounded_command_and_a_flag_under_the_sanitizers(
    detecting, rate
):
    result = replay(detecting, 3 * line(0, START, [rate, -rate, 0], np.zeros(4), IDENTITY, [1] * 4))
    assert (result.returncode, "line 1: no plan was found" in result.stderr) == (0, True)
    assert (abs(np.loadtxt(result.stdout.splitlines())) <= 0.6).all()


def test_with_its_work_spread_it_learns_and_meets_a_fault_as_python_does(tmp_path):
    guidance = {"kind": "minimum_time", "samples_to_plan": 4}
    controller = built(
        tmp_path, spec_of(RIGID, method="time_optimal", guidance=guidance), SANITIZED
    )
    vehicle, flight = (
        Vehicle(INERTIA * [1.08, 0.95, 1]),
        {"health": lambda t: health([2] * int(t >= 32))},
    )
    with replaying(tmp_path, 1) as c:
        in_c = vehicle.fly(c, START, 120, **flight)
    np.testing.assert_allclose(
        in_c.commands, vehicle.fly(controller, START, 120, **flight).commands, atol=1e-6
    )
    assert len(controller._references.plans) > 2
    assert in_c.errors()[-1] < 0.01


def test_on_the_nine_mode_vehicle_it_meets_the_bands_of_the_study(tmp_path):
    plant, vehicle = intelsat()
    built(tmp_path, spec_of(plant, method="time_optimal", sample_time=0.05), QUICK)
    target = attitude(20, 30, 60)
    with replaying(tmp_path, 0.05) as c:
        for failed in list(MINIMUM_TIMES)[::3]:
            flight = vehicle.fly(c, IDENTITY, 60, target, health(failed))
            assert flight.settling_time(target, 0.05) <= 52
            assert np.degrees(abs(flight.measurements[flight.times > 52, 4:7])).max() < 0.005
    assert c.said == ""


LONG = {"horizon": 30, "prediction_step": 5, "weight_growth": 1.3}
LONG |= {"guidance": "none", "weights": {"attitude": 1000, "rate": 1e5, "torque": 1}}


NEEDS_A_CORTEX = pytest.mark.skipif(
    not (shutil.which("arm-none-eabi-gcc") and shutil.which("qemu-system-arm")),
    reason="needs gcc-arm-none-eabi and qemu-system-arm",
)


@NEEDS_A_CORTEX
@pytest.mark.parametrize(("keys", "failed"), [({}, []), (LONG, [3])], ids=["plan", "detour"])
def test_on_a_cortex_m7_it_keeps_its_budget_and_gives_the_hosts_commands(tmp_path, keys, failed):
    scenario = {"duration": 60, "initial": FROM_START, "faults": [{"wheel": 2, "at": 12}]}
    scenario["failed_wheels"] = failed
    plant = RIGID | {"sensors": {"star_tracker": {"noise": "10 arcsec"}}}
    assert_fits_a_cortex_m7(tmp_path, spec_of(plant, scenario, fault_detection=True, **keys))


@NEEDS_A_CORTEX
def test_so_does_a_cubesats_half_turn_on_one_wheel_and_rods(tmp_path):
    scenario = {"duration": 60, "initial": {"attitude": {"roll": "180 deg"}}}
    assert_fits_a_cortex_m7(tmp_path, spec_of(CUBESAT, scenario))


def assert_fits_a_cortex_m7(tmp_path, spec):
    said = export(tmp_path, spec).output
    flash, memory, stack = (1000 * int(each) for each in re.findall(r"(\d+) kB", said))
    folder, start = tmp_path / "out", Path(__file__).parent / "cortex_m7/start.c"

    def output(*command, **keys):
        return subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=True, **keys
        ).stdout

    compiler = ["arm-none-eabi-gcc", *CORTEX.split()]
    output(*compiler, *STRICT.split(), "-fstack-usage", "-c", *folder.glob("*.c"))
    own = sorted(folder.glob("ctrl_*.o"))
    # The controller with the parts of libm that it uses, and then the program that feeds it.
    output(*compiler, "-nostdlib", "-r", *own, "-lm", "-lgcc", "-o", "controller.elf")
    in_flash, _, _ = map(
        int, output("arm-none-eabi-size", "controller.elf").splitlines()[1].split()[:3]
    )
    in_memory = int(
        re.search(r"\w+ (\w+) b controller", output("arm-none-eabi-nm", "-S", "replay.o"))[1], 16
    )
    frames = [
        int(each.split("\t")[1])
        for path in folder.glob("ctrl_*.su")
        for each in path.read_text().splitlines()
    ]
    assert flash / 1.5 < in_flash <= min(flash, 512_000)
    assert memory - 2000 < in_memory <= memory
    assert max(frames) + 500 < stack
    assert memory + stack <= 256_000
    placed = "-Wl,--section-start=.vectors=0,-Ttext-segment=0x10000"
    output(
        *compiler,
        "--specs=rdimon.specs",
        placed,
        start,
        "replay.o",
        *own,
        "-lm",
        "-o",
        "replay.elf",
    )
    semihosting = "enable=on,target=native,arg=replay,arg=--check"
    board = ["-M", "mps2-an500", "-display", "none", "-serial", "none", "-monitor", "none"]
    with (folder / "vectors.txt").open() as vectors:
        printed = output(
            "qemu-system-arm",
            *board,
            "-semihosting-config",
            semihosting,
            "-kernel",
            "replay.elf",
            stdin=vectors,
            timeout=900,
        )
    assert int(printed.split()[0]) > 60
