"""The operations that kernels share, and the rule that keeps compiled results the same in every process."""

import math
from fractions import Fraction

import numpy as np
import pytest

from cosim.components.kernels import add_product, dot


@pytest.mark.parametrize("size", [0, 1, 15, 16, 17, 96, 1001])
def test_dot_agrees_with_exact_arithmetic_wherever_the_arrays_lie(size):
    a, b = np.random.default_rng(size).normal(size=(2, size))
    exact = float(sum(Fraction(x) * Fraction(y) for x, y in zip(a, b, strict=True)))
    assert abs(dot(a, b) - exact) <= 1e-15 * math.fsum(abs(a * b))
    shifted = np.concatenate([[np.nan], b, [np.nan] * 20])[1:]
    assert dot(a, shifted) == dot(a, b)


def test_add_product():
    assert add_product(1 + 2j, 3 - 5j, -7 + 11j) == 35 + 70j


def test_no_kernel_asks_for_fastmath(checkout):
    sources = [path for folder in ("cosim", "components") for path in (checkout / folder).rglob("*.py")]
    assert [path.name for path in sources if "fastmath" in path.read_text(encoding="utf-8")] == ["kernels.py"]
