"""The problems of `benchmarks/general_mpc.py`: the closed loop's cost and limits beside do-mpc's."""

import pytest

from benchmarks.general_mpc import CASES, Case, do_mpc_law

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compiler")]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_cost_is_within_one_percent_and_the_limits_hold_as_well(name):
    case = Case(name)
    ours, theirs = case.flown_by_us(), case.fly(do_mpc_law(case))
    assert ours.cost < theirs.cost + 0.01 * abs(theirs.cost)
    assert ours.violation < 1.02 * theirs.violation + 1e-3
    assert case.ours.fallbacks == 0
