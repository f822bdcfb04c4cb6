from itertools import combinations
from types import SimpleNamespace

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from ctrldesign.report.figures.canvas import colours, style
from ctrldesign.report.figures.settling import settling_times


def case(scenario, **settled):
    return [
        SimpleNamespace(
            scenario=scenario, controller=name, metrics={"settling_time": time, "minimum_time": 8}
        )
        for name, time in settled.items()
    ]


def drawn(cases):
    with style():
        figure = settling_times(cases, ["1, 2"] * len(cases), colours(["a", "b"]), ("x", "y"))
        FigureCanvasAgg(figure).draw()
    return figure


def test_a_run_that_does_not_settle_is_a_cross_above_all_that_do():
    axes = drawn([case("s", a=10, b=None), case("s", a=20, b=30)]).axes[0]
    crosses = [line for line in axes.lines if line.get_marker() == "x" and len(line.get_xdata())]
    (cross,) = crosses
    assert cross.get_color() == colours(["a", "b"])["b"]
    assert cross.get_xdata().round().tolist() == [0]
    assert cross.get_ydata()[0] > 30


@pytest.mark.parametrize("wide", [3, 11, 20])
def test_the_names_of_narrow_scenarios_do_not_overlap(wide):
    names = ["slew"] * wide + ["detuned", "detuned_pair", "realistic", "a_very_long_name" * 4]
    figure = drawn([case(name, a=10, b=20) for name in names])
    boxes = [each.get_window_extent() for each in [*figure.axes[0].texts, *figure.legends]]
    assert len(boxes) == 6
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
