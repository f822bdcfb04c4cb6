"""Default `nmpc` without a plan, on seeded vehicles that have two working wheels.

    python -m benchmarks.detour_defaults [VEHICLES]

Each is flown in the tests' own simulator. It fails unless all settle, and nine in ten do so within
2.5 times the minimum time.
"""

import sys

import numpy as np

from tests.support.vehicles import designed, health, least_time, random_case

FIRST_SEED = 101  # the defaults were chosen on lower seeds. Odd ones leave two wheels
ALLOWED, FLOWN = 2.5, 5  # minimum times


def ratio(seed):
    plant, outside, start, target, failed, sample_time = random_case(seed)
    floor = least_time(plant, start, target, failed, sample_time)
    controller = designed(plant, sample_time=sample_time, guidance="none")
    flight = outside.fly(
        controller, start, FLOWN * floor, target, health(failed, len(outside.axes))
    )
    return flight.settling_time(target) / floor


def main(vehicles=60):
    ratios = []
    for seed in range(FIRST_SEED, FIRST_SEED + 2 * int(vehicles), 2):
        ratios.append(ratio(seed))
        print(f"seed {seed}: {ratios[-1]:.2f}", flush=True)
    settled, soon = np.isfinite(ratios).sum(), np.less_equal(ratios, ALLOWED).sum()
    print(
        f"Of {len(ratios)}, {settled} settle and {soon} within {ALLOWED} minimum times. "
        f"The median is {np.median(ratios):.2f} and the worst {max(ratios):.2f}."
    )
    if settled < len(ratios) or soon < 0.9 * len(ratios):
        sys.exit("That is short of the target.")


if __name__ == "__main__":
    main(*sys.argv[1:])
