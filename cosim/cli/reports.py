"""The commands that show what happened: report and compare."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from ..figures import figure
from .running import Json

RecordingFiles = Annotated[list[Path], typer.Argument(metavar="FILE.h5...", help="Recordings.", show_default=False)]


def report(
    recordings: RecordingFiles,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="OUT.html", help="The page to write; by default beside the recording."),
    ] = None,
    signals: Annotated[
        list[str] | None,
        typer.Option("--signal", metavar="NAME", help="Add a chart, such as pv.p_kw, 'pv.*' or feeder.v_pu:675.1."),
    ] = None,
    start: Annotated[
        str | None, typer.Option(help="Where the charts begin: a local date and time, or a duration since the start.")
    ] = None,
    end: Annotated[str | None, typer.Option(help="Where they end.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Overwrite the output even if it is not a report.")] = False,
) -> None:
    """Write a web page that shows a run, or overlays several. It works offline."""
    from ..report import write_report
    from ..storage.recording import Recording

    opened, first = [Recording(path) for path in recordings], recordings[0]
    output = output or first.with_name(f"{first.stem}{'-compared' if len(opened) > 1 else ''}.html")
    print(write_report(opened, output, signals=signals or (), start=start, end=end, force=force))


def compare(recordings: RecordingFiles, as_json: Json = False) -> None:
    """Print the summaries of runs side by side, with their differences from the first."""
    import json

    from rich.text import Text

    from ..report.comparison import differences, figures
    from ..report.runs import moment, open_runs
    from ..storage.recording import Recording
    from .console import say, show, table

    if len(recordings) < 2:
        raise InputError(f"name two or more recordings to compare; for one, use: cosim info {recordings[0]}")
    runs = open_runs([Recording(path) for path in recordings])
    for run in runs:
        if run.status != "complete":
            end = moment(run.clock.local(run.end_ns))
            extent = f"its figures go only as far as {end}" if run.summary else "it has no summary"
            say("notice", f"{run.recording.path} is not complete ({run.status}), so {extent}", "yellow")
    changed, compared, labels = differences(runs), figures(runs), [run.label for run in runs]
    if as_json:
        summary: dict[str, dict[str, object]] = {}
        for each in compared:
            summary.setdefault(each.component, {})[each.key] = {"values": each.values, "differences": each.differences}
        files = {"recordings": list(map(str, recordings)), "status": [run.status for run in runs]}
        print(json.dumps(files | {"scenario": changed, "summary": summary}))
        return
    setup = table("what differs", *labels)
    for key, values in changed.items():
        setup.add_row(key, *values)
    rows = table("component", "figure", labels[0], *(head for label in labels[1:] for head in (label, "difference")))
    for column in rows.columns[2:]:
        column.justify = "right"
    for k, each in enumerate(compared):
        name = Text("" if k and compared[k - 1].component == each.component else each.component, style="cyan")
        later = [cell for pair in zip(map(figure, each.values[1:]), each.changes, strict=True) for cell in pair]
        rows.add_row(name, each.key, figure(each.values[0]), *later)
    show(setup if changed else "The scenarios and their input files are the same.")
    if compared:
        show("", rows)
