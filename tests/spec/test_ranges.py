import math
from typing import Annotated

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import model_validator

from ctrldesign.errors import SpecError
from ctrldesign.spec.quantities import Numbers, Unit
from ctrldesign.spec.ranges import changed, put, read_ranges
from ctrldesign.spec.settings import Settings


class Shape(Settings):
    corners: Annotated[Numbers, Unit("rad", shape=(3,))]

    @model_validator(mode="after")
    def _ordered(self):
        if self.corners != sorted(self.corners):
            raise SpecError("the corners must rise.", "corners")
        return self


class Shapes(Settings):
    sets: list[Shape]
    gains: Annotated[Numbers, Unit(shape=(2, 2))] = [[1.0, 2.0], [3.0, 4.0]]


TYPED = {"sets": [{"corners": "[0, 1, 2] deg"}, {"corners": "[10, 20, 30] deg"}]}
SHAPES = Shapes.read(TYPED)


def test_list_entries_count_from_one_and_keep_their_unit():
    (marked,) = read_ranges({"sets[2].corners[2]": "[0, 50] deg"}, SHAPES)
    assert marked.present(SHAPES) == pytest.approx(20)
    moved = changed(SHAPES, {marked.path: marked.at(0.5)})
    assert moved.sets[1].corners == pytest.approx([math.radians(each) for each in (10, 25, 30)])
    assert moved.sets[0] == SHAPES.sets[0]


def test_an_entry_of_a_default_is_written_with_the_rest_of_it():
    table = {"sets": [dict(each) for each in TYPED["sets"]]}
    put(table, ("gains", 1, 0), 9.0, SHAPES.as_table())
    put(table, ("sets", 0, "corners", 2), "5 deg", SHAPES.as_table())
    assert table["gains"] == [[1, 2], [9, 4]]
    assert table["sets"][0]["corners"] == ["0.0 deg", "1.0 deg", "5 deg"]


def test_a_bare_angle_is_no_range():
    with pytest.raises(SpecError, match="ambiguous"):
        read_ranges({"sets[1].corners[3]": [2, 3]}, SHAPES)


@given(st.floats(-1e6, 1e6), st.floats(1e-2, 1e6), st.floats(0, 1))
def test_a_candidate_is_within_its_range_and_near_its_share(low, span, share):
    (marked,) = read_ranges({"gains[1][1]": [low, low + span]}, SHAPES)
    assert low <= marked.at(share) <= low + span
    assert marked.share(marked.at(share)) == pytest.approx(share, abs=1e-3)
