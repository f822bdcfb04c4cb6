import os
import signal

import numpy as np
import pytest
from scipy.stats import binomtest

import ctrldesign
from ctrldesign.verification.execution import workers
from ctrldesign.verification.requirements.campaigns import lower_bound
from tests.support.vehicles import FROM_START, REALISTIC, RIGID, run

PD = {"method": "pd", "sample_time": 1}
EVERYTHING = {
    "inertia": "10 %",
    "principal_axes": "2 deg",
    "alignment": "1 deg",
    "attitude": "5 deg",
}
EVERYTHING |= {"rate": "0.05 deg/s", "wheel_momentum": 1, "fault_time": "5 s", "fault_wheel": True}


def campaign(runs=12, seed=3):
    scenario = {"duration": 60, "initial": FROM_START, "faults": [{"wheel": 2, "at": 15}]}
    scenario["dispersion"] = {"runs": runs, "seed": seed, **EVERYTHING}
    requirement = {"metric": "final_error", "max": "10 deg"}
    return ctrldesign.Problem(
        REALISTIC, {"pd": PD | {"fault_detection": True}}, {"all": scenario}, [requirement]
    )


def numbers(results):
    return [
        (each.number, each.seed, each.draws, each.metrics | {"step_time": 0})
        for each in results.runs
    ]


@pytest.fixture(scope="module")
def reference():
    return campaign().run()


def test_every_run_differs_and_another_seed_gives_other_runs(reference):
    finals = [
        each.metrics["final_error"] for each in [*reference.runs, *campaign(seed=4).run().runs]
    ]
    assert len(set(finals)) == 24
    assert len({each.faults[0]["wheel"] for each in reference.runs}) > 2


def test_the_numbers_do_not_depend_on_the_number_of_processes(reference):
    assert numbers(campaign().run(jobs=2)) == numbers(reference)


def test_one_run_replays_alone(reference):
    alone = campaign().run(replay="all:7")
    assert numbers(alone) == numbers(reference)[6:7]
    assert alone.runs[0]["error"][-1] == reference.runs[6].metrics["final_error"]
    with pytest.raises(ctrldesign.SpecError, match='"all:1" to "all:12"'):
        campaign().run(replay=13)


def test_histories_are_kept_for_the_nominal_and_the_worst_runs_only(reference):
    (summary,) = reference.campaigns
    by_error = sorted(reference.runs, key=lambda each: -each.metrics["final_error"])
    assert list(summary.worst) == [each.number for each in by_error[:3]]
    assert {each.number for each in reference.runs if each.traces} == set(summary.worst)
    assert summary.nominal.traces
    assert summary.passed == sum(
        each.metrics["final_error"] <= np.radians(10) for each in reference.runs
    )


def test_an_interrupted_campaign_resumes_without_flying_a_run_twice(reference, monkeypatch):
    flown, fly = [], workers.run_case
    monkeypatch.setattr(
        workers,
        "run_case",
        lambda plant, case, by: flown.append(case.number) or fly(plant, case, by),
    )

    def interrupt(stage, done, _):
        if stage == "Flying" and done == 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        campaign().run(progress=interrupt, resume=True)
    resumed = campaign().run(resume=True)
    assert flown[:13] == [None, *range(1, 13)]
    assert numbers(resumed) == numbers(reference)
    assert np.array_equal(
        resumed.campaigns[0].nominal["rate"], reference.campaigns[0].nominal["rate"]
    )
    resumed.forget_progress()
    campaign().run(resume=True)
    assert flown.count(None) == 2


@pytest.mark.slow
def test_a_lost_worker_process_loses_no_run():
    import multiprocessing

    killed = []

    def kill_one(stage, done, _):
        if stage == "Flying" and done >= 3 and not killed:
            killed.append(multiprocessing.active_children()[0].pid)
            os.kill(killed[0], signal.SIGKILL)

    assert numbers(campaign(60).run(jobs=2, progress=kill_one)) == numbers(campaign(60).run())
    assert killed


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_numbers_even_if_a_worker_is_lost():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=2, **local) as cluster:
        victims = [cluster.workers[0].pid]

        def kill_one(stage, done, _):
            if stage == "Flying" and done >= 3 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        results = campaign(40).run(scheduler=cluster.scheduler_address, progress=kill_one)
    assert not victims
    assert numbers(results) == numbers(campaign(40).run())


@pytest.fixture
def one_worker():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        yield cluster


@pytest.mark.slow
def test_a_cluster_that_loses_its_last_worker_ends_the_wait_and_keeps_the_runs(
    one_worker, monkeypatch
):
    monkeypatch.setattr(workers, "_WORKER_SECONDS", 1)
    monkeypatch.setattr(workers, "_IN_FLIGHT", 1)
    flying = []

    def lose_it(stage, done, _):
        flying.append(done * (stage == "Flying"))
        if flying[-1] == 2:
            one_worker.sync(one_worker.workers[0].close)

    with pytest.raises(ctrldesign.SpecError, match="No finished run is lost"):
        campaign(seed=9).run(scheduler=one_worker.scheduler_address, progress=lose_it, resume=True)
    resumed = []
    campaign(seed=9).run(progress=lambda *said: resumed.append(said), resume=True).forget_progress()
    assert next(done for stage, done, _ in resumed if stage == "Flying") == max(flying) >= 2


@pytest.mark.slow
def test_a_worker_with_other_code_is_refused_whenever_it_joins(one_worker):
    def another_version():
        from ctrldesign.cache import code_version

        code_version.version = lambda _: "0.0"
        code_version.code_version.cache_clear()

    def change_it(stage, done, _):
        if (stage, done) == ("Flying", 1):
            with one_worker.get_client() as client:
                client.run(another_version)

    for who in ("joined later", "the worker at tcp://127.0.0.1"):
        with pytest.raises(ctrldesign.SpecError, match=f"{who}.* has ctrldesign 0.0"):
            campaign(300).run(scheduler=one_worker.scheduler_address, progress=change_it)


def test_dispersed_inertias_stay_physical():
    flat_plate = RIGID | {"inertia": [400, 700, 1090]}
    problem = ctrldesign.Problem(
        flat_plate,
        {"pd": PD},
        {"s": {"duration": 1, "dispersion": {"runs": 200, "inertia": "30 %"}}},
    )
    drawn = [
        case.drawn(problem.plant).plant.vehicle.inertia
        for case in problem._study.cases(problem.plant)
    ]
    moments = np.linalg.eigvalsh(drawn)
    assert (moments[:, 0] + moments[:, 1] >= moments[:, 2]).all()
    assert 0.25 < abs(np.diagonal(drawn, axis1=1, axis2=2) / [400, 700, 1090] - 1).max() <= 0.3


def test_modal_dispersions_scale_frequency_and_damping_ratio_apart():
    plant = RIGID | {"modes": [{"frequency": "2 rad/s", "damping": 0.01, "coupling": [0, 0, 9]}]}
    dispersion = {"runs": 1, "frequencies": "20 %", "damping": "50 %"}
    problem = ctrldesign.Problem(
        plant, {"pd": PD}, {"s": {"duration": 1, "dispersion": dispersion}}
    )
    drawn = problem._study.cases(problem.plant)[1].drawn(problem.plant)
    modes = drawn.plant.vehicle.modes
    assert modes.frequencies[0] == pytest.approx(2 * (1 + drawn.values["frequencies_1"]))
    assert modes.damping[0, 0] / (2 * modes.frequencies[0]) == pytest.approx(
        0.01 * (1 + drawn.values["damping_1"])
    )


def test_the_moment_about_the_turning_axis_drives_the_effort():
    dispersion = {"runs": 30, "inertia": "10 %", "alignment": "0.1 deg"}
    results = run(
        RIGID, PD, duration=150, initial={"attitude": {"roll": "30 deg"}}, dispersion=dispersion
    )
    driver = results.campaigns[0].drivers["control_effort"]
    assert (driver.draw, driver.significant) == ("inertia_least", True)


@pytest.mark.parametrize(("passed", "runs"), [(59, 59), (18, 20), (0, 5), (997, 1000)])
def test_the_pass_rates_bound_is_the_exact_binomial_one(passed, runs):
    expected = binomtest(passed, runs, alternative="greater").proportion_ci(0.95).low
    assert lower_bound(passed, runs) == pytest.approx(expected, abs=1e-9)
