"""The `cosim` command. Each command imports what it needs when it runs, so that `--help` is quick."""

import io
import logging
import os
import sys
from typing import Annotated, Any

import typer

from ..errors import InputError, RunError
from . import catalogue, inspect, new, recordings, reports, running, sweep

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"terminal_width": 100, "max_content_width": 100},
)
app.command()(running.run)
app.command()(running.check)
app.command("list")(catalogue.list_)
app.command()(new.new)
app.command()(inspect.inspect)
app.command()(recordings.info)
app.command()(recordings.export)
app.command()(running.replay)
app.command()(running.resume)
app.command()(reports.compare)
app.command()(reports.report)
app.command()(sweep.sweep)


@app.command(add_help_option=False, context_settings={"allow_extra_args": True, "ignore_unknown_options": True})
def train(context: typer.Context) -> None:
    """Fit the networks for state estimation and forecasting to a recording."""
    sys.exit(provided_command("train").main(context.args, prog_name="cosim train"))


def provided_command(name: str) -> Any:
    """Load a command that belongs to a domain, which the engine does not import."""
    from importlib.metadata import entry_points

    single = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    single.command(name)(entry_points(group="cosim.commands")[name].load())
    return typer.main.get_command(single)


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"cosim {version('cosim-engine')}")
        raise typer.Exit


@app.callback()
def _cosim(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Co-simulate power grids, radio networks and their controllers. Start with: cosim run district-day"""
    from .console import Notices

    logger = logging.getLogger("cosim")
    logger.handlers, logger.propagate = [Notices()], False


def main() -> None:
    """Run the command line. Exit status: 0 done, 1 the run failed, 2 bad input, 130 interrupted."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # users' names may be in a script that the terminal or pipe lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="cosim")
    except (InputError, RunError, OSError) as error:
        if os.environ.get("COSIM_TRACEBACK"):
            raise
        from .console import say

        say("error", str(error), "bold red")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(130)
