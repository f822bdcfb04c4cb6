import numpy as np
import pytest

import ctrldesign
from ctrldesign.export.thinning import thinned


@pytest.mark.parametrize("seed", range(5))
def test_thinning_keeps_every_columns_extremes_within_the_budget(seed):
    random = np.random.default_rng(seed)
    values = random.standard_cauchy((random.integers(500, 20_000), random.integers(1, 40)))
    rows = thinned([values], 300)
    assert 100 <= len(rows) <= 300
    assert (rows[0], rows[-1]) == (0, len(values) - 1)
    assert (np.diff(rows) > 0).all()
    for extreme in (np.min, np.max):
        assert (extreme(values[rows], axis=0) == extreme(values, axis=0)).all()


def test_a_spec_keeps_one_row_a_sample_unless_it_asks_for_fewer(tmp_path):
    plant = {"kind": "linear", "A": [[0, 1], [-9, -0.1]], "B": [0, 1]}
    parts = (
        plant,
        {"c": {"method": "lqr", "sample_time": 0.01}},
        {"s": {"duration": 30, "disturbance": "sin(7 * t)"}},
    )
    tables = []
    for rows in (None, 200):
        ctrldesign.Problem(*parts, history_rows=rows).run().write(tmp_path, report=False)
        tables.append(np.loadtxt(tmp_path / "runs" / "c-s.csv", delimiter=",", skiprows=1))
    whole, thin = tables
    assert (len(whole), len(thin) <= 200) == (3001, True)
    assert (abs(thin).max(axis=0) == abs(whole).max(axis=0)).all()
    assert (whole[np.round(thin[:, 0] / 0.01).astype(int)] == thin).all()
