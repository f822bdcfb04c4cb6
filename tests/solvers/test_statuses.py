"""IPOPT's status is matched by its text, which CasADi does not promise."""

from collections import Counter

import casadi as ca

from ctrldesign.solvers.minimum_time import why_none


def test_ipopts_own_word_for_infeasibility_is_understood():
    x = ca.SX.sym("x")
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = ca.nlpsol("solver", "ipopt", {"x": x, "f": x, "g": x**2}, quiet)
    solver(x0=1, lbg=-2, ubg=-1)
    assert "there is probably none" in why_none(Counter([solver.stats()["return_status"]]))


def test_a_status_that_is_new_is_printed_and_proves_nothing():
    said = why_none(Counter(["Locally_Infeasible"]))
    assert "(locally infeasible), which does not show that none exists" in said
