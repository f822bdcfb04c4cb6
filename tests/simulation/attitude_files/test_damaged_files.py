"""Whatever is cut from an attitude file, or put into it, it is read or refused in our words."""

import re

import numpy as np
import pytest

import ctrldesign
from tests.support import attitude_files as files
from tests.support.attitude_files import KINDS, Followed, Form, random_history

TIMES, HISTORY = np.arange(0, 4.0), random_history(1)
TRIALS = 200
PIECES = ["", "0", "-1", "1e29", "1e400", "nan", "\n", "=", "x", "9999", "0000", "<a/>", "2 3"]


def samples(notation):
    if notation == "csv":
        yield files.csv(HISTORY, TIMES, "UTC", files.iso, ("w{}", 1))
        yield files.csv(HISTORY, TIMES, rates=("w{} [rad/s]", 1), between=" ")
    elif notation == "stk":
        for kind in ["QuatAngVels", "YPRAnglesAndRates", "DCM"]:
            keys = {
                "Sequence": 321,
                "InterpolationOrder": 2,
                "BEGIN": "SegmentBoundaryTimes\n1\nEND",
            }
            yield files.stk(files.stk_rows(HISTORY, TIMES, kind), kind, **keys)
    else:
        message, segment = getattr(files, notation), getattr(files, f"{notation}_segment")
        keys = {"USEABLE_STOP_TIME": files.iso(2.5), "INTERPOLATION_DEGREE": 3}
        for version, kinds in KINDS.items():
            for kind in kinds:
                yield message(segment(HISTORY, TIMES, Form(kind, version), **keys), version=version)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("notation", ["kvn", "xml", "stk", "csv"])
def test_a_damaged_file_gives_a_finite_target_or_is_refused(tmp_path, notation):
    random, texts, refused = np.random.default_rng(7), list(samples(notation)), 0
    for _ in range(TRIALS):
        words = re.split(r"(\n|[\w.]+)", random.choice(texts))
        for place in random.integers(len(words), size=random.integers(1, 3)):
            count = random.choice([1, 1, 1, 8, 30])
            words[place : place + count] = [random.choice(PIECES)]
        try:
            table = Followed(tmp_path, "".join(words), 1).table
        except ctrldesign.SpecError as error:
            assert "attitudes.txt" in str(error)
            refused += 1
        else:
            assert np.isfinite(table.motions[0].at(np.linspace(0, 1, 5)).rates).all()
    assert 0 < refused < TRIALS
