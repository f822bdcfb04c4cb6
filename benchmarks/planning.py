"""The on-board planner beside IPOPT: one plan's time and duration, and a campaign's speed."""

import time

import numpy as np
from scipy.spatial.transform import Rotation

import ctrldesign
from benchmarks.wheels import PLANT, START
from ctrldesign.examples import FOLDER

FAILURES = [(), (0,), (1,), (2,), (3,), (0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)]
REST = np.eye(11)[3]


def guidance(on_board):
    return {"kind": "minimum_time", "on_board": on_board}


def first_plans(plant, sample_time, on_board, target):
    """For each failure set: the time that the first call takes, and the plan's duration."""
    method = ctrldesign.TimeOptimal(sample_time=sample_time, guidance=guidance(on_board))
    controller, found = ctrldesign.Problem(plant, {"c": method}).design("c"), []
    controller(0.0, REST)  # which loads the planner
    for failed in FAILURES:
        controller.reset()
        begun = time.process_time()
        controller(0.0, REST, target, [wheel not in failed for wheel in range(4)])
        spent = time.process_time() - begun
        found.append([spent, (len(controller._references.plans[0].states) - 1) * sample_time])
    return np.array(found).T


def compared(name, plant, sample_time, target):
    ours, ipopt = (first_plans(plant, sample_time, each, target) for each in (True, False))
    print(
        f"{name}: a plan takes {1e3 * np.median(ours[0]):.0f} ms, "
        f"and by IPOPT {1e3 * np.median(ipopt[0]):.0f} ms. "
        f"IPOPT / ours: median {np.median(ipopt[0] / ours[0]):.0f}, least {min(ipopt[0] / ours[0]):.0f}. "
        f"Duration over IPOPT's: at most {max(ours[1] / ipopt[1]):.4f}"
    )


def runs_a_second(on_board, runs):
    method = ctrldesign.Nmpc(sample_time=1, guidance=guidance(on_board))

    def spent(count):
        scenario = {"duration": 150, "initial": {"attitude": {"quaternion": START}}}
        scenario["dispersion"] = {"runs": count, "inertia": "10 %", "attitude": "10 deg"}
        problem, begun = (
            ctrldesign.Problem(PLANT, {"c": method}, {"s": scenario}),
            time.process_time(),
        )
        problem.run()
        return time.process_time() - begun

    spent(1)  # which fills the caches
    start_up = spent(1)
    return runs / (spent(1 + runs) - start_up)


def main():
    compared("Rigid", PLANT, 0.25, START * [-1, -1, -1, 1])
    flexible = ctrldesign.load(FOLDER / "fastest_slew.toml").plant.settings
    compared(
        "Nine modes",
        flexible,
        0.05,
        Rotation.from_euler("ZYX", [60, 30, 20], degrees=True).as_quat(),
    )
    ours, ipopt = runs_a_second(True, 200), runs_a_second(False, 12)
    print(
        f"Campaign, runs per core-second: {ours:.1f}, and by IPOPT {ipopt:.2f}: {ours / ipopt:.0f} times"
    )


if __name__ == "__main__":
    main()
