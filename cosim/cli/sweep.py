"""`cosim sweep`: a scenario over a grid of values and seeds."""

from __future__ import annotations

import math
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError, RunError
from ..figures import figure
from .running import Scenario, Settings, settings_of

if TYPE_CHECKING:
    from ..sweeps.study import Study

_COLUMNS = 4
_SHOWN_VARIANTS = 16


def parse_axes(texts: list[str]) -> dict[str, list[Any]]:
    """Read the `--vary` arguments. Commas inside quotes, lists and tables do not separate values."""
    from ..document import parse_value

    axes: dict[str, list[Any]] = {}
    for text in texts:
        key, equals, listed = (part.strip() for part in text.partition("="))
        values, depth = [""], 0
        for piece in re.findall(r"\"[^\"]*\"|'[^']*'|.", listed):
            depth += (piece in ("[", "{")) - (piece in ("]", "}"))
            if piece == "," and depth == 0:
                values.append("")
            else:
                values[-1] += piece
        if not (key and equals and all(map(str.strip, values))) or depth:
            raise InputError(f"--vary {text}: write KEY=A,B, as in --vary pv.count=10,20")
        if key in axes:
            raise InputError(f"--vary {key} is given twice; list all of its values in one")
        axes[key] = [parse_value(value) for value in values]
    return axes


def sweep(
    scenario: Scenario,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where the results go.")],
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B", help="Values to try; several make a grid.")
    ] = None,
    seeds: Annotated[int, typer.Option(metavar="N", help="Run each variant on N seeds, from the scenario's up.")] = 1,
    set_: Settings = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler.")] = None,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Local processes; by default one a core.")] = None,
    recordings: Annotated[bool, typer.Option("--recordings", help="Keep each run's recording too.")] = False,
) -> None:
    """Run a scenario for each combination of values and seeds, in parallel. Repeat it to do what is missing."""
    from ..sweeps.study import Study
    from .console import say, show

    study = Study(scenario, output, parse_axes(vary or []), seeds, settings_of(set_), recordings)
    before = len(study.runs) - len(study.missing)
    try:
        with _progress(len(study.missing)) as advance:
            study.run(scheduler, workers, advance)
    except KeyboardInterrupt:
        say("notice", f"{output} holds the finished runs; repeat the command to do the rest", "yellow")
        raise
    _show_means(study)
    failed, total = int((study.summary["status"] != "complete").sum()), len(study.runs)
    done = f"{total - failed:,} of {total:,} runs are complete" + (f" ({before:,} from before)" if before else "")
    show(f"{done}. See summary.csv, means.csv and plot.html in {output}.")
    if failed:
        raise RunError(f"{failed:,} of {total:,} runs failed; the column 'error' of summary.csv says why")


@contextmanager
def _progress(total: int) -> Iterator[Callable[[], None]]:
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    from .console import _console

    console = _console(True)
    columns = (BarColumn(), MofNCompleteColumn(), "runs", TimeRemainingColumn(), "left")
    bar = Progress(*columns, console=console, transient=True, refresh_per_second=2)
    task, shown = bar.add_task("", total=total), time.monotonic()

    def advance() -> None:
        nonlocal shown
        bar.advance(task)
        if not console.is_terminal and time.monotonic() - shown > 10:
            shown = time.monotonic()
            console.print(f"{bar.tasks[0].completed:,.0f} of {total:,} runs")

    if console.is_terminal:
        with bar:
            yield advance
    else:
        yield advance


def _show_means(study: Study) -> None:
    """Print the figures that differ between runs, with a column for each variant."""
    from ..sweeps.tables import telling_figures
    from .console import show, table

    figures = telling_figures(study.means)
    if not figures or len(study.variants) > _SHOWN_VARIANTS:
        return
    names = ["\n".join(f"{key}={value}" for key, value in variant.shown.items()) for variant in study.variants]
    cells = {}
    for name in figures:
        own = study.means[study.means["figure"] == name]
        cells[name] = [
            "-" if math.isnan(mean) else figure(mean) + (f" \u00b1 {figure(float(f'{half:.2g}'))}" if half > 0 else "")
            for mean, half in zip(own["mean"], own["ci95"], strict=True)
        ]
    for first in range(0, len(names), _COLUMNS):
        rows = table("mean \u00b1 95% interval" if len(study.seeds) > 1 else "figure", *names[first : first + _COLUMNS])
        for column in rows.columns[1:]:
            column.justify = "right"
        for name, row in cells.items():
            rows.add_row(name, *row[first : first + _COLUMNS])
        show(rows)
        show("")
