import unicodedata

from scipy.io import loadmat

from ctrldesign.export.names import c_identifier, file_stems
from tests.support.exported import export

NAMES = ["Müller", "Möller", "Mu\u0308ller", "卫星", "飞轮", "نام", "नियंत्रक", "नयंत्रक", "🚀", "🛰"]


def test_a_file_keeps_its_name_in_any_script_and_no_two_collide_on_any_system():
    stems = file_stems(NAMES)
    assert [stems[0], *stems[3:8]] == [NAMES[0], *NAMES[3:8]]
    assert len({unicodedata.normalize("NFC", each).lower() for each in stems}) == len(NAMES)


def test_names_that_differ_only_outside_ascii_have_different_c_identifiers():
    identifiers = set(map(c_identifier, NAMES))
    assert len(identifiers) == len(NAMES)
    assert all(each.isascii() and each.isidentifier() for each in identifiers)


def test_a_mat_file_keeps_signal_names_in_any_script(tmp_path):
    plant = {"kind": "linear", "A": [[-1, 0], [1, -1]], "B": [1, 0], "states": ["Müller", "卫星"]}
    spec = {"plant": plant, "controllers": {"نام": {"method": "lqr", "sample_time": 0.1}}}
    assert export(tmp_path, spec, "نام", "--mat").exit_code == 0
    read = loadmat(tmp_path / "out" / "نام.plant.mat", simplify_cells=True)
    assert list(read["StateName"]) == plant["states"]


def test_a_name_that_the_locale_cannot_hold_is_transliterated(monkeypatch):
    monkeypatch.setattr("os.fsencode", lambda name: name.encode("ascii"))
    assert file_stems(["Größe", "Grosse", "北京"]) == ["Grosse", "Grosse~2", "BeiJing"]
