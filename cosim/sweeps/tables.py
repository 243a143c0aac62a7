"""The tables of a sweep: a row per run, and means with confidence intervals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import stdtrit

_Floats = NDArray[np.float64]
_Cells = Mapping[str, Any]


def summary_table(rows: Sequence[tuple[_Cells, _Cells, _Cells]]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Join each run's leading cells, figures and trailing cells. Returns the table, and its figures alone."""
    first, figures, last = (pd.DataFrame(list(part), index=range(len(rows))) for part in zip(*rows, strict=True))
    figures = figures[sorted(figures.columns, key=lambda name: name.partition(".")[0])]
    # A figure may have the name of a varied parameter, as a feeder's v_min_pu does.
    figures = figures.rename(columns={name: f"{name} (result)" for name in first.columns})
    return pd.concat([first, figures, last], axis=1), figures


def mean_and_interval(values: _Floats) -> tuple[NDArray[np.int64], _Floats, _Floats]:
    """For each row, return the count n of its numbers, their mean, and the half-width of the mean's 95% interval.

    The half-width is t * s / sqrt(n), with the sample deviation s and Student's 97.5% quantile t at n - 1 degrees of
    freedom. NaN stands for a missing value, and for what too few values leave undefined.
    """
    known = ~np.isnan(values)
    count = known.sum(axis=1)
    # Measured from one of the values, so that equal values have exactly that mean and no spread.
    origin = np.take_along_axis(values, known.argmax(axis=1)[:, None], axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        shift = np.nansum(values - origin, axis=1) / count
        variance = np.nansum((values - origin - shift[:, None]) ** 2, axis=1) / (count - 1)
        half = np.where(count > 1, stdtrit(np.maximum(count - 1, 1), 0.975) * np.sqrt(variance / count), np.nan)
    return count, origin[:, 0] + shift, half


def means_table(variants: Sequence[_Cells], figures: pd.DataFrame) -> pd.DataFrame:
    """Give each numeric figure's mean for each variant, and its difference from the first variant, seed by seed.

    `figures` has a row per run, by variant and then by seed.
    """
    keys, parts = pd.DataFrame(list(variants), index=range(len(variants))), []
    for name, column in figures.convert_dtypes().select_dtypes(["number", "boolean"]).items():
        values = column.to_numpy(float, na_value=np.nan).reshape(len(variants), -1)
        count, mean, half = mean_and_interval(values)
        _, difference, paired = mean_and_interval(values - values[0])
        parts.append(keys.assign(figure=name, runs=count, mean=mean, ci95=half, difference=difference))
        parts[-1]["difference_ci95"] = paired
    columns = [*keys.columns, "figure", "runs", "mean", "ci95", "difference", "difference_ci95"]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=columns)


def telling_figures(means: pd.DataFrame) -> list[str]:
    """Return the figures that differ between runs, or all of them if none does."""
    groups = list(means.groupby("figure", sort=False))
    differing = [name for name, own in groups if own["mean"].nunique() > 1 or (own["ci95"] > 0).any()]
    return differing or [name for name, _ in groups]
