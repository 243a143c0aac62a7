import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cosim.report.thinning import join_spans, means, outline, rates, thin


def signal(seed, rows, columns=3):
    """Bursts of rows with long pauses between them."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.choice([1, 2, 3, 900], rows, p=[0.5, 0.3, 0.19, 0.01]))
    return times - times[0], rng.standard_normal((rows, columns))


def in_blocks(times, values, size):
    return [(times[k : k + size], values[k : k + size]) for k in range(0, len(times), size)]


@given(st.integers(0, 99), st.integers(200, 3000), st.integers(7, 4000), st.integers(5, 60))
def test_every_interval_keeps_its_extremes_however_the_rows_are_split(seed, rows, size, intervals):
    times, values = signal(seed, rows)
    span = int(times[-1]) + 1
    kept_times, kept = thin(in_blocks(times, values, size), span, intervals)
    width = -(-span // intervals)
    assert len(kept_times) <= 3 * intervals
    assert (np.diff(kept_times) > 0).all()
    for interval in np.unique(times // width):
        before, after = values[times // width == interval], kept[kept_times // width == interval]
        assert (after.min(axis=0) == before.min(axis=0)).all()
        assert (after.max(axis=0) == before.max(axis=0)).all()
    for row in [*np.flatnonzero(np.diff(times) > width), rows - 1]:
        assert (kept[np.searchsorted(kept_times, times[row], "right") - 1] == values[row]).all(), "holds in a pause"


def test_a_short_signal_stays_as_it_is():
    times, values = signal(1, 100)
    kept_times, kept = thin(in_blocks(times, values, 30), int(times[-1]) + 1, 50)
    assert (kept_times == times).all()
    assert (kept == values).all()


def test_a_gap_stays_a_gap_and_hides_no_peak():
    values = np.ones((1000, 1))
    values[300:700], values[750], values[751] = np.nan, np.nan, 9.0
    times, kept = thin([(np.arange(1000), values)], 1000, 10)
    assert np.isnan(kept[(times >= 300) & (times < 700)]).all()
    assert np.nanmax(kept) == 9.0


@given(st.integers(0, 99), st.integers(1, 300), st.integers(1, 100))
def test_means_equal_those_of_the_signal_written_out(seed, rows, size):
    times, values = signal(seed, rows, 1)
    edges = np.unique(np.linspace(0, times[-1] + 50, 17).astype(np.int64))
    written_out = np.repeat(values[:, 0], np.diff(times, append=edges[-1]))
    expected = [part.mean() for part in np.split(written_out, edges[1:-1])]
    assert means(in_blocks(times, values, size), edges) == pytest.approx(expected)


@given(st.integers(2, 200), st.integers(1, 50), st.integers(1, 30))
def test_rates_add_up_to_the_total(rows, size, stride):
    times, totals = np.arange(rows) * 10**9, np.arange(rows)[:, None] ** 2.0
    starts, per_second = rates(in_blocks(times, totals, size), stride)
    assert (starts == times[:-1:stride]).all()
    assert per_second[:, 0] @ np.diff(starts, append=times[-1]) / 1e9 == pytest.approx(totals[-1, 0])


def test_an_outline_of_many_points_has_the_outliers():
    x, y = np.random.default_rng(0).random((2, 5000))
    y[[17, 4000, 9]] = 5, -5, np.nan
    kept = outline(x, y, 100)
    assert len(kept) <= 100
    assert {17, 4000} <= set(kept)


@pytest.mark.parametrize(
    ("most", "expected"), [(3, [("a", 0, 20), ("a", 90, 95), ("b", 1, 9)]), (1, [("a", 0, 95), ("b", 1, 9)])]
)
def test_the_closest_spans_of_a_row_are_joined_first(most, expected):
    rows, begin, end = np.array(list("abaab")), np.array([90, 1, 0, 12, 5]), np.array([95, 2, 10, 20, 9])
    firsts, ends = join_spans(rows, begin, end, most)
    assert list(zip(rows[firsts], begin[firsts], ends, strict=True)) == expected
