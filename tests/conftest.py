import os
from pathlib import Path

# The matrices are small, and test processes run side by side.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    """Third-party recordings, which are not part of the repository."""
    if "CHANEST_TEST_DATA" not in os.environ:
        pytest.skip("CHANEST_TEST_DATA is not set")
    return Path(os.environ["CHANEST_TEST_DATA"])


@pytest.fixture(autouse=True)
def _empty_registries(monkeypatch):
    """What one test registers, the next must not see."""
    monkeypatch.setattr("chanest.trackers.registry._registered", {})
    monkeypatch.setattr("chanest.feedback.registry._registered", {})
    monkeypatch.setattr("chanest.receivers.ofdm.registry._registered", {})
