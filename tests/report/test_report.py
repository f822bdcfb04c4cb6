import csv
import io
import json

import pytest
from pypdf import PdfReader

import ctrldesign
from tests.support.vehicles import FROM_START, RIGID

NAMES = ["#panic() *b* $x^2$", '../../up "q" <a&b>', "=SUM(A1)", "_under", "A", "a"]
PERSIAN = "ماهواره"


def pages(folder):
    return [page.extract_text() for page in PdfReader(folder / "report.pdf").pages]


def test_users_text_appears_as_typed_and_stays_in_the_folder(tmp_path):
    methods = {name: ctrldesign.Pd(sample_time=1) for name in [*NAMES, PERSIAN]}
    scenarios = {"../$s$": {"duration": 20, "initial": FROM_START}}
    title, claim = r'= #read("/x") $5 \ @ref // not a comment', "`raw` _x_ #strong[y]"
    results = ctrldesign.Problem(
        RIGID, methods, scenarios, title=title, source={"claims": [claim]}
    ).run()
    results.write(out := tmp_path / "a" / "b" / "out")
    text = "".join("".join(pages(out)).split())
    for typed in [title, claim, "../$s$"]:
        assert "".join(typed.split()) in text
    for name in NAMES[:4]:  # in the comparison, the legend, the figure's title, and the designs
        assert text.count("".join(name.split())) >= 4
    assert PERSIAN in text or PERSIAN[::-1] in text
    written = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert all(out in path.parents for path in written)
    assert len({path.name.lower() for path in written if path.suffix in (".csv", ".ctrl")}) == 14
    assert list(json.loads((out / "results.json").read_text())["designs"]) == list(methods)


def test_a_signal_named_like_a_formula_is_text_in_the_csv_and_the_figures(tmp_path):
    plant = ctrldesign.Linear(A=[[-1]], B=[1], states=["=1+$x$, y"], inputs=["@u"])
    scenarios = {"s": {"duration": 1, "target": {"state": {"=1+$x$, y": 1}}}}
    ctrldesign.Problem(plant, {"c": ctrldesign.Nmpc(sample_time=0.1)}, scenarios).run().write(
        tmp_path
    )
    header = next(csv.reader(io.StringIO((tmp_path / "runs" / "c-s.csv").read_text())))
    assert header[-2:] == ["'=1+$x$, y", "'@u"]
    assert "".join(pages(tmp_path)).count("=1+$x$, y") >= 2


def test_a_name_with_a_character_that_xml_cannot_hold_still_gives_a_report(tmp_path):
    plant = ctrldesign.Linear(A=[[-1]], B=[1], states=["level\ufffe"])
    scenarios = {"s": {"duration": 1, "target": {"state": {"level\ufffe": 1}}}}
    controllers = {"mine\uffff": ctrldesign.Lqr(sample_time=0.1)}
    ctrldesign.Problem(plant, controllers, scenarios).run().write(tmp_path)
    assert "mine" in pages(tmp_path)[0]


def test_page_one_gives_the_verdict_each_margin_and_the_comparison(tmp_path):
    scenarios = {"turn": {"duration": 30, "initial": FROM_START, "failed_wheels": [1, 2, 3]}}
    requirements = [{"metric": "peak_torque", "max": 1}, {"metric": "settling_time", "max": "20 s"}]
    ctrldesign.Problem(
        RIGID, {"pd": ctrldesign.Pd(sample_time=1)}, scenarios, requirements
    ).run().write(tmp_path)
    first = pages(tmp_path)[0]
    for expected in [
        "FAILED: 1 of 2",
        "0.4 N m",
        "never",
        "unreachable by 25 deg",
        "one axis only",
    ]:
        assert expected in first


def test_a_run_plots_itself_and_names_what_it_lacks():
    scenarios = {"turn": {"duration": 30, "initial": FROM_START}}
    results = ctrldesign.Problem(RIGID, {"pd": ctrldesign.Pd(sample_time=1)}, scenarios).run()
    torques = results.runs[0].plot().axes[-1]
    assert torques.lines[2].get_ydata() == pytest.approx(results.runs[0]["torque"][:, 2])
    assert "NOT JUDGED" in repr(results)
    with pytest.raises(ctrldesign.SpecError, match='Did you mean "rate"'):
        results.runs[0]["rates"]
