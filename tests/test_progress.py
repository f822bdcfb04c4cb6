import time

import ctrldesign
from ctrldesign import progress, progress_bar


def test_off_a_terminal_long_work_says_what_it_is_doing(monkeypatch, capsys):
    monkeypatch.setattr(progress_bar, "_SECONDS_A_LINE", 0.01)
    said = ""
    with progress_bar.progress_bar() as report, progress.activity("proving the margin"):
        progress.step()
        report("Analysing", 1, 3)
        while "\n" not in said:
            time.sleep(0.01)
            said += capsys.readouterr().err
    assert said.startswith("Analysing 1/3 after")
    assert "proving the margin: 1" in said


def test_designing_compiling_flying_and_proving_each_say_so(monkeypatch, tmp_path, quick_compiler):
    monkeypatch.setenv("CTRLDESIGN_CACHE", str(tmp_path))
    begun, activity = set(), progress.Activity
    monkeypatch.setattr(
        progress, "Activity", lambda *given: begun.add(given[0]) or activity(*given)
    )
    plant = {"kind": "linear", "A": [[-1]], "B": [1], "uncertainty": {"gain": 0.1}}
    law = {"method": "lqr", "sample_time": 0.1}
    ctrldesign.Problem(plant, {"it": law}, {"s": {"duration": 1}}).run()
    assert begun >= {"trying designs", "compiling", "sample", "proving the margin"}
