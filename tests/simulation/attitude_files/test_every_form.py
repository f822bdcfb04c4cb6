"""One random history, written in every form that is read, gives one target."""

import datetime as dt
import itertools
import re

import numpy as np
import pytest

from tests.support import attitude_files as files
from tests.support.attitude_files import KINDS, SEQUENCES, START, Followed, Form, random_history

DURATION = 60
TIMES = np.arange(0, DURATION + 0.1, 0.5)
BETWEEN = np.linspace(0.03, DURATION - 0.03, 97)
SEED = 504


def require_the_same_target(folder, text, history, about="", may_warn=False):
    followed = Followed(folder, text, DURATION)
    attitude, rate = followed.errors(history, BETWEEN)
    assert attitude < 1e-6, about
    assert rate < 1e-5, about
    assert may_warn or not followed.warnings, about


def forms(version, kind):
    ways = ["A2B", "B2A"] if version == 1 else ["A2B"]
    meanings = [False, True] if kind.endswith("RATE") else [False]
    frames = "AB" if kind.endswith(("RATE", "ANGVEL")) else "B"
    places = ["FIRST", "LAST"] if version == 1 and "QUATERNION" in kind else ["LAST"]
    for way, body, euler_rates, frame, scalar in itertools.product(
        ways, "AB", meanings, frames, places
    ):
        yield Form(kind, version, body, way, "ZYX", scalar, frame, euler_rates)


def in_segments(random):
    """Each with its own spacing, and rows beyond its useable times."""
    cuts = np.sort(random.choice(np.arange(5, DURATION, 5), random.integers(3), replace=False))
    for start, stop in itertools.pairwise([0, *cuts, DURATION]):
        step = random.choice([0.125, 0.25, 0.5])
        times = np.arange(start - 1.125, stop + 2, step)
        yield times, {"USEABLE_START_TIME": files.iso(start), "USEABLE_STOP_TIME": files.iso(stop)}


@pytest.mark.parametrize("notation", ["kvn", "xml"])
@pytest.mark.parametrize(("version", "kind"), [(n, kind) for n in KINDS for kind in KINDS[n]])
def test_every_type_direction_and_frame_of_an_aem(tmp_path, notation, version, kind):
    history, random = random_history(SEED), np.random.default_rng(list(kind.encode()))
    message, segment = getattr(files, notation), getattr(files, f"{notation}_segment")
    for form in forms(version, kind):
        form.sequence = random.choice(SEQUENCES)
        segments = [segment(history, times, form, **keys) for times, keys in in_segments(random)]
        text = message(*segments, version=version)
        has_other_readings = kind.endswith("RATE") or "NUTATION" in kind
        require_the_same_target(tmp_path, text, history, form, may_warn=has_other_readings)


@pytest.mark.parametrize("sequence", SEQUENCES)
def test_every_euler_sequence(tmp_path, sequence):
    history = random_history(SEED + SEQUENCES.index(sequence))
    for version, kind in [(1, "EULER_ANGLE"), (2, "EULER_ANGLE/DERIVATIVE")]:
        form = Form(kind, version, sequence=sequence)
        for message, segment in [(files.kvn, files.kvn_segment), (files.xml, files.xml_segment)]:
            text = message(segment(history, TIMES, form), version=version)
            require_the_same_target(tmp_path, text, history, form)
    kinds = ["EulerAngles", "EulerAnglesAndRates"]
    kinds += ["YPRAngles", "YPRAnglesAndRates"] if len(set(sequence)) == 3 else []
    for kind in kinds:
        rows = files.stk_rows(history, TIMES, kind, sequence)
        text = files.stk(rows, kind, Sequence=files.digits(sequence))
        require_the_same_target(tmp_path, text, history, kind)


@pytest.mark.parametrize(
    "kind", ["Quaternions", "QuatScalarFirst", "QuatAngVels", "DCM", "DCMAngVels"]
)
def test_every_other_format_and_unit_of_time_of_stk(tmp_path, kind):
    history = random_history(SEED)
    rows = files.stk_rows(history, TIMES, kind)
    stamps = {
        "EpSec": lambda time: f"{3600 + time:.14e}",
        "EpMin": lambda time: f"{time / 60:.14f}",
        "EpHr": lambda time: f"{time / 3600:.16f}",
        "UTCG": spelt("%d %b %Y %H:%M:%S.%f"),
        "ISO-YMD": files.iso,
    }
    for name, stamp in stamps.items():
        text = files.stk(rows, kind, stamp, TimeFormat=name, InterpolationOrder=5)
        require_the_same_target(tmp_path, text, history, name)


@pytest.mark.parametrize(
    ("heading", "second"),
    [
        *[("TIME [S]", 1), ("Time (Seconds)", 1), ("T [SEC]", 1), ("Time (EpSec)", 1)],
        *[("TIME [MS]", 1e3), ("time_ms", 1e3), ("Time in min", 1 / 60), ("TIME (H)", 1 / 3600)],
    ],
)
@pytest.mark.parametrize(
    "rates",
    [None, ("w{} [DEG/S]", 180 / np.pi), ("rate_{}", 1), ("omega_{}", 180 / np.pi)],
    ids=["no rates", "deg/s", "rad/s unsaid", "deg/s unsaid"],
)
def test_every_unit_of_a_typed_table(tmp_path, heading, second, rates):
    history = random_history(SEED)
    text = files.csv(history, TIMES, heading, lambda time: f"{time * second:.15g}", rates)
    require_the_same_target(tmp_path, text, history)


def spelt(pattern, hours=0):
    return lambda time: (START + dt.timedelta(seconds=float(time), hours=hours)).strftime(pattern)


DATES = {
    "ISO with Z": spelt("%Y-%m-%dT%H:%M:%S.%fZ"),
    "a space": spelt("%Y-%m-%d %H:%M:%S.%f"),
    "a zone": spelt("%Y-%m-%dT%H:%M:%S.%f-03:00", -3),
    "day of the year": spelt("%Y-%jT%H:%M:%S.%f"),
    "with colons": spelt("%Y:%j:%H:%M:%S.%f"),
    "no marks": spelt("%Y%m%dT%H%M%S.%f"),
    "STK": lambda time: spelt("%d %b %Y %H:%M:%S.%f")(time).lstrip("0"),
    "MATLAB": spelt("%d-%b-%Y %H:%M:%S.%f"),
    "SPICE": spelt("%Y %b %d %H:%M:%S.%f"),
    "slashes": spelt("%Y/%m/%d %H:%M:%S.%f"),
    "dots": spelt("%d.%m.%Y %H:%M:%S.%f"),
    "in words": spelt("%B %d %Y %I:%M:%S.%f %p"),
}
RETYPINGS = {
    "as it is": lambda text: text,
    "CR LF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "CR CR LF": lambda text: text.replace("\n", "\r\r\n"),
    "no last line end": str.rstrip,
    "upper case": lambda text: text.upper().replace("<?XML VERSION", "<?xml version"),
    "lower case": str.lower,
    "indented": lambda text: text.replace("\n", "  \n\n   "),
    "wide": lambda text: re.sub(r"(?<=\d) (?=[-\d][\d.]*\.\d{5})|(?<==) ", "    ", text),
    "tabs": lambda text: re.sub(r" (?=-?0\.|=)", "\t", text),
    "UTF-16": lambda text: text.encode("utf-16"),
    "a byte order mark": lambda text: text.encode("utf-8-sig"),
}


def redated(text, stamp):
    def seconds(found):
        return (dt.datetime.fromisoformat(found[0]) - START).total_seconds()

    return re.sub(r"\d{4}-\d\d-\d\dT[\d:.]{12}", lambda found: stamp(seconds(found)), text)


def dated_files(history):
    form = Form("QUATERNION/ANGVEL")
    halves = TIMES[TIMES <= 30], TIMES[TIMES >= 30]
    rows = files.stk_rows(history, TIMES)
    return {
        "kvn": files.kvn(*(files.kvn_segment(history, each, form) for each in halves)),
        "xml": files.xml(*(files.xml_segment(history, each, form) for each in halves)).replace(
            ' encoding="UTF-8"', ""
        ),
        "stk": files.stk(rows, stamp=files.iso, TimeFormat="UTCG"),
        **{
            f"csv with {between!r}": files.csv(history, TIMES, "UTC", files.iso, between=between)
            for between in ",;\t "
        },
    }


@pytest.mark.parametrize("spelling", DATES)
def test_every_spelling_of_a_date(tmp_path, spelling):
    history = random_history(SEED)
    for name, text in dated_files(history).items():
        require_the_same_target(tmp_path, redated(text, DATES[spelling]), history, name)


@pytest.mark.parametrize("retyping", RETYPINGS)
def test_other_line_ends_letter_case_and_spacing(tmp_path, retyping):
    history = random_history(SEED)
    for name, text in dated_files(history).items():
        require_the_same_target(tmp_path, RETYPINGS[retyping](text), history, name)


@pytest.mark.parametrize("version", [1, 2])
def test_another_library_reads_what_these_tests_write(version):
    """So the writer's elements are the standard's, and not merely those that the reader wants."""
    from ccsds_ndm.ndm_xml_io import NdmXmlIo

    for kind in KINDS[version]:
        segment = files.xml_segment(random_history(SEED), TIMES[:3], Form(kind, version))
        read = NdmXmlIo().from_string(files.xml(segment, version=version)).body.segment[0]
        assert read.metadata.attitude_type.value == kind
        assert len(read.data.attitude_state) == 3
