"""A CasADi that writes its C in another way is noticed, and gives no wrong number."""

import ctypes
import shutil

import casadi as ca
import numpy as np
import pytest

from ctrldesign.symbolic import casadi_text, native
from tests.support.exported import export

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

TANK = {"kind": "linear", "A": [[-1]], "B": [1]}
FACTORS = np.arange(12.0).reshape(4, 3), np.arange(6.0).reshape(3, 2)


@pytest.fixture
def rewrite(monkeypatch):
    monkeypatch.setenv("CTRLDESIGN_SAID_SLOW", "")
    dump = ca.CodeGenerator.dump

    def change(old, new):
        monkeypatch.setattr(ca.CodeGenerator, "dump", lambda self: dump(self).replace(old, new))

    return change


def product():
    a, b = ca.MX.sym("a", 4, 3), ca.MX.sym("b", 3, 2)
    return ca.Function("product", [a, b], [a @ b + ca.DM([1.5, 2.5, 3.5, 4.5]) @ ca.DM.ones(1, 2)])


def assert_is_the_product(function):
    expected = FACTORS[0] @ FACTORS[1] + np.c_[1.5:5]
    assert np.array_equal(function(*FACTORS).full(), expected)


def test_todays_casadi_has_its_product_turned_round_and_draws_no_warning(compiler, rewrite, caplog):
    source = native.generated("code", [product()])
    assert casadi_text.by_columns(source) != source
    assert "External" in native.compiled(product()).class_name()
    assert not caplog.records


@pytest.mark.parametrize(
    ("old", "new", "what", "is_compiled"),
    [
        ("for (j=0; j<nrow_x; ++j)", "for (j = 0; j < nrow_x; ++j)", "a matrix product", True),
        ("1.5000000000000000e+00", "(casadi_real) 1.5", "a table", False),
    ],
)
def test_changed_text_draws_a_warning_and_gives_the_same_numbers(
    compiler, rewrite, caplog, old, new, what, is_compiled
):
    rewrite(old, new)
    function = native.compiled(product())
    assert_is_the_product(function)
    assert ("External" in function.class_name()) == is_compiled
    assert f"the C of {what} in a form that ctrldesign does not know" in caplog.text


def test_a_call_that_cannot_be_linked_draws_a_warning(compiler, rewrite, caplog):
    inner = native.compiled(product())
    arguments = inner.mx_in()
    rewrite("\nint product(", "\nextern int product(")
    outer = ca.Function("outer", arguments, inner.call(arguments))
    assert_is_the_product(native.compiled(outer, [inner]))
    assert "the C of a call to another library" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "what"),
    [
        ("#error", "#  error", "a callback"),
        ("*sz_w = ", "sz_w[0] = ", "a function's work space"),
        ("static const", "const static", "a table"),
    ],
)
def test_an_export_stops_at_changed_text_and_names_the_remedy(tmp_path, rewrite, old, new, what):
    rewrite(old, new)
    law = {"method": "nmpc", "sample_time": 0.1, "horizon": 2, "guidance": "none"}
    result = export(tmp_path, {"plant": TANK, "controllers": {"c": law}})
    assert result.exit_code == 2
    assert f"the C of {what} in a form" in result.stderr
    assert 'pip install "casadi==' in result.stderr
    assert not (tmp_path / "out/Makefile").exists()


def test_an_argument_that_is_left_out_is_all_zeros(compiler):
    """CasADi then reads a table for which it has written only the first zero."""
    x = ca.MX.sym("x", 40)
    function = native.compiled(ca.Function("sum", [x], [x + ca.DM(np.arange(40) + 0.5)]))
    found = np.ones(40)
    nothing, results = (ctypes.c_void_p * 8)(), (ctypes.c_void_p * 8)(found.ctypes.data)
    work = (ctypes.c_double * 1000)()
    native._holding[id(function)].code.sum(nothing, results, None, work, 0)
    assert np.array_equal(found, np.arange(40) + 0.5)
