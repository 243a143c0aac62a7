import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cosim.components.charging.allocator import allocate, sort_by
from cosim.components.charging.commands import round_to_minimum


def shared(wanted, limit, priority=0.0, least=0.0):
    wanted = np.array(wanted, float)
    given_kw = np.empty(len(wanted))
    allocate(wanted, 0 * wanted + least, 0 * wanted + priority, float(limit), given_kw)
    return given_kw


def test_ports_are_served_in_order_and_equals_share():
    assert shared([7, 7, 7], 10, [2, 0, 1]) == pytest.approx([0, 7, 3])
    assert shared([1, 7, 7, 0], 10) == pytest.approx([1, 4.5, 4.5, 0])
    assert shared([7, 7, 7], 10, [0, 1, 1]) == pytest.approx([7, 1.5, 1.5])


def test_a_port_gets_its_minimum_or_nothing():
    assert shared([7, 7, 7], 5, least=2.0) == pytest.approx([2.5, 2.5, 0])
    assert shared([7, 7, 1], 8.5, [0, 1, 2], least=2.0) == pytest.approx([7, 0, 1])


@given(st.integers(0, 10**6))
def test_the_limit_is_kept_and_used(seed):
    rng = np.random.default_rng(seed)
    wanted, priority, limit = (
        rng.uniform(0, 11, 30) * (rng.random(30) > 0.3),
        rng.integers(0, 4, 30),
        rng.uniform(0, 150),
    )
    assert shared(wanted, limit, priority).sum() == pytest.approx(min(limit, wanted.sum()))
    given_kw = shared(wanted, limit, priority, least=1.4)
    assert given_kw.sum() <= limit + 1e-9
    assert (given_kw <= wanted).all()
    assert ((given_kw == 0) | (given_kw >= np.minimum(wanted, 1.4))).all()


@given(st.lists(st.integers(-9, 9), max_size=200))
def test_sorting_is_stable(keys):
    keys, order = np.array(keys, float), np.arange(len(keys))[::-1].copy()
    sort_by(keys, order)
    assert order.tolist() == np.argsort(keys, kind="stable").tolist()


def test_rounding_keeps_the_total_and_never_pauses_an_urgent_car():
    floor = np.full(5, 2.0)
    assert round_to_minimum(np.array([1, 1, 1, 1, 5.0]), floor, np.array([4, 1, 2, 3, 9.0]), 0.25).tolist() == [
        0,
        2,
        2,
        0,
        5,
    ]
    assert round_to_minimum(np.full(5, 0.1), floor, np.array([0.1, 0.2, 1, 1, 1]), 0.25).tolist() == [2, 2, 0, 0, 0]
