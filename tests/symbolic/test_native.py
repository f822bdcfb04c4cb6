import logging
import shlex
import stat
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import casadi as ca
import numpy as np
import pytest

from ctrldesign.symbolic import native
from tests.support.outside import Vehicle
from tests.support.vehicles import FROM_START, INERTIA, RIGID, START, WHEELS, designed, run
from tests.support.windows import MINGW, SYSTEM_DLLS, dll_tables, needs_mingw


@pytest.fixture
def cache(tmp_path, monkeypatch, compiler):
    try:
        native._compiler()
    except native.NotCompiled as cause:
        pytest.skip(str(cause))
    monkeypatch.setenv("CTRLDESIGN_CACHE", str(tmp_path))
    return tmp_path / "native"


def cube_of_two(_=None):
    x = ca.SX.sym("x")
    function = native.compiled(ca.Function("cube", [x], [x**3]))
    return function.class_name(), float(function(2))


def in_new_processes(count):
    with ProcessPoolExecutor(count, get_context("spawn")) as pool:
        return list(pool.map(cube_of_two, range(count)))


def test_compiled_and_interpreted_controllers_give_the_same_bits(cache, monkeypatch):
    plant = RIGID | {"wheels": WHEELS | {"max_momentum": 8}}
    law = {
        "method": "nmpc",
        "sample_time": 1,
        "guidance": "none",
        "horizon": 8,
        "weights": {"attitude": 1e3},
    }

    def flights():
        controller = designed(plant, **law)
        inside = run(plant, law, duration=40, initial=FROM_START).runs[0]["torque"]
        return (
            controller._function.class_name(),
            Vehicle(INERTIA).fly(controller, START, 40).commands,
            inside,
        )

    compiled = flights()
    monkeypatch.setenv("CTRLDESIGN_CC", "none")
    interpreted = flights()
    assert "External" in compiled[0] != interpreted[0]
    assert len(list(cache.glob("*.so"))) >= 3  # the law, the loop, and its fine step
    assert np.array_equal(compiled[1], interpreted[1])
    assert np.array_equal(compiled[2], interpreted[2])
    assert compiled[1] == pytest.approx(compiled[2], abs=1e-4)


@pytest.mark.parametrize("rows", [7, 203], ids=["plain", "vectorised"])
def test_a_compiled_dense_product_is_summed_in_the_interpreters_order(cache, rows):
    a, b = ca.MX.sym("a", rows, 31), ca.MX.sym("b", 31, 3)
    product, random = ca.Function("product", [a, b], [a @ b]), np.random.default_rng(0)
    factors = random.normal(size=a.shape), random.normal(size=b.shape)
    found = native.compiled(product)(*factors).full()
    assert found == pytest.approx(factors[0] @ factors[1])
    assert np.array_equal(found, product(*factors).full())


def test_functions_of_one_shape_share_a_build_and_keep_their_own_numbers(cache):
    x = ca.MX.sym("x", 2)

    def affine(gain, offsets):
        return native.compiled(ca.Function("affine", [x], [gain * x + ca.DM(offsets)]))

    first, second = affine(0.3, [-1.5, np.inf]), affine(-4e-9, [7, -np.inf])
    assert len(list(cache.glob("*.so"))) == 1
    assert first([1, 2]).elements() == [0.3 - 1.5, np.inf]
    assert second([1, 2]).elements() == [7 - 4e-9, -np.inf]


def test_the_cache_is_private_shared_by_processes_and_mends_a_damaged_entry(cache):
    assert all("External" in kind and value == 8 for kind, value in in_new_processes(2))
    (library,) = cache.glob("*.so")
    assert stat.S_IMODE(cache.stat().st_mode) == 0o700
    library.write_bytes(library.read_bytes()[:500])
    kind, value = cube_of_two()
    assert ("External" in kind, value) == (True, 8)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("no-such-compiler", "no-such-compiler was not found"),
        ("false", "ended with 1"),
        ('"gcc', "a quote that is not closed"),
        ("sh -c 'echo fatal error: no math.h >&2; exit 3'", "(fatal error: no math.h)"),
    ],
)
def test_without_a_working_compiler_it_works_and_says_why_once(command, cause, monkeypatch, caplog):
    monkeypatch.setenv("CTRLDESIGN_CC", command)
    monkeypatch.setenv("CTRLDESIGN_SAID_SLOW", "")
    with caplog.at_level(logging.WARNING, "ctrldesign"):
        assert [cube_of_two(), cube_of_two()] == [("SXFunction", 8)] * 2
    assert [cause in record.getMessage() for record in caplog.records] == [True]


@pytest.mark.slow
@needs_mingw
def test_each_dll_of_a_closed_loop_needs_only_windows_and_offers_what_is_called(
    cache, tmp_path, monkeypatch
):
    build, tables = native._build, []

    def also_for_windows(compiler, flags, units, stem):
        (tmp_path / "copy.dll").write_bytes(build([MINGW], ["-w"], units, stem))
        tables.append(dll_tables(tmp_path / "copy.dll"))
        return build(compiler, [*flags, "-O0"], units, stem)

    monkeypatch.setattr(native, "_build", also_for_windows)
    monkeypatch.setattr(native, "_loaded", {})
    guidance = {"kind": "minimum_time", "on_board": True}
    law = {"method": "pd", "sample_time": 1, "guidance": guidance}
    run(RIGID | {"wheels": WHEELS}, law, duration=5, initial=FROM_START)
    assert len(tables) >= 3  # the law, the planner and the loop
    for name, imported, offered in tables:
        assert (name, imported) == ("generated.dll", SYSTEM_DLLS)
        assert native.BINDER in offered
    assert any("program_plan" in offered for *_, offered in tables)


@pytest.mark.parametrize("typed", ["{}", '"{}" -O1'])
def test_a_compilers_path_may_hold_backslashes_and_spaces(cache, tmp_path, monkeypatch, typed):
    wrapper = tmp_path / "Program Files\\gcc"
    wrapper.write_text(f'#!/bin/sh\nexec {shlex.join(native._compiler())} "$@"\n')
    wrapper.chmod(0o700)
    monkeypatch.setenv("CTRLDESIGN_CC", typed.format(wrapper))
    assert "External" in cube_of_two()[0]
