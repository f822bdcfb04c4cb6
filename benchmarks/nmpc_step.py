"""The `nmpc_plain` step, called from Python, beside other solvers of the same problem."""

import os
import time
from unittest.mock import patch

import numpy as np

from benchmarks import nmpc_peers
from benchmarks.wheels import START, STARTS, plain_nmpc, sampled_model, stage_cost

HORIZON, SAMPLES = 30, 120


def flown(started, attitude):
    """The closed-loop cost, and each step's time in ms."""
    model, state = sampled_model(), np.append(attitude, np.zeros(7))
    law, cost, times = started(state), 0.0, []
    for _ in range(SAMPLES):
        begun = time.perf_counter()
        command = law(state)
        times.append(1e3 * (time.perf_counter() - begun))
        cost += float(stage_cost(state, command))
        state = model(state, command).full().ravel()
    return cost, np.array(times)


def main():
    with patch.dict(os.environ, CTRLDESIGN_CC="none"):
        interpreted = plain_nmpc(HORIZON)
    solvers = {
        "do-mpc": nmpc_peers.do_mpc(HORIZON),
        "fatrop, compiled": nmpc_peers.fatrop(HORIZON),
        "RTI on HPIPM, compiled": nmpc_peers.hpipm(HORIZON),
        "ctrldesign, no compiler": interpreted,
        "ctrldesign": plain_nmpc(HORIZON),
    }
    flights = [{name: flown(each, start) for name, each in solvers.items()} for start in STARTS]
    print(f"NMPC step, ms: {len(STARTS)} starts of {SAMPLES} samples, horizon {HORIZON}")
    print(
        f"{'':24}  median      p99    worst   do-mpc / this, by start        worst cost / do-mpc's"
    )
    for name in solvers:
        figures = np.percentile([each[name][1] for each in flights], [50, 99, 100])
        ratios = [np.median(each["do-mpc"][1]) / np.median(each[name][1]) for each in flights]
        cost = max(each[name][0] / each["do-mpc"][0] for each in flights)
        print(
            f"{name:24}",
            *(f"{x:8.3f}" for x in figures),
            *(f"{x:5.0f}" for x in ratios),
            f"{cost:10.4f}",
        )
    for horizon in (30, 100, 300):
        median = np.median(flown(plain_nmpc(horizon), START)[1])
        print(f"horizon {horizon:3}: {median:.3f} ms, {1e3 * median / horizon:.2f} us a node")


if __name__ == "__main__":
    main()
