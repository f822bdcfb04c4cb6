"""Weights that were computed, and so hold rounding where they should be zero."""

import control
import numpy as np
import pytest

import ctrldesign

A, B = np.array([[0.9, 0.1], [0, 0.8]]), np.array([[0.0], [1]])


def command(state_weights):
    law = {"method": "lqr", "sample_time": 1, "guidance": "none"}
    law["weights"] = {"state": state_weights, "input": [[1]]}
    problem = ctrldesign.Problem(ctrldesign.Linear(A=A, B=B, sample_time=1), {"c": law})
    return problem.design("c")(0, [0.3, -0.2])


def test_rounding_in_a_row_without_weight_gives_the_command_of_the_exact_weights():
    gain, *_ = control.dlqr(A, B, np.diag([4.0, 0]), 1)
    assert command([[4, 3e-16], [-2e-16, -1e-16]]) == pytest.approx(-gain @ [0.3, -0.2])


@pytest.mark.parametrize(
    ("weights", "cause"),
    [([[1e8, 0], [0, -1e-3]], "semidefinite"), ([[1e8, 1], [0, 1e-3]], "symmetric")],
)
def test_a_fault_in_a_small_weight_is_not_hidden_by_a_large_one(weights, cause):
    with pytest.raises(ctrldesign.SpecError, match=cause):
        command(weights)
