import numpy as np
import pytest


@pytest.fixture
def gaussian():
    """Seeded complex normal arrays of unit power."""
    rng = np.random.default_rng(7)
    return lambda *shape: (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)
