"""What the terminal shows: errors, notices, progress and summaries."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stdout
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..figures import figure

if TYPE_CHECKING:
    from ..simulation import Simulation

_STARTING = "Starting (a first run compiles its kernels)"


def _console(stderr: bool) -> Console:
    # Names come from users' files, so nothing is read as markup; and a pipe gets whole lines.
    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else 160
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=width)


def show(*things: Any) -> None:
    """Print text or a table on standard output."""
    console = _console(False)
    with console.capture() as captured:
        for thing in things:
            console.print(thing, soft_wrap=isinstance(thing, str))
    print("\n".join(line.rstrip() for line in captured.get().splitlines()), flush=True)


def say(label: str, message: str, style: str) -> None:
    """Print a labelled message on standard error."""
    _console(True).print(Text.assemble((f"{label}: ", style), message), soft_wrap=True)


class Notices(logging.Handler):
    """Shows the engine's notices."""

    def emit(self, record: logging.LogRecord) -> None:
        """Print one."""
        say("notice", record.getMessage(), "yellow")


def table(*headers: str) -> Table:
    """Return an empty table in the style that all commands share."""
    made = Table(box=None, pad_edge=False, header_style="bold", show_header=any(headers))
    for header in headers:
        made.add_column(header, overflow="fold")
    return made


def show_summary(summary: Mapping[str, Mapping[str, Any]], timing: Mapping[str, Any]) -> None:
    """Print each component's figures, then the wall-clock ones if the run was paced or profiled."""
    rows = table("component", "figure", "value")
    rows.columns[2].justify = "right"
    pacing = {key: value for key, value in timing.items() if key not in ("wall_s", "components_s")}
    times = {f"{name}_s": seconds for name, seconds in timing.get("components_s", {}).items()}
    for name, figures in [*summary.items(), ("(pacing)", pacing), ("(wall time)", times)]:
        for number, (key, value) in enumerate(figures.items()):
            rows.add_row(Text("" if number else name, style="cyan"), key, figure(value))
    if rows.row_count:
        show(rows)


@contextmanager
def starting(quiet_output: bool) -> Iterator[None]:
    """Show that a run is being built. With `quiet_output`, what plug-ins print stays out of standard output."""
    console = _console(True)
    with console.status(_STARTING) if console.is_terminal else nullcontext(), plugin_output(quiet_output):
        yield


def plugin_output(to_stderr: bool) -> AbstractContextManager[object]:
    """Send what plug-ins print to standard error, if standard output is for JSON."""
    return redirect_stdout(sys.stderr) if to_stderr else nullcontext()


@contextmanager
def progress(simulation: Simulation) -> Iterator[None]:
    """Show simulated time and the time left: as a bar on a terminal, and as a line now and then elsewhere."""
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    clock, console = simulation.clock, _console(True)
    columns = (TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeRemainingColumn(), "left")
    # Drawing happens between steps, never from a thread that could hold up a paced one.
    bar = Progress(*columns, console=console, auto_refresh=False, transient=True, redirect_stdout=sys.stdout.isatty())
    task = bar.add_task(_STARTING, total=clock.duration_ns, completed=clock.now_ns)
    began, first_ns = time.perf_counter(), clock.now_ns
    shown = began

    def draw() -> None:
        nonlocal shown
        now, local = time.perf_counter(), f"{clock.local(clock.now_ns):%Y-%m-%d %H:%M:%S}"
        if console.is_terminal and now - shown > 0.25:
            bar.update(task, description=local, completed=clock.now_ns, refresh=True)
            shown = now
        elif now - shown > 10 and clock.now_ns > first_ns:
            left = (now - began) * (clock.duration_ns - clock.now_ns) / (clock.now_ns - first_ns)
            console.print(f"{local}  {clock.now_ns / clock.duration_ns:4.0%}  {left:,.0f} s left")
            shown = now

    simulation._observers.append(draw)
    with bar if console.is_terminal else nullcontext():
        yield
