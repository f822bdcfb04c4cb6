import casadi as ca
import control
import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

import ctrldesign
from tests.support.vehicles import PROBLEMS, designed

A, B, C = np.array([[0, 1], [-2.5, -0.3]]), np.array([[0.0], [2]]), np.array([[1.0, 0]])


def matrices(problem):
    system = problem.plant.linearize()
    return np.block([[system.A, system.B], [system.C, system.D]])


def loaded(folder, keys):
    (folder / "plant.toml").write_text(f'[plant]\nkind = "linear"\n{keys}\n')
    return ctrldesign.load(folder / "plant.toml")


@pytest.mark.parametrize(
    "a", [[[0.9, 0.1], [-0.2, 0.7]], [[0.9, 0.1], [0, 0]], [[-0.5, 1], [0, 1]]]
)
def test_a_discrete_plant_stays_discrete_and_keeps_its_feedthrough(a):
    problem = ctrldesign.Problem(ctrldesign.Linear(system=control.ss(a, B, C, 0.3, 0.2)))
    assert problem.plant.linearize().dt == 0.2
    assert matrices(problem) == pytest.approx(np.block([[np.array(a), B], [C, 0.3]]), abs=1e-12)


def test_every_way_of_giving_a_linear_plant_gives_the_same_one(tmp_path):
    savemat(tmp_path / "plant.mat", {"A": sparse.csc_matrix(A), "B": B, "C": C, "note": "text"})
    np.savez(tmp_path / "plant.npz", A=A, B=B, C=C)
    (tmp_path / "a.csv").write_text("0;1\n-2,5;-0,3\n")
    system = control.ss(A, B, C, 0)
    problems = [
        loaded(tmp_path, 'system = "plant.mat"'),
        loaded(tmp_path, 'system = "plant.npz"'),
        loaded(tmp_path, 'A = "a.csv"\nB = [0, 2]\nC = [1, 0]'),
        loaded(
            tmp_path, 'A = [[0, 1], ["-k / 2", -0.3]]\nB = [0, 2]\nC = [1, 0]\nparameters.k = 5'
        ),
        ctrldesign.Problem(ctrldesign.Linear(system=system)),
    ]
    for problem in problems:
        assert matrices(problem) == pytest.approx(np.block([[A, B], [C, 0]]), abs=1e-12)


def test_a_saved_controller_needs_none_of_the_plants_files(tmp_path):
    np.savez(tmp_path / "plant.npz", A=A, B=B, C=C)
    controller = loaded(
        tmp_path, 'system = "plant.npz"\n[controllers.c]\nmethod = "lqr"\nsample_time = 0.1'
    ).design("c")
    controller.save(tmp_path / "c.ctrl")
    (tmp_path / "plant.npz").unlink()
    assert ctrldesign.load_controller(tmp_path / "c.ctrl")(0, [0.3]) == controller(0, [0.3]) != 0


def test_an_archive_of_objects_is_refused_and_not_unpickled(tmp_path):
    np.savez(tmp_path / "plant.npz", A=np.array([{"a": 1}], dtype=object), B=B)
    with pytest.raises(ctrldesign.SpecError, match=r"plant\.toml:3: plant\.system: cannot read"):
        loaded(tmp_path, 'system = "plant.npz"')


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"B": [0, 1, 2]}, "B"),
        ({"C": [1, 0, 0]}, "C"),
        ({"D": 1}, "D"),
        ({"states": ["x"]}, "states"),
        ({"limits": {"x3": [0, 1]}}, "limits.x3"),
    ],
)
def test_matrices_that_do_not_fit_are_refused_by_key(keys, key):
    with pytest.raises(ctrldesign.SpecError, match=f"^{key}: "):
        ctrldesign.Linear(**{"A": A, "B": B} | keys)


def test_a_linear_laws_state_space_gives_the_callables_commands():
    controller = designed(ctrldesign.Linear(A=A, B=B, C=C), "lqr", 0.1)
    readings = np.append(0, 1e-2 * np.sin(np.arange(30)))
    commands = [controller(0.1 * k, [y])[0] for k, y in enumerate(readings)]
    assert control.forced_response(controller.state_space(), U=readings).outputs == pytest.approx(
        commands, abs=1e-10
    )


def test_the_reactor_is_trimmed_at_its_target_and_is_unstable_there():
    plant = ctrldesign.load(PROBLEMS / "reactor.toml").plant
    rate = 7.2e10 * np.exp(-25)
    warming = 0.5 * rate * 8750 / 350**2
    expected = [[-1 - rate, -warming], [209.205 * rate, -3.09205 + 209.205 * warming]]
    assert pytest.approx(np.array(expected)) == plant.linearize().A
    assert plant.rest_input == pytest.approx(300, abs=0.01)
    assert plant.linearize().poles().real.max() > 0


def test_a_casadi_function_is_written_out_as_the_same_mathematics():
    x, u = ca.MX.sym("x", 2), ca.MX.sym("u")
    slope = ca.vertcat(
        ca.fmax(x[1], -2) ** 3 / (1 + x[0] ** 2), -(x[0] ** 2) + ca.atan2(u, 2) * ca.exp(-x[1])
    )
    function = ca.Function("f", [x, u], [slope])
    plant = ctrldesign.Equations(states=["a", "b"], inputs=["u"], derivatives=function).build()
    for point in np.random.default_rng(0).normal(size=(5, 3)) * 2:
        assert plant.derivative(point[:2], point[2]).full() == pytest.approx(
            function(point[:2], point[2]).full()
        )


@pytest.mark.parametrize(
    "text", ["__import__('os').getcwd()", "x.real", "x if u else 0", "[x][0]", "y + u", "x u"]
)
def test_anything_but_arithmetic_is_refused_with_its_place(text):
    with pytest.raises(ctrldesign.SpecError, match=r"^derivatives\.x: at character \d+"):
        ctrldesign.Equations(states=["x"], inputs=["u"], derivatives={"x": text})
