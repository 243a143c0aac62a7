"""The commands that read a recording: info and export."""

from pathlib import Path
from typing import Annotated

import typer

from .running import Force, Json, RecordingFile


def info(recording: RecordingFile, as_json: Json = False) -> None:
    """Show a recording's status, signals, notices and summary."""
    import json

    from ..selection import format_bytes
    from ..storage.recording import Recording
    from .console import show, show_summary, table

    opened = Recording(recording)
    signals = {
        name: {
            "unit": opened.unit(name),
            "rows": opened._window(name, None, None)[1],
            "elements": len(opened.labels(name)),
        }
        for name in opened.signals
    }
    facts = {
        "recording": str(recording),
        "status": opened.status,
        "name": opened.name,
        "start": opened.start.isoformat(),
        "end": opened.end.isoformat(),
        "timezone": opened.timezone,
        "seed": opened.seed,
    }
    if as_json:
        contents = {"components": opened.components, "signals": signals, "tables": opened.tables}
        results = {"summary": opened.summary, "timing": opened.timing, "versions": opened.versions}
        print(json.dumps(facts | contents | results))
        return
    head = table("", "")
    made = ", ".join(f"{name} {version}" for name, version in opened.versions.items())
    for key, value in (facts | {"size": format_bytes(recording.stat().st_size), "made with": made}).items():
        head.add_row(key, str(value))
    rows = table("signal", "unit", "rows", "elements")
    rows.columns[2].justify = rows.columns[3].justify = "right"
    for name, signal in signals.items():
        rows.add_row(name, str(signal["unit"]), f"{signal['rows']:,}", f"{signal['elements']:,}")
    for name in opened.tables:
        rows.add_row(name, "(table)")
    show(head, "", rows, "")
    log = {name: values for name, (_, values) in opened._columns("log").items()}
    notes = [
        row for row in zip(log["kind"], log["component"], log["message"], strict=True) if row[0] in ("notice", "error")
    ]
    for kind, component, message in notes[:20]:
        show(f"{kind}: {component}{': ' if component else ''}{message}")
    if len(notes) > 20:
        show(f"... and {len(notes) - 20:,} more in the log")
    show_summary(opened.summary, opened.timing)


def export(
    recording: RecordingFile,
    signals: Annotated[
        list[str], typer.Argument(metavar="SIGNAL...", help="Names such as pv.p_kw or 'pv.*', or one table.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="OUT.csv", help="The file to write.")],
    start: Annotated[str | None, typer.Option(help="A local date and time, or a duration since the start.")] = None,
    end: Annotated[str | None, typer.Option(help="Likewise; rows at this time are left out.")] = None,
    force: Force = False,
) -> None:
    """Write signals to CSV, on one time axis."""
    from ..storage.export import export_csv
    from ..storage.recording import Recording
    from .console import show

    rows = export_csv(Recording(recording), signals, output, start, end, force)
    show(f"Wrote {rows:,} rows to {output}.")
