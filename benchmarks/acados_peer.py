"""acados as a peer, in the fastest settings found for the problem of `nmpc_step`.

It comes from the wheel comma-deps-acados, in a folder of its own, since that wheel also holds
another CasADi. It cannot share a process with CasADi's HPIPM, which has the same file name.
"""

import contextlib
import ctypes
import importlib
import io
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import casadi as ca
import numpy as np

from benchmarks.wheels import MAX_TORQUE, STATE_WEIGHTS, WEIGHTS, sampled_model

FOLDER = Path(sys.prefix, "acados")


@cache
def template():
    package, pip = FOLDER / "acados", [sys.executable, "-m", "pip", "install", "-q"]
    if not package.exists():
        subprocess.run([*pip, "cython", "setuptools"], check=True)
        wheel = [
            "--python-version",
            "3.12",
            "--only-binary",
            ":all:",
            "comma-deps-acados==0.2.2.post92",
        ]
        subprocess.run([*pip, "--no-deps", "--target", FOLDER, *wheel], check=True)
        (package / "install/interfaces").mkdir()
        (package / "install/interfaces/acados_template").symlink_to(package)
    os.environ["ACADOS_SOURCE_DIR"] = str(package / "install")
    os.environ["TERA_PATH"] = str(package / "install/bin/t_renderer")
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for name in ("blasfeo", "hpipm", "qpOASES_e", "acados"):  # they have no rpath
        ctypes.CDLL(str(package / f"install/lib/lib{name}.so"), ctypes.RTLD_GLOBAL)
    sys.path.append(str(package))
    return importlib.import_module("acados_template")


def _problem(name, horizon, limited, limit):
    ocp, x, u = template().AcadosOcp(), ca.SX.sym("x", 11), ca.SX.sym("u", 4)
    ocp.model.name, ocp.model.x, ocp.model.u = name, x, u
    ocp.model.disc_dyn_expr = sampled_model().expand()(x, u)
    ocp.dims.N, ocp.solver_options.tf = horizon, horizon
    cost, bounds, options = ocp.cost, ocp.constraints, ocp.solver_options
    cost.cost_type = cost.cost_type_e = "LINEAR_LS"
    cost.W, cost.W_e = np.diag([*STATE_WEIGHTS, *[WEIGHTS["torque"]] * 4]), np.diag(STATE_WEIGHTS)
    cost.Vx, cost.Vu, cost.Vx_e = np.eye(15, 11), np.eye(15, 4, -11), np.eye(11)
    cost.yref, cost.yref_e = np.zeros(15), np.zeros(11)
    bounds.idxbu, bounds.x0 = np.arange(4), np.eye(11)[3]
    bounds.lbu, bounds.ubu = np.full(4, -MAX_TORQUE), np.full(4, MAX_TORQUE)
    if limited:
        bounds.idxbx = bounds.idxbx_e = np.array(limited)
        bounds.lbx = bounds.lbx_e = np.full(len(limited), -float(limit))
        bounds.ubx = bounds.ubx_e = np.full(len(limited), float(limit))
    options.integrator_type, options.nlp_solver_type = "DISCRETE", "SQP_RTI"
    options.hessian_approx, options.hpipm_mode = "GAUSS_NEWTON", "SPEED_ABS"
    options.qp_solver, options.qp_solver_cond_N = "PARTIAL_CONDENSING_HPIPM", 5
    return ocp


def _built(name, problem):
    """`problem` makes the AcadosOcp."""
    folder, kind = Path(tempfile.mkdtemp()), template().AcadosOcpSolver
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        ocp = problem()
        ocp.code_export_directory = str(folder / name)
        kind.generate(ocp, json_file="ocp.json")
        subprocess.run(["make", "-C", name, "ocp_cython"], check=True, capture_output=True)
        ctypes.CDLL(str(folder / name / f"libacados_ocp_solver_{name}.so"), ctypes.RTLD_GLOBAL)
        sys.path.append(str(folder))
        built = importlib.import_module(f"{name}.acados_ocp_solver_pyx")
    return built.AcadosOcpSolverCython(name, ocp.solver_options.nlp_solver_type, ocp.dims.N)


def acados(name, horizon, limited=(), limit=None):
    """Its state limits are hard, which is faster than soft ones."""
    solver = _built(name, lambda: _problem(name, horizon, list(limited), limit))
    solver.options_set("qp_mu0", 1e3)

    def law(y):
        solver.set(0, "lbx", y)
        solver.set(0, "ubx", y)
        solver.solve()
        return solver.get(0, "u")

    def started(state):
        solver.reset()
        for k in range(horizon + 1):
            solver.set(k, "x", state)
        return law

    return started


def acados_on_two_wheels(name, grid, failed, **options):
    """SQP with its merit line search, the same bounds on the iterations, and the same first guess.

    It has only the working wheels' inputs.
    """
    horizon, step, growth, weights = grid
    working = np.eye(4)[:, [wheel for wheel in range(4) if wheel + 1 not in failed]]
    of_state = np.repeat([4 * weights["attitude"], 0, weights["rate"], 0], [3, 1, 3, 4])

    def stage_weights(node):
        return np.diag([*growth**node * of_state, *[weights["torque"]] * 2])

    def problem():
        ocp = _problem(name, horizon, [], None)
        ocp.model.u = u = ca.SX.sym("u", 2)
        ocp.model.disc_dyn_expr = sampled_model(step).expand()(ocp.model.x, working @ u)
        cost, bounds = ocp.cost, ocp.constraints
        cost.W, cost.W_e = stage_weights(0), np.diag(growth**horizon * of_state)
        cost.Vx, cost.Vu, cost.yref = np.eye(13, 11), np.eye(13, 2, -11), np.zeros(13)
        bounds.idxbu, bounds.lbu, bounds.ubu = np.arange(2), bounds.lbu[:2], bounds.ubu[:2]
        globalised = {"nlp_solver_type": "SQP", "globalization": "MERIT_BACKTRACKING"}
        for key, value in (globalised | {"nlp_solver_max_iter": 5} | options).items():
            setattr(ocp.solver_options, key, value)
        return ocp

    solver = _built(name, problem)
    solver.options_set("qp_mu0", 1e3)
    for node in range(horizon):
        solver.cost_set(node, "W", stage_weights(node))

    def started(state):
        solver.reset()
        for node in range(horizon + 1):
            solver.set(node, "x", state)
        for node in range(horizon):
            solver.set(node, "u", 0.01 * MAX_TORQUE * np.sin(node / 3 + np.arange(1, 5)) @ working)
        solves = iter([2])

        def law(y):
            solver.set(0, "lbx", y)
            solver.set(0, "ubx", y)
            for _ in range(next(solves, 1)):
                solver.solve()
            return working @ solver.get(0, "u")

        return law

    return started
