"""Both bounds of `stability_margin` on the vehicle of hinf_sliding, beside 300 random runs' time."""

import time
import tomllib
from pathlib import Path

import ctrldesign

STUDY = tomllib.loads((Path(__file__).parents[1] / "problems" / "hinf_sliding.toml").read_text())
PLANT = STUDY["plant"] | {"uncertainty": dict.fromkeys(["inertia", "frequencies", "gain"], "10 %")}
HOLD = {"duration": 30, "initial": {"attitude": {"yaw": "0.5 deg"}}}


def timed(name, scenario, requirement):
    problem = ctrldesign.Problem(PLANT, STUDY["controllers"], {"hold": scenario}, [requirement])
    problem.design(name)
    start = time.process_time()
    return problem.run(only=name), time.process_time() - start


def main():
    for name in ("sliding_mode", "hinf"):
        results, spent = timed(name, HOLD, {"metric": "stability_margin", "min": 1})
        found = results.loops[name][0].loop.robustness
        campaign = HOLD | {"dispersion": {"runs": 300}}
        flown, flying = timed(name, campaign, {"metric": "final_error", "max": "0.1 deg"})
        print(
            f"{name:14} margin {found.margin:.3f}, unstable at {found.at_most:.3f}, {spent:.0f} s; "
            f"{flown.campaigns[0].passed} of 300 random runs pass, {flying:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
