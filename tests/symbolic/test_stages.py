import casadi as ca
import pytest

from ctrldesign.symbolic.stages import run_chain, stage


@stage("double", gives=["x", "doubled"])
def double(x):
    return {"x": x + 1, "doubled": 2 * x}


@stage("square", gives=["squared"], is_scalar=False)
def square(x):
    return {"squared": x**2}


@stage("add", gives=["total"])
def add(doubled, squared):
    return {"total": doubled + squared}


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_each_stage_reads_the_latest_signal_of_a_name(symbol):
    x = symbol.sym("x")
    after = run_chain([double, double, square, add], {"x": x}, ["total"])
    assert float(ca.Function("f", [x], [after["total"]])(3)) == 2 * 4 + 5**2


def test_a_stage_cannot_read_what_no_stage_before_it_gives():
    with pytest.raises(LookupError, match=r'"add" reads \[.squared.\]'):
        run_chain([double, add, square], {"x": ca.SX.sym("x")}, ["total"])


def test_a_stage_cannot_give_what_it_does_not_declare():
    secretive = stage("secretive", gives=["y"])(lambda x: {"y": x, "x": 0})
    with pytest.raises(LookupError, match='"secretive" gives'):
        run_chain([secretive], {"x": ca.SX.sym("x")}, ["y"])
