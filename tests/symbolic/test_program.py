"""Programs give the same numbers stepped through and compiled, and the ones that are known."""

import math

import casadi as ca
import numpy as np
import pytest

from ctrldesign.symbolic import native
from ctrldesign.symbolic.program.builder import Program
from ctrldesign.symbolic.program.statements import longest_without_pause, most_operations


@pytest.fixture(params=["stepped", "compiled"])
def machine_for(request):
    if request.param == "compiled":
        request.getfixturevalue("compiler")
    return lambda program: native.machine(program, list(program.procedures))


def test_a_loop_leaves_when_newtons_method_has_found_the_root(machine_for):
    program = Program()
    root, steps = program.variable(), program.variable()
    with program.procedure("newton"):
        root.value = 1
        with program.loop(50) as k:
            before = root.value
            root.value, steps.value = (before + 2 / before) / 2, k.value + 1
            program.leave_if(ca.fabs(root.value - before) < 1e-9)
    machine = machine_for(program)
    machine.run("newton")
    assert (machine[root][0], machine[steps][0]) == (pytest.approx(math.sqrt(2), abs=1e-15), 5)


@pytest.mark.parametrize(("count", "expected"), [(3, 321), (99, 4321), (-2, 0), (math.nan, 0)])
def test_no_count_leads_outside_a_table(machine_for, count, expected):
    program = Program()
    digits, used, number = program.table(4), program.variable(), program.variable()
    with program.procedure("horner"), program.loop(4, used, backwards=True) as k:
        number.value = 10 * number.value + digits[k]
    machine = machine_for(program)
    machine[digits][:], machine[used][:] = [1, 2, 3, 4], count
    machine.run("horner")
    assert machine[number][0] == expected


def test_a_kernel_reads_before_it_writes_and_treats_nan_as_casadi_does(machine_for):
    program = Program()
    pair, ends = program.variable(2), program.variable(4)
    with program.procedure("swap"):
        a, b = ca.vertsplit(pair.value)
        pair.value = ca.vertcat(b, a)
        ends.value = ca.vertcat(
            ca.fmin(a, b), ca.fmin(b, a), ca.fmax(a, b), ca.if_else(a < b, b, a)
        )
    machine = machine_for(program)
    machine[pair][:] = [3, math.nan]
    machine.run("swap")
    np.testing.assert_array_equal(machine[pair], [math.nan, 3])
    assert machine[ends].tolist() == [3, 3, 3, 3]


def test_work_that_is_paused_within_a_call_gives_the_same_sum_and_keeps_its_quota(machine_for):
    program = Program(metered=True)
    total, i = program.variable(), program.variable()
    with program.procedure("row") as row, program.loop(10) as j:
        total.value += i.value * j.value
        program.pause()
    with program.procedure("table") as table:
        total.value = 0
        with program.loop(10) as k:
            i.value = k.value
            program.call(row)
    machine, calls = machine_for(program), 1
    work, quota = machine[program.work], machine[program.quota]
    quota[:] = 50
    paused = machine.run("table")
    while paused:
        assert quota[0] <= work[0] <= quota[0] + longest_without_pause(table)
        quota += 50
        paused, calls = machine.resume("table"), calls + 1
    assert machine[total][0] == 45**2
    assert work[0] == most_operations(table)
    assert calls == work[0] // 50 + 1
