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
    kept = {key: plant[key] for key in ("kind", "orbit", "torquers", "sensors")}
    return {**kept, "inertia": (hub + np.diag([0, added, added])).tolist(), "modes": modes}


@pytest.mark.parametrize("typed", [False, True], ids=["geometry", "closed form"])
def test_at_equal_weights_hinf_is_slower_and_more_frugal_than_sliding_mode(typed):
    spec = tomllib.loads((FOLDER / "hinf_sliding.toml").read_text())
    if typed:
        spec["plant"] = with_closed_form_modes(spec["plant"])
    results = ctrldesign.Problem(**spec).run()
    assert results.passed
    runs = {run.controller: run.metrics for run in results.runs if run.scenario == "regulate"}
    assert runs["hinf"]["settling_time"] > 1.3 * runs["sliding_mode"]["settling_time"]
    assert runs["hinf"]["control_effort"] < 0.9 * runs["sliding_mode"]["control_effort"]
    for metric in ("settling_time", "control_effort"):
        assert runs["hybrid"][metric] == pytest.approx(runs["sliding_mode"][metric], rel=0.03)


def test_two_masses_move_in_the_published_time_and_the_robust_gain_serves_every_spring():
    results = ctrldesign.load(FOLDER / "two_masses.toml").run()
    assert results.passed
    margins = next(each for each in results.requirements if each.metric == "stability_margin")
    for name in ("robust", "hinf", "mu"):  # the spring vanishes at 1.25 / 0.75 times the range
        assert 0.97 * 5 / 3 < margins.by_controller[name].value < 5 / 3
    gammas = {n: max(c.loop.figures["gamma"] for c in results.loops[n]) for n in ("hinf", "mu")}
    assert gammas["mu"] < 1 < gammas["hinf"]
    move = next(run for run in results.runs if run.scenario == "move")
    assert move.metrics["minimum_time"] == pytest.approx(4.217867, rel=1e-4)
    assert all(
        run.metrics["final_error"] < 1e-3
        for run in results.runs
        if run.controller == "robust" and run.scenario != "realistic"
    )
