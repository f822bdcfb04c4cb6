"""Users' text in any script, read back from where each glyph stands on the page."""

import io
import re
from collections import defaultdict
from pathlib import Path
from unicodedata import lookup

import matplotlib as mpl
import pytest
import typst
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from fontTools.ttLib import TTFont
from hypothesis import given
from hypothesis import strategies as st
from pdfminer.high_level import extract_pages
from pdfminer.layout import LTChar, LTContainer
from typer.testing import CliRunner

import ctrldesign
from ctrldesign.cli import app
from ctrldesign.report import blocks
from ctrldesign.report.document import typeset
from ctrldesign.report.figures import canvas
from ctrldesign.report.text.direction import Formula, Isolator
from ctrldesign.report.text.figure_labels import lifted
from ctrldesign.report.text.width import wrapped

WHEEL, TURN, BIG = "چرخ", "گردش", "بزرگ"
HEBREW = "בקר"
PRIVATE = "\U0010fff0"  # no font has it, but for the one that a test makes
DEJAVU = TTFont(Path(mpl.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf"))
needs_chinese = pytest.mark.skipif(
    not any("WenQuanYi" in each or "CJK" in each for each in typst.Fonts().families()),
    reason="needs a Chinese font, such as Debian's fonts-wqy-microhei",
)


def glyphs(item):
    if isinstance(item, LTChar):
        if item.adv:
            yield item
    elif isinstance(item, LTContainer):
        for each in item:
            yield from glyphs(each)


def pages(pdf):
    return [list(glyphs(page)) for page in extract_pages(io.BytesIO(pdf))]


def lines(pdf):
    """Each level line's letters and digits, from left to right."""
    found = []
    for page in pages(pdf):
        by_height = defaultdict(list)
        for glyph in page:
            by_height[round(glyph.matrix[5], 1)].append(glyph)
        for line in by_height.values():
            text = "".join(each.get_text() for each in sorted(line, key=lambda each: each.x0))
            found.append("".join(filter(str.isalnum, text)))
    return found


def drawn(*words):
    """These from left to right, each of a right-to-left script with its first letter last."""
    return "".join(each if each.isascii() else each[::-1] for each in words)


def report(*content, typed=()):
    with canvas.style(typed):
        return typeset("T", "0", [blocks.banner("B", "good"), *content], typed)


def labelled(text, typed=(), **style):
    with canvas.style(typed):
        figure, grid = canvas.panels(1, 1, 1, 0.3)
        grid[0, 0].set_axis_off()
        figure.text(0.5, 0.5, text, **style)
        return blocks.figure(canvas.as_svg(figure), "F")


@pytest.mark.parametrize(
    ("typed", "text", "expected"),
    [
        ([WHEEL], f"{WHEEL}: 12 s", [WHEEL, "12", "s"]),
        ([Formula(f"{HEBREW} - v <= 4")], f"{HEBREW} - v <= 4", [HEBREW, "v4"]),
        ([Formula(f"{WHEEL} / {BIG} >= 2")], f"in {WHEEL} / {BIG} >= 2", ["in", WHEEL, BIG, "2"]),
        ([WHEEL], f"{WHEEL} 12 s", [WHEEL, "12", "s"]),
        ([], f"{WHEEL}: 12 s", [WHEEL, "12", "s"]),
        ([WHEEL, TURN], f"{WHEEL}: 3, {TURN}: 4", [WHEEL, "3", TURN, "4"]),
        ([WHEEL, HEBREW], f"{WHEEL}, {HEBREW}", [WHEEL, HEBREW]),
        ([f"{WHEEL} 2", WHEEL], f"{WHEEL} 2: 7 and {WHEEL} 2.5", ["2", WHEEL, "7and", WHEEL, "25"]),
        ([f"{TURN} 30 {BIG}"], f"in {TURN} 30 {BIG} 5 s", ["in", BIG, "30", TURN, "5s"]),
        ([WHEEL], f"{WHEEL} 30 {BIG}", [BIG, "30", WHEEL]),
        ([f"{TURN} PID {BIG}"], f"a {TURN} PID {BIG} b", ["a", BIG, "PID", TURN, "b"]),
        (
            [f"PID {TURN} 3 {WHEEL} {BIG}."],
            f"PID {TURN} 3 {WHEEL} {BIG}.",
            [BIG, WHEEL, "3", TURN, "PID"],
        ),
        ([f"See {WHEEL}, 2020, too"], f"See {WHEEL}, 2020, too", ["See", WHEEL, "2020too"]),
        ([f"{WHEEL}_2"], f"{WHEEL} 2 deg", ["2", WHEEL, "deg"]),
        ([f"{WHEEL}_2"], f"peak_{WHEEL}_2_est 3", ["peak", "2", WHEEL, "est3"]),
        ([f"{WHEEL}\u2069\u202e"], f"{WHEEL}\u2069\u202e: 12 ab", [WHEEL, "12ab"]),
    ],
)
def test_words_and_numbers_keep_their_order_in_every_kind_of_block(typed, text, expected):
    pdf = report(
        blocks.heading(text),
        blocks.contents(),
        blocks.paragraph(text),
        blocks.bullets([text]),
        blocks.table([text], [[text]], "Title"),
        {"kind": "listing", "text": f"first\n{text}"},
        labelled(text, typed),
        typed=typed,
    )
    seen, found = drawn(*expected), lines(pdf)
    assert found.count(seen) == 6
    assert f"1{seen}" in found  # after the heading's number
    assert f"1{seen}1" in found  # and before its page's


@given(st.lists(st.text(f"{WHEEL}{HEBREW}aP卫12 .,:()«»_\n\u200c\u202e", max_size=12), max_size=4))
def test_isolating_loses_no_character_and_closes_every_isolate_within_its_line(typed):
    text = ": ".join(typed)
    marked = Isolator(typed)(text)
    assert re.sub("[\u2066-\u2069]", "", marked) == text
    for line in marked.splitlines():
        assert line.count("\u2066") + line.count("\u2067") == line.count("\u2069")


def test_a_chinese_label_is_wrapped_at_half_as_many_characters():
    assert wrapped(8 * "卫", 8).splitlines() == 2 * [4 * "卫"]
    assert wrapped(8 * "a", 8) == 8 * "a"


def test_persian_letters_in_a_figure_take_their_joined_forms():
    (page,) = pages(report(labelled(WHEEL, size=10)))
    letters = sorted((each for each in page if each.get_text() in WHEEL), key=lambda e: -e.x0)
    forms = ["TCHEH INITIAL", "REH FINAL", "KHAH ISOLATED"]
    names = [DEJAVU.getBestCmap()[ord(lookup(f"ARABIC LETTER {each} FORM"))] for each in forms]
    widths = [DEJAVU["hmtx"][name][0] / DEJAVU["head"].unitsPerEm for name in names]
    assert [each.width / each.size for each in letters] == pytest.approx(widths, abs=1e-3)


@pytest.mark.parametrize("rotation", [0, 90])
@pytest.mark.parametrize("side", ["left", "center", "right"])
@pytest.mark.parametrize("more", ["", "\nmm"])
def test_a_label_that_typst_sets_stands_where_matplotlib_put_it(side, rotation, more):
    def place(block):
        (page,) = pages(report(block))
        (glyph,) = (each for each in page if each.get_text() == "Q")
        return glyph.bbox

    figure = labelled(f"QHHHH{more}", ha=side, rotation=rotation, weight="bold")
    moved = figure | lifted(figure["svg"], lambda text: "Q" in text)
    assert len(moved["labels"]) == 1
    assert place(moved) == pytest.approx(place(figure), abs=0.05)


def test_a_label_that_matplotlib_writes_in_another_way_is_not_misplaced_in_silence():
    svg = labelled("Q")["svg"].replace('transform="rotate', 'transform="skewX')
    with pytest.raises(RuntimeError, match="matplotlib now writes"):
        lifted(svg, bool)


def test_what_no_font_has_is_named_with_its_remedy_in_the_log_and_the_report(caplog):
    pdf = report(labelled(PRIVATE, [PRIVATE]))
    (warning,) = caplog.messages
    assert "U+10FFF0" in warning and "CTRLDESIGN_FONTS" in warning
    assert any("U10FFF0" in each for each in lines(pdf))


@pytest.mark.parametrize(
    ("text", "font"), [("卫", "Noto Sans CJK"), ("ท", "Noto Sans Thai"), ("🛰", "Color Emoji")]
)
def test_without_system_fonts_the_warning_names_one_to_install(text, font, monkeypatch, caplog):
    real = typst.Fonts
    monkeypatch.setattr(typst, "Fonts", lambda _, *others: real(False, *others))
    report(blocks.paragraph(text))
    (warning,) = caplog.messages
    assert text in warning and font in warning


def test_a_font_in_the_users_folder_draws_text_and_figures(tmp_path, monkeypatch, caplog):
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((0, 700))
    pen.lineTo((700, 0))
    pen.closePath()
    triangle, font = pen.glyph(), FontBuilder(1000)
    font.setupGlyphOrder([".notdef", "own"])
    font.setupCharacterMap({ord(PRIVATE): "own"})
    font.setupGlyf({".notdef": triangle, "own": triangle})
    font.setupHorizontalMetrics({".notdef": (500, 0), "own": (1000, 0)})
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": "Own", "styleName": "Regular", "psName": "Own"})
    font.setupOS2()
    font.setupPost()
    font.save(tmp_path / "own.ttf")
    monkeypatch.setenv("CTRLDESIGN_FONTS", str(tmp_path))
    (page,) = pages(report(blocks.paragraph(PRIVATE), labelled(f"{PRIVATE} {WHEEL}", [PRIVATE])))
    assert [each.get_text() for each in page if each.fontname.endswith("+Own")] == [PRIVATE] * 2
    assert caplog.messages == []


def test_a_plot_in_python_warns_of_what_no_font_has(caplog):
    plant = ctrldesign.Linear(A=[[-1]], B=[1])
    problem = ctrldesign.Problem(
        plant, {f"c{PRIVATE}": ctrldesign.Lqr(sample_time=0.5)}, {"s": {"duration": 1}}
    )
    problem.run().runs[0].plot()
    assert any("U+10FFF0" in each for each in caplog.messages)


SPEC = f"""\
title = "卫星"
plant = {{ kind = "linear", A = [[-1.0]], B = [[1.0]], states = ["角度"], inputs = ["{BIG}"] }}
controllers."{WHEEL} 2" = {{ method = "lqr", sample_time = 0.5 }}
controllers."控制 {HEBREW}" = {{ method = "lqr", sample_time = 0.25 }}
scenarios."{TURN}" = {{ duration = 9, initial.state = {{ "角度" = 1 }} }}
requirements = [{{ metric = "final_error", max = 1, reason = "{TURN} 30 {BIG}" }}]
sweep."controllers.{WHEEL} 2.sample_time" = [0.25, 0.5]
"""


@pytest.mark.slow
@needs_chinese
@pytest.mark.parametrize("verb", ["run", "sweep"])
def test_a_report_with_chinese_and_persian_names_has_every_glyph_in_order(verb, tmp_path, caplog):
    (spec := tmp_path / "spec.toml").write_text(SPEC, "utf-8")
    result = CliRunner().invoke(app, [verb, str(spec), "--out", str(tmp_path), "--jobs", "1"])
    assert (result.exit_code, caplog.messages) == (0, [])
    pdf = (tmp_path / "report.pdf").read_bytes()
    chinese = [each for page in pages(pdf) for each in page if each.get_text() in set("卫星控制")]
    assert {each.get_text() for each in chinese} == set("卫星控制")
    assert all("WenQuanYi" in each.fontname or "CJK" in each.fontname for each in chinese)
    text = "\n".join(lines(pdf))
    assert text.count(drawn(WHEEL)) == text.count(drawn("2", WHEEL)) > 3
    assert WHEEL not in text
    assert drawn(BIG, "30", TURN) in text
