"""Sweeps: one scenario over a grid of values and seeds, on Dask."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

    from ..document import ScenarioSource


def sweep(
    scenario: ScenarioSource,
    output: str | os.PathLike[str],
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    seeds: int = 1,
    set: Mapping[str, Any] | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    recordings: bool = False,
) -> pd.DataFrame:
    """Run a scenario for each combination of values and seeds, and return the rows of `summary.csv`.

    A run that fails has the `status` "failed", and the rest go on. Runs that `output` already holds are not repeated.

    Args:
        scenario: A path, the name of a bundled scenario, or a dict.
        output: The folder for `summary.csv`, `means.csv` and `plot.html`.
        vary: The values to try for each key of `--set`. The key "seed" lists the seeds themselves.
        seeds: How many seeds each variant runs on, counting up from the scenario's.
        set: Overrides for all runs.
        scheduler: The address of a Dask scheduler. Without one, a cluster is started here, on loopback.
        workers: The processes of that local cluster; by default one for each core.
        recordings: Whether to keep each run's recording, in `output/recordings`.
    """
    from .study import Study

    study = Study(scenario, output, vary or {}, seeds, set or {}, recordings)
    study.run(scheduler, workers, lambda: None)
    return study.summary
