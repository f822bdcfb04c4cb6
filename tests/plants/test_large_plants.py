"""Plants that are large enough for their structure to be used, against textbook matrices."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

import ctrldesign
from ctrldesign.analysis.unmoved_rest import UnmovedRest
from ctrldesign.simulation.fine_steps import steps_for_modes
from ctrldesign.symbolic.matrix_exponential import phi_functions
from ctrldesign.synthesis.saturated_loop import SaturatedLoop
from tests.support.exported import built, line, replay
from tests.support.vehicles import INERTIA, RIGID

RANDOM = np.random.default_rng(26)
NUMBERS = np.arange(1, 25)
FREQUENCIES, COUPLING = 2.0 * NUMBERS, RANDOM.normal(size=(24, 3)) * 6 / NUMBERS[:, None]
MODES = [
    {"frequency": f"{frequency} rad/s", "damping": 0.01, "coupling": coupling}
    for frequency, coupling in zip(FREQUENCIES, COUPLING, strict=True)
]
DENSE = RANDOM.normal(size=(80, 80)) / 9 - 1.5 * np.eye(80)
INTO, OUT = RANDOM.normal(size=(80, 2)), RANDOM.normal(size=(2, 80))


def test_many_modes_have_the_poles_of_their_mass_and_stiffness_matrices():
    mass = np.block([[INERTIA, COUPLING.T], [COUPLING, np.eye(24)]])
    forces = [
        block_diag(np.zeros((3, 3)), np.diag(each)) for each in (FREQUENCIES**2, 0.02 * FREQUENCIES)
    ]
    wanted = np.linalg.eigvals(
        np.vstack([np.eye(27, 54, 27), -np.linalg.solve(mass, np.hstack(forces))])
    )
    plant = ctrldesign.Problem(RIGID | {"modes": MODES}).plant
    for matrix in (plant.linearize().A, plant.state_jacobian()):
        found = np.linalg.eigvals(matrix)
        assert np.sort(found[found.imag > 1]) == pytest.approx(
            np.sort(wanted[wanted.imag > 1]), rel=1e-9
        )


def test_the_fine_steps_for_the_modes_do_not_depend_on_rounding():
    plants = [RIGID | {"modes": MODES, "inertia": INERTIA * (1 + k * 1e-14)} for k in range(6)]
    assert len({steps_for_modes(ctrldesign.Problem(each).plant, 1.0) for each in plants}) == 1


@pytest.mark.parametrize("load", [None, [0.3, -0.2]])
def test_a_dense_plant_with_a_parameter_flies_as_its_exact_samples_say(load):
    typed, true = DENSE.tolist(), DENSE.copy()
    typed[0][0], true[0, 0] = "-k", -3
    plant = {"kind": "linear", "A": typed, "B": INTO, "C": OUT, "parameters": {"k": 2}}
    scenario = {"duration": 2, "target": {"state": {"y1": 1, "y2": 0}}, "disturbance": load}
    scenario["true_plant"] = {"parameters": {"k": 3}}
    law = {"method": "pid", "sample_time": 0.1, "kp": 0.02, "ki": 0.01}
    (run,) = ctrldesign.Problem(plant, {"it": law}, {"s": scenario}).run().runs
    step, state = expm(0.1 * np.block([[true, INTO], [np.zeros((2, 82))]]))[:80], np.zeros(80)
    for command in np.column_stack([run["u1"], run["u2"]])[:-1]:
        state = step @ np.append(state, command + (load or 0))
    assert [run["y1"][-1], run["y2"][-1]] == pytest.approx(OUT @ state, rel=1e-9)


def test_a_law_with_large_matrices_has_the_poles_of_its_own_state_space():
    plant = {"kind": "linear", "A": DENSE, "B": INTO, "C": OUT}
    problem = ctrldesign.Problem(plant, {"it": {"method": "lqr", "sample_time": 0.1, "order": 80}})
    controller = problem.design("it")
    law, step = controller.state_space(), expm(0.1 * np.block([[DENSE, INTO], [np.zeros((2, 82))]]))
    a, b = step[:80, :80], step[:80, 80:]
    closed = np.block([[a + b @ law.D @ OUT, b @ law.C], [law.B @ OUT, law.A]])
    decay = -np.log(abs(np.linalg.eigvals(closed)).max()) / 0.1
    assert controller._control_step.function.class_name() == "MXFunction"
    assert problem._designed("it").analyser.nominal.figures["decay_rate"] == pytest.approx(
        decay, 1e-5
    )


@pytest.mark.slow
def test_its_exported_c_gives_its_commands(tmp_path):
    plant = {"kind": "linear", "A": DENSE.tolist(), "B": INTO.tolist(), "C": OUT.tolist()}
    spec = {
        "plant": plant,
        "controllers": {"c": {"method": "lqr", "sample_time": 0.1, "order": 80}},
    }
    controller, readings = built(tmp_path, spec), np.random.default_rng(0).normal(size=(5, 2))
    calls = "".join(line(0.1 * k, y, [1, 0], [1, 1]) for k, y in enumerate(readings))
    wanted = [controller(0.1 * k, y, [1, 0]) for k, y in enumerate(readings)]
    assert np.loadtxt(replay(tmp_path, calls).stdout.splitlines()) == pytest.approx(
        np.array(wanted)
    )


@pytest.mark.parametrize("stored", [0, 4])
def test_the_short_way_to_a_loops_poles_agrees_with_the_search_for_its_rest(stored):
    uncertainty = {"inertia": 0.1, "frequencies": 0.1, "gain": 0.1}
    plant = RIGID | {"modes": MODES[:13], "uncertainty": uncertainty}
    problem = ctrldesign.Problem(plant, {"it": {"method": "pd", "sample_time": 1}})
    analyser, variation = problem._designed("it").analyser, problem.plant.variation
    start = problem.plant.rest_state.copy()
    start[problem.plant.wheels.start] = stored
    holding = analyser.typical._replace(start=start)
    short = UnmovedRest(analyser.loop(problem.plant, holding))
    for deviations in np.random.default_rng(0).uniform(-2, 2, (3, len(variation.uncertain))):
        other = variation.perturbed(deviations)
        found, exact = short.stable_poles(other), analyser.loop(other, holding).poles
        assert abs(np.exp(found)[:, None] - np.exp(exact)).min(axis=0).max() < 1e-8
    deviations[-4:] = 1000  # the gains
    assert short.stable_poles(variation.perturbed(deviations)) is None


@pytest.mark.parametrize("pole", [-1e6, -3.0, 2.0, -0.01 + 400j])
def test_the_phi_functions_have_their_closed_forms_beside_a_slow_mode(pole):
    found = phi_functions(np.diag([pole, -1e-9]))
    change = np.exp(pole) - 1
    wanted = [
        change,
        change / pole,
        (change - pole) / pole**2,
        (change - pole - pole**2 / 2) / pole**3,
    ]
    assert [each[0, 0] for each in found] == pytest.approx(wanted, rel=1e-11)
    assert [each[1, 1] for each in found] == pytest.approx([-1e-9, 1, 1 / 2, 1 / 6], rel=1e-8)


def test_a_saturated_integrator_ramps_and_then_decays():
    one = np.ones((1, 1))
    found = SaturatedLoop(one, one, one, 0.1 * one, (-one, one)).outputs(50 * one, 200).ravel()
    assert found == pytest.approx([*range(50, 10, -1), *10 * 0.9 ** np.arange(160)])
