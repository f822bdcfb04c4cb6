"""What the environment adds to the processor time of `Problem.run`. It fails above a half."""

import gc
import os
import sys
import tempfile
import time

from threadpoolctl import threadpool_limits

import ctrldesign
from tests.support.low_orbit import HUB, ORBIT, RESIDUAL_DIPOLE, RODS, SURFACES, WHEELS

GOAL = 1.5
REPEATS = 4
# The wheels have room and the band is wide, or else the disturbed runs alone would be flown on.
VEHICLE = HUB | {"wheels": WHEELS | {"max_momentum": 10}, "orbit": {}}
IN_ORBIT = VEHICLE | {"orbit": ORBIT, "residual_dipole": RESIDUAL_DIPOLE, "surfaces": SURFACES}
PLANTS = {
    "no epoch": VEHICLE,
    "environment": IN_ORBIT,
    "rods too": IN_ORBIT | {"magnetorquers": RODS},  # the controller then does more as well
}
# It starts on its target, so that no search for a minimum time swells both sides of the ratio.
NADIR = {"duration": "3 orbits", "settle_within": "5 deg"}
SCENARIOS = {"one run": NADIR, "campaign": NADIR | {"dispersion": {"runs": 20, "inertia": "4 %"}}}


def seconds(plant, method, scenario, repeat):
    """To read, design, analyse, fly and judge. Each repeat has a new orbit, and so a new table."""
    orbit = plant["orbit"] | {"altitude": f"{550 + repeat} km"}
    if "dispersion" in scenario and "epoch" in orbit:
        scenario = scenario | {"dispersion": scenario["dispersion"] | {"orbit_phase": True}}
    controllers = {"c": {"method": method, "sample_time": "2 s"}}
    gc.collect()
    start = time.process_time()
    ctrldesign.Problem(plant | {"orbit": orbit}, controllers, {"nadir": scenario}).run()
    return time.process_time() - start


def least_seconds(method, scenario):
    """For each plant. The first round only fills the cache of compiled functions."""
    _, *rounds = (
        [seconds(plant, method, scenario, repeat) for plant in PLANTS.values()]
        for repeat in range(REPEATS + 1)
    )
    return dict(zip(PLANTS, map(min, zip(*rounds, strict=True)), strict=True))


def main():
    ratios = []
    for method in sys.argv[1:] or ["pd", "nmpc"]:
        for work, scenario in SCENARIOS.items():
            spent = least_seconds(method, scenario)
            plain = spent["no epoch"]
            cells = [f"{name} {each:.2f} s ({each / plain:.2f})" for name, each in spent.items()]
            print(f"{method}, {work}: {', '.join(cells)}", flush=True)
            ratios.append(spent["environment"] / plain)
    return max(ratios) > GOAL


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache, threadpool_limits(1):
        os.environ["CTRLDESIGN_CACHE"] = cache
        sys.exit(main())
