"""`cosim inspect`: how a data file is read."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from ..data.survey import Survey


def inspect(
    file: Annotated[Path, typer.Argument(metavar="DATAFILE", help="A series or charging records.", show_default=False)],
    column: Annotated[
        list[str] | None, typer.Option("--column", "-c", metavar="NAME", help="The column to read as a series.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A reading key of the scenario, such as timezone=Europe/Oslo."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show how a data file is read, and print the scenario table that plays it."""
    import json

    from ..data.survey import survey
    from ..document import parse_setting, split_key
    from ..errors import InputError

    options: dict[str, Any] = {}
    for key, value in map(parse_setting, settings or []):
        outer, *inner = split_key(key)
        if inner and isinstance(options.setdefault(outer, {}), dict):
            options[outer][".".join(inner)] = value
        else:
            options[outer] = value
    if column:
        options["column"] = column[0] if len(column) == 1 else column
    found = survey(file, options)
    if as_json:
        print(json.dumps(vars(found), indent=2))
    else:
        _show(found)
    if found.problem:
        hint = "\nTry a key here with --set KEY=VALUE." * ("`" in found.problem)
        raise InputError(found.problem + hint)


def _show(found: "Survey") -> None:
    from rich.console import Console
    from rich.table import Table

    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 160
    console.print(f"{found.name}: {found.form}; {found.rows:,} rows\n", style="bold", soft_wrap=True)
    table = Table(box=None, pad_edge=False)
    for title in ("name", "holds", "unit", "first", "missing", "min", "mean", "max"):
        numeric = title in ("missing", "min", "mean", "max")
        table.add_column(
            "column" if title == "name" else title, justify="right" if numeric else "left", overflow="fold"
        )
    for column in found.columns:
        figures = [f"{column[key]:.6g}" if key in column else "" for key in ("missing", "min", "mean", "max")]
        table.add_row(
            _printable(column["name"]),
            column["holds"],
            column.get("unit") or "",
            _printable(column["first"][:32]),
            *figures,
        )
    console.print(table)
    if found.unlisted:
        console.print(f"and {found.unlisted:,} more columns")
    if found.problem:
        return
    console.print(f"\nRead as {found.title}", style="bold")
    for key, fact in found.facts.items():
        console.print(f"  {key:<18}{_printable(fact)}", soft_wrap=True)
    for word, messages in (("Notice", found.notices), ("To decide", found.assumed.values())):
        for message in messages:
            console.print(
                f"{word}: {_printable(message.removeprefix(found.name).lstrip(':, '))}", style="yellow", soft_wrap=True
            )
    console.print("\n# A scenario that plays it. The path is relative to the scenario file.", style="bold")
    print(found.scenario)


def _printable(text: str) -> str:
    """A file's control characters must not reach the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
