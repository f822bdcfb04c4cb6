"""Default `nmpc` with rods on too few wheels, in a simulator that shares no code with the product.

python -m benchmarks.one_wheel [vehicles] [half turns]
"""

import sys

import numpy as np

from tests.support import low_orbit, orbit_flight
from tests.support.vehicles import designed


def main(vehicles=12, turns=100):
    print("Nadir for two orbits: the worst error in deg, and the fullest wheel")
    print(f"{'vehicle':>8}{'sample, s':>11}{'three wheels':>20}{'two wheels':>20}{'one wheel':>20}")
    for seed in range(vehicles):
        table, satellite, order = orbit_flight.random_satellite(seed)
        sample_time, capacity = [2, 1, 4][seed % 3], table["wheels"]["max_momentum"]
        controller = designed(table, method="nmpc", sample_time=sample_time)
        cells = [
            f"{each.errors.max():13.4f}{abs(each.momenta).max() / capacity:7.1%}"
            for each in orbit_flight.nadir_on_fewer_wheels(controller, satellite, order)
        ]
        print(f"{seed:8}{sample_time:11}{''.join(cells)}", flush=True)

    controller = designed(low_orbit.CUBESAT, method="nmpc", sample_time=1)
    times = orbit_flight.half_turn_times(controller, turns, seed=1)
    print(
        f"Of {turns} half turns of the cubesat, {np.isfinite(times).sum()} end within 1 deg. "
        f"Half are within it by {np.median(times):.0f} s, and all by {times.max():.0f} s."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
