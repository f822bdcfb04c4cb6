"""mu synthesis against the textbook's column, and against a sweep of a real stiffness."""

import control
import numpy as np
import pytest

import ctrldesign
from benchmarks.column import BLOCKS, column_plant
from benchmarks.mu_problems import aircraft, peak_of_mu
from tests.support.uncertain import one_mode_plant


@pytest.mark.slow
def test_the_distillation_column_beats_dkpys_published_1_014_with_a_modest_order():
    from slycot import ab13md

    plant = column_plant()
    found = ctrldesign.musyn(plant, 2, 2, BLOCKS)
    loop = plant.lft(found.K, 2, 2)
    sizes, kinds = np.array([1, 1, 2]), np.array([2, 2, 2])
    gridded = max(ab13md(loop(1j * each), sizes, kinds)[0] for each in np.geomspace(1e-4, 1e3, 300))
    assert loop.poles().real.max() < 0
    assert 0.98 * found.mu < gridded <= found.mu <= 1.014
    assert found.K.nstates <= 12


@pytest.mark.slow
def test_the_aircraft_with_a_block_of_7_by_8_reaches_dkpys_published_0_9824():
    problem = aircraft()
    found = ctrldesign.musyn(*problem)
    gridded = peak_of_mu(problem, found.K, points=150)
    assert gridded <= 1.002 * 0.9824
    assert 0.98 * found.mu < gridded <= found.mu < 1


@pytest.mark.slow
def test_two_uncoupled_loops_reach_the_worse_ones_optimum_whatever_one_feeds_the_other():
    """mu of a block triangular matrix is the greater of its diagonal blocks' norms."""
    s = control.tf("s")
    loops = [
        control.augw(each, (s + 4) / (2 * s + 0.1), control.tf(0.2, 1))
        for each in (1 / (s - 1), 1 / (s + 1))
    ]
    a, b, c, d = control.ssdata(control.append(*loops))
    inputs, outputs = [0, 2, 1, 3], [0, 1, 3, 4, 2, 5]  # both w before both u, and z before y
    through = d[np.ix_(outputs, inputs)]
    through[0, 1] = 3
    plant = control.ss(a, b[:, inputs], c[outputs], through)
    found = ctrldesign.musyn(plant, 2, 2, [("full", 1, 2), ("full", 1, 2)])
    assert found.mu == pytest.approx(control.hinfsyn(loops[0], 1, 1)[2], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("sample_time", [0, 0.1])
def test_a_real_stiffness_is_held_over_its_range_and_costs_less_than_a_complex_one(sample_time):
    plant = control.c2d(one_mode_plant(), sample_time) if sample_time else one_mode_plant()
    real, disk = (
        ctrldesign.musyn(plant, 1, 1, [(kind, 1), ("full", 2, 2)]) for kind in ("real", "complex")
    )
    assert real.mu < min(1, 0.9 * disk.mu)
    assert real.K.dt == sample_time
    loop = plant.lft(real.K, 1, 1)
    for delta in np.linspace(-1, 1, 201) / real.mu:
        closed = loop.feedback(np.diag([delta, 0, 0]), 1)[1:, 1:]
        poles = closed.poles()
        assert abs(poles).max() < 1 if sample_time else poles.real.max() < 0
        assert control.linfnorm(closed)[0] <= real.mu


def test_with_one_full_block_it_is_h_infinity_synthesis():
    s = control.tf("s")
    plant = control.augw(1 / (s - 1), (s + 4) / (2 * s + 0.1), control.tf(0.2, 1))
    found = ctrldesign.musyn(plant, 1, 1, [("full", 1, 2)])
    assert found.mu == pytest.approx(control.hinfsyn(plant, 1, 1)[2], rel=0.03)


def test_blocks_that_leave_out_performance_are_refused():
    with pytest.raises(ctrldesign.SpecError, match="blocks: these make a Delta of 2 rows"):
        ctrldesign.musyn(column_plant(), 2, 2, BLOCKS[:2])
