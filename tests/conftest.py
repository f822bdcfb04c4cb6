import os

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


@pytest.fixture(scope="session", autouse=True)
def _interpreted(tmp_path_factory):
    """Compiling costs more than a short test gains by it, and must not touch the user's cache."""
    os.environ["CTRLDESIGN_CC"] = "none"
    os.environ["CTRLDESIGN_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def compiler(monkeypatch):
    """Lets the test compile, as the product does by default."""
    monkeypatch.delenv("CTRLDESIGN_CC")
