"""The recovery on two wheels without a plan, beside acados's SQP with its own line search."""

import itertools

import numpy as np

import ctrldesign
from benchmarks.acados_peer import acados_on_two_wheels
from benchmarks.wheels import PLANT, START, sampled_model
from benchmarks.worst_step import timed

HORIZON, STEP, GROWTH = 30, 5.0, 1.3
WEIGHTS = {"attitude": 1000, "rate": 1e5, "torque": 1}
SAMPLES, REPEATS, BAND = 300, 5, np.radians(0.1)
# With a tolerance of 1 it settles about 50 s later, and its steps are no quicker.
OPTIONS = {"tol": 1e-2}


def ours(controller, failed):
    health = [float(wheel not in failed) for wheel in range(1, 5)]

    def started(_):
        controller.reset()
        return lambda y: controller(0.0, y, health=health)

    return started


def flown(started):
    """The time from which it stays in the band, and the states that it met."""
    model, states = sampled_model(), [np.append(START, np.zeros(7))]
    law = started(states[0])
    for _ in range(SAMPLES):
        states.append(model(states[-1], law(states[-1])).full().ravel())
    outside = ~(2 * np.linalg.norm(np.array(states)[:, :3], axis=1) <= BAND)
    return np.inf if outside[-1] else np.flatnonzero(outside)[-1] + 1, states[:-1]


def main():
    keys = {
        "horizon": HORIZON,
        "prediction_step": STEP,
        "weight_growth": GROWTH,
        "weights": WEIGHTS,
    }
    method = ctrldesign.Nmpc(sample_time=1, guidance="none", **keys)
    controller, every = ctrldesign.Problem(PLANT, {"long": method}).design("long"), []
    print("Two wheels, ours and acados's: settling time in s, and median / worst step in us")
    for failed in itertools.combinations(range(1, 5), 2):
        name, grid = f"pair{failed[0]}{failed[1]}", (HORIZON, STEP, GROWTH, WEIGHTS)
        solvers = [ours(controller, failed), acados_on_two_wheels(name, grid, failed, **OPTIONS)]
        settled, states = zip(*map(flown, solvers), strict=True)
        times = np.min([list(map(timed, solvers, states)) for _ in range(REPEATS)], axis=0)
        every.append(times)
        print(failed, *settled, *np.percentile(times, [50, 100], axis=1).T.round())
    mine, theirs = np.percentile(np.hstack(every), [50, 100], axis=1).T
    print(f"All: ours {mine.round()}, acados {theirs.round()}, ratio {(mine / theirs).round(2)}")


if __name__ == "__main__":
    main()
