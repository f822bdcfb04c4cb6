"""Holds the proofs of linear plants against a dense search: the catalogue, and so many random plants."""

import math
import sys
import time

import numpy as np

import ctrldesign
from tests.support.dense_search import Loop
from tests.support.uncertain_linear import CATALOGUE, random_spec

# A loop that is lost so near the middle is lost by the identified controller's error too.
FRAGILE = 0.01
FLOWN = 8  # of the plants that the identified law loses


def is_confirmed(loop, lost):
    """Whether an input rests beyond its limit on one of these plants, or the callable loses one."""
    flown = lost[:: math.ceil(len(lost) / FLOWN)]
    return loop.lost(lost, growth=np.inf).any() or not all(map(loop.decays_in_flight, flown))


def main(number=200):
    specs = CATALOGUE | {f"seed {seed}": random_spec(seed) for seed in range(number)}
    searched, false, cleared, ratios, times = [], [], [], [], []
    for name, spec in specs.items():
        try:
            problem = spec.problem()
            problem.design("it")
        except (ctrldesign.SpecError, ctrldesign.DesignError):
            continue  # a random plant need not have a controller
        start = time.process_time()
        found = problem.run().loops["it"][0].loop.robustness
        if not found or (found.at_most is not None and found.at_most < FRAGILE):
            continue
        times.append(time.process_time() - start)
        ratios.append(found.margin / (found.at_most or 100))
        if found.doubt:
            searched.append(name)
        loop = Loop(spec, problem)
        if len(lost := loop.lost_within(found.margin)):
            (false if is_confirmed(loop, lost) else cleared).append(name)
        print(f"{name:32} {found.margin:8.4g}, {ratios[-1]:.1%} of the upper bound", flush=True)
    print(f"{len(ratios)} plants. Only searched: {searched}. False: {false}.")
    print(f"Lost with the identified law, and stable with the callable: {cleared}.")
    print(f"Of the upper bound: median {np.median(ratios):.1%}, least {min(ratios):.1%}.")
    print(f"CPU time: median {np.median(times):.1f} s, most {max(times):.0f} s.")
    return 1 if searched or false else 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
