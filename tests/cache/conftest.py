import pytest


@pytest.fixture(autouse=True)
def place(tmp_path, monkeypatch):
    """Each test has a cache and a working folder of its own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CTRLDESIGN_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"
