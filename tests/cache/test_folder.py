import errno
import io
import os
from dataclasses import dataclass

import numpy as np
import pytest
from typer.testing import CliRunner

from ctrldesign.cache import folder
from ctrldesign.cache.encoding import Encoded, decoded
from ctrldesign.cache.keys import digest
from ctrldesign.cache.reuse import recording, reused
from ctrldesign.cli import app
from ctrldesign.evidence import Check
from ctrldesign.synthesis.realisation import System


def name(number):
    return f"{number:032x}.entry"


def write(number, content=b"content"):
    folder.write("results", name(number), [content], len(content))


def read(number):
    return folder.read("results", name(number))


def test_an_entry_with_any_byte_changed_or_cut_off_is_not_read(place):
    write(1)
    path = place / "results" / name(1)
    whole = path.read_bytes()
    assert read(1) == b"content"
    for index in range(len(whole)):
        for damaged in (
            whole[:index],
            whole[:index] + bytes([whole[index] ^ 1]) + whole[index + 1 :],
        ):
            path.write_bytes(damaged)
            assert read(1) is None


def test_an_entry_under_anothers_name_is_not_read(place):
    write(1)
    (place / "results" / name(1)).rename(place / "results" / name(2))
    assert read(2) is None


def test_the_size_is_bounded_and_what_was_used_last_stays(place, monkeypatch):
    monkeypatch.setenv("CTRLDESIGN_CACHE_MB", "0.2")
    for number in range(100):
        write(number, bytes(10_000))
        os.utime(place / "results" / name(number), (number, number))
        assert read(0)
        assert folder.usage().size <= 200_000
    assert (read(1), bool(read(99))) == (None, True)


def test_a_full_disk_leaves_no_part_of_an_entry(place):
    def chunks():
        yield b"half"
        raise OSError(errno.ENOSPC, "No space left on device")

    folder.write("results", name(1), chunks(), 8)
    assert list((place / "results").iterdir()) == []


def test_the_command_clears_the_cache_and_leaves_the_users_files(place):
    write(1)
    (mine := place / "results" / "results.json").write_text("mine")
    assert "Files: 1" in CliRunner().invoke(app, ["cache"]).stdout
    assert "Files: 0" in CliRunner().invoke(app, ["cache", "--clear"]).stdout
    assert (read(1), mine.read_text()) == (None, "mine")


def test_a_size_that_is_no_number_is_named_and_the_default_serves(monkeypatch, caplog):
    monkeypatch.setenv("CTRLDESIGN_CACHE_MB", "2 GB")
    assert folder.most_bytes() == 2e9
    assert 'CTRLDESIGN_CACHE_MB is "2 GB"' in caplog.text


def test_a_value_comes_back_to_the_last_bit_with_its_types():
    matrix = np.random.default_rng(0).normal(size=(3, 4))
    value = {
        ("a", 1): [Check("x", np.float64(0.1) + 0.2, passed=np.True_), None, -0.0, 1 + 2j],
        "system": System(matrix, matrix.T, 1j * matrix, np.zeros((0, 2), int)),
        "others": (frozenset({"b"}), float("inf"), np.array(3.0), range(2)),
    }
    found = decoded(io.BytesIO(b"".join(Encoded(value))))
    assert repr(found) == repr(value)
    assert all(map(np.array_equal, found["system"], value["system"]))
    assert found["system"].b.flags.f_contiguous


def test_an_entry_cannot_name_a_class_of_another_package():
    with pytest.raises(TypeError, match="no class of this package"):
        decoded(io.BytesIO(b'[[], ["object", "subprocess", "Popen", ["dict"]]]\n'))


def test_a_key_tells_the_last_bit_the_shape_and_the_order():
    ones = np.ones(4)
    parts = [ones, np.nextafter(ones, 2), ones.reshape(2, 2), {"a": 1, "b": 2}, {"b": 2, "a": 1}]
    assert len(set(map(digest, parts))) == len(parts)


def test_what_has_no_key_or_no_encoding_is_made_each_time():
    @dataclass
    class Foreign:
        count: int

    made = []
    with recording(results=True):
        for _ in range(2):
            reused("thing", lambda: print, lambda: made.append("no key"))
            reused("thing", lambda: 1, lambda: made.append("no encoding") or Foreign(1))
    assert len(made) == 4
