"""Timelines and long runs: what makes them cheap must change nothing."""

import tracemalloc

import numpy as np
import pytest

import ctrldesign
from ctrldesign import spool
from ctrldesign.simulation import course
from ctrldesign.simulation.flight import Simulator
from ctrldesign.verification.execution import parcels
from tests.support.edits import written
from tests.support.vehicles import FROM_START, REALISTIC, RIGID, SENSORS

PD = {"method": "pd", "sample_time": 1}


def timeline(count, span):
    rolls = [f"{(-1) ** k * (1 + k % 3)} deg" for k in range(count)]
    return [{"at": span * k, "attitude": {"roll": roll}} for k, roll in enumerate(rolls)]


def flight_of(plant, law, scenario):
    problem = ctrldesign.Problem(plant, {"it": law}, {"s": scenario})
    case = problem._study.cases(problem.plant)[0]
    return Simulator(problem.design("it")).fly(case, case.drawn(problem.plant))


@pytest.mark.parametrize(
    "guidance",
    [
        "none",
        "smooth",
        pytest.param("minimum_time", marks=pytest.mark.slow),
        pytest.param({"kind": "minimum_time", "samples_to_plan": 25}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_an_entry_that_is_flown_on_is_the_run_in_which_it_lasts_longer(guidance):
    law, targets = PD | {"guidance": guidance}, timeline(3, 20.5)
    faults = [{"at": 10, "wheel": 1}, {"at": 45, "wheel": 2}]
    whole = flight_of(REALISTIC, law, {"duration": 60, "targets": targets, "faults": faults})
    passage = whole.flown_on(whole.timeline.legs[1])
    passage = passage.flown_on(passage.timeline.legs[-1])
    longer = {"duration": 5 * 20.5, "targets": targets[:2], "faults": faults[:1]}
    assert np.array_equal(passage.states, flight_of(REALISTIC, law, longer).states[passage.first :])


def test_the_samples_flown_grow_with_a_timelines_length_and_not_its_square(monkeypatch):
    flown, passage = [], course.Course.passage

    def counted(*given):
        flown.append(len((found := passage(*given)).records))
        return found

    monkeypatch.setattr(course.Course, "passage", counted)
    plant = {"kind": "linear", "A": [[-1]], "B": [1]}
    targets = [{"at": 4 * k, "state": {"x1": 1 + k % 2}} for k in range(40)]
    law = {"method": "pid", "sample_time": 0.1, "kp": 1, "ki": 1.1}
    ctrldesign.Problem(plant, {"it": law}, {"s": {"duration": 160, "targets": targets}}).run()
    assert len(flown) > 20  # since each entry settles late
    assert sum(flown) < 4 * flown[0]


@pytest.fixture
def in_small_blocks(monkeypatch):
    def shrink():
        monkeypatch.setattr(spool, "_IN_MEMORY", 50)
        monkeypatch.setattr(spool, "_MOST_ROWS", 17)
        monkeypatch.setattr(course, "_BLOCK", 40)

    return shrink


def leaves(table):
    if isinstance(table, dict):
        table = list(table.values())
    if isinstance(table, list):
        return [leaf for each in table for leaf in leaves(each)]
    return [pytest.approx(table, rel=1e-9) if isinstance(table, float) else table]


def test_a_run_in_files_and_blocks_writes_what_it_does_in_memory(in_small_blocks, tmp_path):
    wheels = RIGID["wheels"] | {"max_momentum": 3}
    plant = RIGID | {"wheels": wheels, "sensors": SENSORS, "orbit": {"altitude": "550 km"}}
    scenario = {"duration": 150.4, "targets": timeline(3, 50), "faults": [{"at": 70, "wheel": 2}]}
    problem = ctrldesign.Problem(plant, {"it": PD}, {"s": scenario | {"initial": FROM_START}})
    problem.run().write(tmp_path / "memory", report=False)
    in_small_blocks()
    (run,) = (results := problem.run()).runs
    results.write(tmp_path / "files", report=False)
    assert run.full_wheel
    assert not run["rate"].flags.owndata
    one, other = (tmp_path / each for each in ("memory", "files"))
    assert leaves(written(one)) == leaves(written(other))
    histories = [
        np.loadtxt(each / "runs/it-s.csv", delimiter=",", skiprows=1) for each in (one, other)
    ]
    assert histories[1] == pytest.approx(histories[0], rel=1e-9, abs=1e-15)
    parcel = parcels.packed(lambda _: [run], tmp_path, None)
    assert parcel.is_file()
    assert np.array_equal(parcels.unpacked(parcel)[0]["rate"], run["rate"])


def test_a_spins_angle_goes_on_rising_from_block_to_block(in_small_blocks):
    in_small_blocks()
    scenario = {
        "duration": 200,
        "failed_wheels": [1, 2, 3, 4],
        "initial": {"rate": "[0.2, 0, 0] rad/s"},
    }
    (run,) = ctrldesign.Problem(RIGID, {"it": PD}, {"s": scenario}).run().runs
    assert run["angle"][:, 0] == pytest.approx(0.2 * run.times, abs=1e-4)


@pytest.mark.slow
def test_a_long_runs_history_is_never_in_memory_whole(compiler, tmp_path):
    scenario = {"duration": 300_000, "initial": FROM_START}
    problem = ctrldesign.Problem(RIGID, {"it": PD}, {"s": scenario}, history_rows=1000)
    tracemalloc.start()
    try:
        (results := problem.run()).write(tmp_path, report=False)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < sum(each.values.nbytes for each in results.runs[0].traces.values())
