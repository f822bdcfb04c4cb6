"""The NMPC step beside acados: its median and its worst, also where a limit on a state binds."""

import time

import numpy as np

from benchmarks.acados_peer import acados
from benchmarks.wheels import PLANT, STARTS, plain_nmpc, sampled_model, stage_cost

HORIZON, SAMPLES, REPEATS = 30, 120, 25
CASES = {
    "torque": (PLANT, (), None),
    "rate": (PLANT | {"max_rate": "0.01 rad/s"}, range(4, 7), 0.01),
    "momentum": (PLANT | {"wheels": PLANT["wheels"] | {"max_momentum": 5}}, range(7, 11), 5),
}


def flown(started, attitude):
    """The closed-loop cost, and the states that it met."""
    model, states, cost = sampled_model(), [np.append(attitude, np.zeros(7))], 0.0
    law = started(states[0])
    for _ in range(SAMPLES):
        command = law(states[-1])
        cost += float(stage_cost(states[-1], command))
        states.append(model(states[-1], command).full().ravel())
    return cost, states[:-1]


def timed(started, states):
    law, times = started(states[0]), []
    for y in states:
        begun = time.thread_time()
        law(y)
        times.append(time.thread_time() - begun)
    return 1e6 * np.array(times)


def compared(solvers):
    """For each solver: its cost from each start, and each step's least time of several repeats."""
    flights = [[flown(each, start) for start in STARTS] for each in solvers]
    times = [
        [
            np.concatenate([timed(each, states) for _, states in own])
            for each, own in zip(solvers, flights, strict=True)
        ]
        for _ in range(REPEATS)
    ]
    return np.array([[cost for cost, _ in own] for own in flights]), np.min(times, axis=0)


def main():
    print("NMPC step, us of thread time: median / 99th percentile / worst")
    for name, (plant, limited, limit) in CASES.items():
        costs, times = compared([plain_nmpc(HORIZON, plant), acados(name, HORIZON, limited, limit)])
        mine, theirs = np.percentile(times, [50, 99, 100], axis=1).T
        print(
            f"{name:9} ours {mine.round()}, acados {theirs.round()}, ratio {(mine / theirs).round(2)}, "
            f"cost at worst {(costs[0] / costs[1]).max():.4f}"
        )


if __name__ == "__main__":
    main()
