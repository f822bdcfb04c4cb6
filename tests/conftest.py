import os
import shlex

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def _shared_by_workers(tmp_path_factory):
    own = tmp_path_factory.getbasetemp()
    return own.parent if "PYTEST_XDIST_WORKER" in os.environ else own


@pytest.fixture(scope="session", autouse=True)
def _interpreted(tmp_path_factory):
    """Compiling costs more than a short test gains by it, and must not touch the user's cache."""
    os.environ["CTRLDESIGN_CC"] = "none"
    os.environ["CTRLDESIGN_CACHE"] = str(_shared_by_workers(tmp_path_factory) / "cache")


@pytest.fixture
def compiler(monkeypatch):
    """Lets the test compile, as the product does by default."""
    monkeypatch.delenv("CTRLDESIGN_CC")


@pytest.fixture
def quick_compiler(monkeypatch):
    """Compiles without optimising: five times sooner, and fast enough for a flight or two."""
    command = ["sh", "-c", 'exec cc "$@" -O0', "cc"]  # the last -O is the one that counts
    monkeypatch.setenv("CTRLDESIGN_CC", shlex.join(command))
