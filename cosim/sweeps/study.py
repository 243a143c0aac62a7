"""A sweep and its folder: what is done already, doing the rest, and writing the results."""

import json
import logging
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..document import ScenarioSource, read_document
from ..errors import InputError, RunError
from ..storage.export import replacing
from .plan import Variant, choose_seeds, engine_version, plan_variants, read_axes
from .shipping import freeze
from .worker import Outcome, Shipment

LEDGER = "runs.jsonl"
_RESULTS = ("summary.csv", "means.csv", "plot.html")
_REPORTED = 10
logger = logging.getLogger("cosim")


class Run(NamedTuple):
    """One variant on one seed."""

    variant: Variant
    seed: int

    @property
    def key(self) -> str:
        """Names it by all that decides its result: the scenario as varied, its files, its code and the seed."""
        return f"{self.variant.digest}-{self.seed}"

    @property
    def recording(self) -> str:
        """Where its recording goes in the folder."""
        return f"recordings/{self.key}.h5"

    def __str__(self) -> str:
        return f"{self.variant}, seed {self.seed}".removeprefix(", ")


class Study:
    """A planned sweep. The arguments are those of `sweep`.

    Attributes:
        runs: All of its runs, by variant and then by seed.
        missing: Those that the folder did not hold complete.
        summary: After `run`, a DataFrame with a row per run.
        means: After `run`, a DataFrame with a row per variant and figure.
    """

    def __init__(
        self,
        scenario: ScenarioSource,
        output: str | os.PathLike[str],
        vary: Mapping[str, Iterable[Any]],
        seeds: int,
        settings: Mapping[str, Any],
        recordings: bool,
    ) -> None:
        self._folder, self._recordings = Path(output), recordings
        self._base = base = read_document(scenario)
        base.override(settings)
        for notice in base.notices:
            logger.warning("%s", notice)
        axes = read_axes(vary, settings)
        self.seeds = choose_seeds(base, seeds, axes.pop("seed", None))
        self._rows = self._read_ledger()
        self.variants, self._cargo = plan_variants(base, axes, self.seeds)
        self.runs = [Run(variant, seed) for variant in self.variants for seed in self.seeds]
        # Seed by seed, so that a sweep that is cut short still has pairs to compare.
        self.missing = sorted((run for run in self.runs if not self._is_done(run)), key=lambda run: run.seed)
        self._said: set[str] = set()
        self._errors: set[str] = set()

    def _read_ledger(self) -> dict[str, dict[str, Any]]:
        if self._folder.exists() and not self._folder.is_dir():
            raise InputError(f"{self._folder} is a file; name a folder for the results")
        if not (self._folder / LEDGER).exists():
            if taken := [name for name in _RESULTS if (self._folder / name).exists()]:
                raise InputError(f"{self._folder / taken[0]} exists and is not from a sweep; choose another folder")
            return {}
        rows = {}
        with (self._folder / LEDGER).open("rb") as ledger:
            for line in ledger:
                with suppress(ValueError, KeyError, TypeError):  # a line that a crash cut short; its run is redone
                    row = json.loads(line)
                    rows[row["run"]] = {key: row[key] for key in ("status", "error", "wall_s", "figures")}
        return rows

    def _is_done(self, run: Run) -> bool:
        complete = self._rows.get(run.key, {}).get("status") == "complete"
        return complete and (not self._recordings or (self._folder / run.recording).is_file())

    def run(self, scheduler: str | None, workers: int | None, advance: Callable[[], None]) -> None:
        """Do the missing runs, calling `advance` after each, and write the results, even if it is cut short."""
        if workers is not None and (scheduler is not None or workers < 1 or workers % 1):
            raise InputError("--workers is the size of a local cluster: give 1 or more, and no --scheduler")
        if not isinstance(scheduler, str | None):
            raise InputError("scheduler should be an address, such as client.scheduler.address")
        if others := len(self._rows.keys() - {run.key for run in self.runs}):
            logger.warning(
                f"{others:,} earlier runs in {self._folder} had other settings, files or code; "
                f"they stay in {LEDGER}, and are left out of the tables"
            )
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._ledger = (self._folder / LEDGER).open("a+b", buffering=0)
        except OSError as error:
            raise InputError(f"cannot write in {self._folder}: {error.strerror}; choose another folder") from None
        untouched = False
        try:
            with self._ledger:
                if self._ledger.seek(0, os.SEEK_END) and self._ledger.seek(-1, os.SEEK_END):
                    self._ledger.write(b"" if self._ledger.read(1) == b"\n" else b"\n")
                self._run_missing(scheduler, workers, advance)
        except InputError:
            untouched = True  # no cluster was reached, which is no reason to replace earlier tables
            raise
        finally:
            if not untouched:
                self._write_results()

    def _run_missing(self, scheduler: str | None, workers: int | None, advance: Callable[[], None]) -> None:
        for run in self.missing:
            if run.variant.problem is not None:
                self._keep(run, Outcome(error=run.variant.problem))
                advance()
        runs = [run for run in self.missing if run.variant.problem is None]
        if not runs:
            return
        from dask.system import CPU_COUNT

        from .cluster import connect, execute

        base = self._base
        shipment = Shipment(base.origin, base.name, freeze(base.data), self._cargo, self._recordings, engine_version())

        def job(run: Run) -> bytes:
            return freeze(({**run.variant.settings, "seed": run.seed}, run.variant.needs.answers))

        with connect(scheduler, min(workers or CPU_COUNT, len(runs))) as client:
            for run, outcome in execute(client, shipment, runs, job):
                self._keep(run, outcome)
                advance()

    def _keep(self, run: Run, outcome: Outcome) -> None:
        if outcome.recording is not None:
            _replace(self._folder / run.recording, outcome.recording)
        row = {"status": outcome.status, "error": outcome.error, "wall_s": outcome.wall_s, "figures": outcome.figures}
        line = {"run": run.key, "seed": run.seed, "varied": run.variant.shown, **row}
        self._ledger.write(json.dumps(line).encode() + b"\n")
        self._rows[run.key] = row
        for notice in outcome.notices:
            if notice not in self._said and len(self._said) < 10 * _REPORTED:
                self._said.add(notice)
                logger.warning("%s", notice)
        if outcome.error and outcome.error not in self._errors and len(self._errors) < _REPORTED:
            self._errors.add(outcome.error)
            more = "\nFurther failures go only into summary.csv." if len(self._errors) == _REPORTED else ""
            logger.warning("%s", f"the run with {run} failed: {outcome.error}{more}")

    def _write_results(self) -> None:
        from .plot import plot_html
        from .tables import means_table, summary_table

        rows = []
        for run in self.runs:
            row = self._rows.get(run.key, {"status": "missing", "error": "", "wall_s": None, "figures": {}})
            kept = {"recording": run.recording if (self._folder / run.recording).is_file() else ""}
            first = {"seed": run.seed, **run.variant.shown, "status": row["status"]}
            last = {"wall_s": row["wall_s"], **(kept if self._recordings else {}), "error": row["error"]}
            rows.append((first, row["figures"], last))
        shown = [variant.shown for variant in self.variants]
        self.summary, figures = summary_table(rows)
        self.means = means_table(shown, figures)
        page = plot_html(self._base.name, shown, self.means, len(self.seeds))
        texts = (self.summary.to_csv(index=False), self.means.to_csv(index=False), page)
        for name, text in zip(_RESULTS, texts, strict=True):
            _replace(self._folder / name, text.encode())


def _replace(path: Path, content: bytes) -> None:
    try:
        with replacing(path) as partial:
            partial.write_bytes(content)
    except InputError as error:  # on Windows, a table that is open in a spreadsheet cannot be replaced
        fix = "close it in other programs, or make room, and repeat the command: the finished runs are kept"
        raise RunError(f"{str(error).rpartition(';')[0]}; {fix}") from None
