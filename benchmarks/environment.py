"""What the environment adds to the processor time of a simulation, and of a whole `Problem.run`.

It fails if a simulation takes over half as long again. A whole study in orbit also has a torque
budget, a forecast of the momentum and the stability over an orbit, which the other lacks.
"""

import gc
import os
import sys
import tempfile
import time

from threadpoolctl import threadpool_limits

import ctrldesign
from ctrldesign.simulation.flight import Simulator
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
WORKS = {
    "simulation": NADIR,
    "study": NADIR,
    "campaign": NADIR | {"dispersion": {"runs": 20, "inertia": "4 %"}},
}


def seconds(plant, method, work, repeat):
    """Each repeat has a new orbit, and so a new table."""
    orbit, scenario = plant["orbit"] | {"altitude": f"{550 + repeat} km"}, WORKS[work]
    if "dispersion" in scenario and "epoch" in orbit:
        scenario = scenario | {"dispersion": scenario["dispersion"] | {"orbit_phase": True}}
    controllers = {"c": {"method": method, "sample_time": "2 s"}}
    gc.collect()
    start = time.process_time()
    problem = ctrldesign.Problem(plant | {"orbit": orbit}, controllers, {"nadir": scenario})
    if work != "simulation":
        problem.run()
        return time.process_time() - start

    reading = time.process_time() - start  # which builds the field's function
    simulator, (case,) = Simulator(problem.design("c")), problem._study.cases(problem.plant)
    start = time.process_time()
    for _ in simulator.fly(case, case.drawn(problem.plant)).between_samples():
        pass
    return reading + time.process_time() - start


def least_seconds(method, work):
    """For each plant. The first round only fills the cache of compiled functions."""
    first = 10 * list(WORKS).index(work)
    _, *rounds = (
        [seconds(plant, method, work, first + repeat) for plant in PLANTS.values()]
        for repeat in range(REPEATS + 1)
    )
    return dict(zip(PLANTS, map(min, zip(*rounds, strict=True)), strict=True))


def main():
    ratios = []
    for method in sys.argv[1:] or ["pd", "nmpc"]:
        for work in WORKS:
            spent = least_seconds(method, work)
            plain = spent["no epoch"]
            cells = [f"{name} {each:.2f} s ({each / plain:.2f})" for name, each in spent.items()]
            print(f"{method}, {work}: {', '.join(cells)}", flush=True)
            if work == "simulation":
                ratios.append(spent["environment"] / plain)
    return max(ratios) > GOAL


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache, threadpool_limits(1):
        os.environ["CTRLDESIGN_CACHE"] = cache
        sys.exit(main())
