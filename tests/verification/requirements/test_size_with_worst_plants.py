import pytest

import ctrldesign
from ctrldesign.spec import limits
from tests.support.vehicles import RIGID


@pytest.mark.parametrize(("limit", "value"), [("STUDY_SAMPLES", 1500), ("HISTORY_BYTES", 700_000)])
def test_the_run_on_the_worst_plant_counts_towards_the_size(monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    study = {"it": {"method": "pd", "sample_time": 1}}, {"s": {"duration": 1000}}
    ctrldesign.Problem(RIGID, *study)
    with pytest.raises(
        ctrldesign.SpecError, match="with the runs on the worst plant, over the limit"
    ):
        ctrldesign.Problem(RIGID | {"uncertainty": {"inertia": 0.1}}, *study)
