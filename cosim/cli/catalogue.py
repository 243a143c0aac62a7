"""The command `list`: what is installed, and what each type takes."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError, suggest
from .running import Json


def list_(
    kind: Annotated[str | None, typer.Argument(metavar="[TYPE]", help="A component type, or file.py:Class.")] = None,
    as_json: Json = False,
) -> None:
    """List scenarios and component types, or describe one."""
    import json

    from ..discovery import bundled_scenarios, load_type, registered
    from ..files import Files
    from .console import say, show, table

    scenarios = bundled_scenarios()
    if kind is None and as_json:
        print(json.dumps({"scenarios": list(scenarios), "components": list(registered())}))
    elif kind is None:
        rows = table("scenario", "shows")
        for name, path in scenarios.items():
            rows.add_row(name, _first_sentence(path))
        show(rows, "")
        show(f"Component types: {', '.join(registered())}.")
        show("Run a scenario with `cosim run NAME`, and see a type with `cosim list TYPE`.")
    elif kind in scenarios and kind not in registered():
        text = scenarios[kind].read_text(encoding="utf-8")
        print(
            json.dumps({"path": str(scenarios[kind]), "scenario": text}) if as_json else f"# {scenarios[kind]}\n{text}"
        )
    else:
        from ..description import describe

        if ":" not in kind and not kind.endswith(".py") and kind not in registered():
            raise InputError(f"unknown type or scenario '{kind}'; {suggest(kind, [*registered(), *scenarios])}")
        files = Files(Path.cwd())
        found = load_type(kind, lambda path: files.locate("", path, False), lambda text: say("notice", text, "yellow"))
        description = describe(found)
        if as_json:
            print(json.dumps({"type": kind} | description))
            return
        show(f"{kind}: {description.pop('doc')}")
        for title, entries in description.items():
            if entries:
                rows = table(title, *(column if column != "doc" else "" for column in next(iter(entries.values()))))
                rows.columns[0].style, rows.columns[0].no_wrap, rows.columns[1].max_width = "cyan", True, 30
                for name, entry in entries.items():
                    rows.add_row(name, *entry.values())
                show("", rows)


def _first_sentence(path: Path) -> str:
    lines = path.read_text(encoding="utf-8").splitlines()
    comment = " ".join(line.lstrip("# ") for line in lines[:3] if line.startswith("#"))
    return comment.partition(". ")[0].rstrip(".") + "."
