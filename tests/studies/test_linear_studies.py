import tomllib

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import ctrldesign
from ctrldesign.examples import FOLDER

pytestmark = pytest.mark.slow


def with_closed_form_modes(plant):
    """The two appendages as the exact cantilever modes in which they turn the hub together."""
    root, length, density, stiffness = 0.5, 5.0, 2.5, 600.0
    modes = []
    for number in range(1, 7):
        guess = (number - 0.5) * np.pi
        b = brentq(lambda b: np.cos(b) + 1 / np.cosh(b), guess - 0.5, guess + 0.5)
        sigma = (np.cosh(b) + np.cos(b)) / (np.sinh(b) + np.sin(b))
        moment = np.sqrt(density * length) * (2 * length / b**2 + 2 * sigma * root / b)
        frequency = b**2 * np.sqrt(stiffness / density) / length**2
        coupling = [0, 0, np.sqrt(2) * moment]
        modes.append({"frequency": f"{frequency} rad/s", "damping": 0.005, "coupling": coupling})
    added = 2 * quad(lambda x: density * (root + x) ** 2, 0, length)[0]
    hub = np.array([[120, -2, -1.5], [-2, 100, -3], [-1.5, -3, 140]])
    kept = {key: plant[key] for key in ("kind", "orbit", "torquers")}
    return {**kept, "inertia": (hub + np.diag([0, added, added])).tolist(), "modes": modes}


@pytest.mark.parametrize("typed", [False, True], ids=["geometry", "closed form"])
def test_the_hybrid_lies_between_hinf_and_sliding_mode_as_the_paper_finds(typed):
    spec = tomllib.loads((FOLDER / "hinf_sliding.toml").read_text())
    if typed:
        spec["plant"] = with_closed_form_modes(spec["plant"])
    results = ctrldesign.Problem(**spec).run()
    assert results.passed
    assert max(run.metrics["final_error"] for run in results.runs) < np.radians(0.1)
    runs = {run.controller: run.metrics for run in results.runs if run.scenario == "regulate"}
    slow_to_fast = ["hinf", "hybrid", "sliding_mode"]
    assert sorted(runs, key=lambda name: -runs[name]["settling_time"]) == slow_to_fast
    assert sorted(runs, key=lambda name: runs[name]["control_effort"]) == slow_to_fast


def test_two_masses_move_in_the_published_time_and_the_robust_gain_serves_every_spring():
    results = ctrldesign.load(FOLDER / "two_masses.toml").run()
    assert results.passed
    move = next(run for run in results.runs if run.scenario == "move")
    assert move.metrics["minimum_time"] == pytest.approx(4.217867, rel=1e-4)
    assert all(
        run.metrics["final_error"] < 1e-3 for run in results.runs if run.controller == "robust"
    )
