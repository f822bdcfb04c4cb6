"""What a reviewer relies on, read from the PDF's own text."""

import json
import re

import control
import numpy as np
import pytest
from pypdf import PdfReader

import ctrldesign
from ctrldesign.synthesis.charts import frequency_charts
from tests.support.vehicles import FROM_START, RIGID

PD = {"method": "pd", "sample_time": 1, "bandwidth": "0.1 rad/s"}


@pytest.fixture(scope="module")
def review(tmp_path_factory):
    controllers = {
        "sound": PD,
        "twin": PD | {"damping": 0.9},
        "wild": PD | {"bandwidth": "1.3 rad/s"},
        "noc": {"method": "noc", "sample_time": 0.5, "fault_detection": True},
    }
    scenarios = {
        "turn": {"duration": 200, "initial": {"attitude": {"yaw": "10 deg"}}},
        "again": {"duration": 200, "initial": {"attitude": {"yaw": "10.1 deg"}}},
        "two_wheels": {"duration": 60, "initial": FROM_START, "failed_wheels": [3, 4]},
    }
    limits = [
        {
            "metric": "settling_time",
            "max": 150,
            "controllers": ["sound", "twin"],
            "scenarios": ["turn"],
            "reason": "The slot.",
        },
        {"metric": "gain_margin", "min": 6, "controllers": ["sound", "twin", "wild"]},
        {"metric": "peak_torque", "max": 0.6},
    ]
    folder = tmp_path_factory.mktemp("review")
    ctrldesign.Problem(RIGID, controllers, scenarios, limits).run().write(folder)
    reader = PdfReader(folder / "report.pdf")
    pages = [" ".join(page.extract_text().split()) for page in reader.pages]
    return reader, pages, json.loads((folder / "results.json").read_text())


@pytest.mark.slow
def test_each_page_bears_its_own_number(review):
    _, pages, _ = review
    assert len(pages) > 3
    for number, page in enumerate(pages, start=1):
        assert page.endswith(f" {number} / {len(pages)}")


def test_the_contents_and_the_bookmarks_lead_to_each_heading(review):
    reader, pages, _ = review
    marks = [
        each for each in reader.outline if not isinstance(each, list) and each.title != "Contents"
    ]
    assert len(marks) >= 8
    for mark in marks:
        page = reader.get_destination_page_number(mark) + 1
        assert mark.title in pages[page - 1]
        assert re.search(rf"{re.escape(mark.title)}[ .]+{page}\b", " ".join(pages[:3]))


def test_figures_and_tables_are_numbered_in_order_and_references_give_their_pages(review):
    _, pages, _ = review
    text = " ".join(pages)
    for kind in ("Figure", "Table"):
        numbers = [int(each) for each in re.findall(rf"{kind} (\d+)\. ", text)]
        assert numbers == list(range(1, len(numbers) + 1))
    references = re.findall(r"((?:Figure|Table) \d+), p\. (\d+)", text)
    assert len(references) > 8
    for name, page in references:
        assert f"{name}. " in pages[int(page) - 1]
    assert "The slot." in text


def test_page_one_gives_each_controllers_verdict_and_its_warnings(review):
    _, (first, *_), results = review
    verdicts = {name: each["verdict"] for name, each in results["designs"].items()}
    assert verdicts == {"sound": "passed", "twin": "passed", "wild": "failed", "noc": "not judged"}
    for expected in [
        "sound passed",
        "wild failed R2",
        "noc not judged",
        "the loop is unstable",
        "Never reaches the target",
        "Long saturation",
    ]:
        assert expected in first


def test_page_one_says_what_differs_besides_the_method(review):
    first = review[1][0]
    for expected in [
        "Sample time",
        "0.5 s",
        "fault detection",
        "bandwidth = 1.3 rad/s",
        "same guidance: none",
    ]:
        assert expected in first


def test_nothing_is_drawn_twice_and_round_off_is_zero(review):
    text = " ".join(review[1])
    drawn = re.findall(r"\d\. (\w+): Frequency response and poles, on the design model", text)
    assert drawn == ["sound", "wild", "noc"]
    assert not re.search(r"\de-(1[2-9]|[2-9]\d)", text)
    assert "noc (noc)" not in text


def warnings(plant, law, **scenario):
    return " ".join(ctrldesign.Problem(plant, {"it": law}, {"s": scenario}).run().warnings)


@pytest.mark.slow
def test_a_turn_the_long_way_round_is_said_with_its_angle():
    """Stopping takes 330 deg, so it passes half a turn and goes on round."""
    plant = {"kind": "spacecraft", "inertia": [900] * 3, "torquers": {"max_torque": 0.04}}
    start = {"attitude": {"yaw": "20 deg"}, "rate": "[0, 0, 1.3] deg/s"}
    said = warnings(
        plant, PD | {"bandwidth": "0.02 rad/s", "damping": 2}, duration=4000, initial=start
    )
    assert 340 <= int(re.search(r"long way round in s: through (\d+) deg", said)[1]) < 420
    assert "long way" not in warnings(
        RIGID, PD, duration=400, initial={"attitude": {"yaw": "179 deg"}}
    )


def test_divergence_a_full_wheel_and_solver_failures_are_said_without_a_requirement():
    unstable = {"kind": "linear", "A": [[1]], "B": [1], "limits": {"u1": [-1, 1]}}
    far = {"duration": 40, "initial": {"state": {"x1": 3}}}
    assert "Diverges" in warnings(unstable, {"method": "lqr", "sample_time": 0.1}, **far)
    lost = warnings(
        unstable,
        {"method": "nmpc", "sample_time": 0.1, "guidance": "minimum_time"},
        **far | {"duration": 1},
    )
    assert "Solver failures" in lost
    small = RIGID | {"wheels": RIGID["wheels"] | {"max_momentum": 1}}
    assert "A wheel is full" in warnings(small, PD, duration=300, disturbance=[0, 0, 0.05])


def test_the_drawn_loop_and_its_marked_margins_are_python_controls():
    plant = {"kind": "linear", "A": [[0, 1], [0, -1]], "B": [0, 1]}
    law = {
        "method": "lqr",
        "sample_time": 0.1,
        "weights": {"state": {"x1": 9, "x2": 1}, "input": {"u1": 1}},
    }
    problem = ctrldesign.Problem(plant, {"it": law}, {"s": {"duration": 1}})
    loop = -problem.design("it").state_space() * problem.plant.linearize().sample(0.1)
    _, degrees, _, crossover = control.margin(loop)
    found = problem.run().designs["it"].analyser.nominal
    gain, phase, *_ = frequency_charts(found.sensitivity, found.shown, {"phase_margin": 0.5})
    at = np.array(gain.curves[0].x[:-1])
    assert gain.curves[0].y[:-1] == pytest.approx(
        control.mag2db(abs(loop(np.exp(0.1j * at)))), abs=1e-4
    )
    (bar,) = (each for each in phase.curves if each.style == "margin")
    assert (bar.x[0], np.ptp(bar.y)) == pytest.approx((crossover, degrees), rel=1e-3)
    assert np.degrees(0.5) - 180 in [each.y[0] for each in phase.curves if each.style == "limit"]


def test_page_one_says_what_a_controller_would_fail_where_it_is_not_held_to_it(review):
    assert "would fail R1 in two_wheels" in review[1][0]
