import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


def _folder(path, what):
    if not path.is_dir():
        pytest.skip(f"{what} not found at {path}")
    return path


@pytest.fixture(scope="session")
def public_data():
    """Public feeders, charging records and series, which cannot be redistributed with the project."""
    return _folder(Path(os.environ.get("COSIM_TEST_DATA", SHARED / "data")), "public test data (COSIM_TEST_DATA)")


@pytest.fixture(scope="session")
def contract():
    """The scenarios that every release must run unchanged."""
    return _folder(SHARED / "contract", "the contract scenarios")
