"""The `cosim train` command."""

import json
import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from cosim import InputError

_MEANING = {
    "net": "estimate: prox-linear net",
    "linear": "estimate: its linear part alone",
    "rnn": "forecast: deep RNN",
    "var": "forecast: VAR(1)",
    "persistence": "forecast: persistence",
}


def _check(output: Path, recording: Path, force: bool) -> None:
    if not (find_spec("jax") and find_spec("optax")):
        # cosim is not on PyPI, so a command that names it could fetch a stranger's package.
        python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
        install = f"{python} -m pip install" if find_spec("pip") else f"uv pip install --python {python}"
        raise InputError(f"training needs jax and optax (cosim's extra 'learn'); install with `{install} jax optax`")
    if output.is_dir() or output.resolve() == recording.resolve():
        raise InputError(f"-o: {output} is {'a folder' if output.is_dir() else 'the recording'}; name a new .npz file")
    if output.exists() and not force:
        raise InputError(f"{output} exists; name another file with -o, or replace it with --force")
    if not os.access(output.absolute().parent, os.W_OK):
        raise InputError(f"-o: the folder {output.parent} is missing or cannot be written to; name another")


def train(
    recording: Annotated[Path, typer.Argument(help="A recording with meters, or a feeder with angles = true.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The weights file; by default RECORDING.npz.")
    ] = None,
    source: Annotated[
        str | None, typer.Option(help="The meters or feeder to learn from, if there are several.")
    ] = None,
    epochs: Annotated[int, typer.Option(min=1, help="Passes over the training rows.")] = 60,
    width: Annotated[int, typer.Option(min=1, max=4096, help="Units in each hidden layer.")] = 48,
    lags: Annotated[int, typer.Option(min=1, max=100, help="The number of past states that the RNN reads.")] = 10,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the starting weights and the batches.")] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing weights file.")] = False,
) -> None:
    """Fit the networks for state estimation and forecasting to a recording.

    The first 70% of its steps train them, the next 15% choose the epoch and the default forecast, and the rest test.
    """
    output = output or recording.with_suffix(".npz")
    _check(output, recording, force)

    import numpy as np
    from rich.console import Console
    from rich.progress import Progress

    from cosim import load

    from .examples import read_examples
    from .learning import Schedule
    from .training import PARTS, fit_all

    examples, console = read_examples(load(recording), source), Console(stderr=True)
    for remark in examples.remarks + ([] if examples.readings else ["without meters, only the forecasts are fitted"]):
        print(f"notice: {remark}", file=sys.stderr)
    with Progress(console=console, disable=not console.is_terminal) as bar:

        def schedule(name: str) -> Schedule:
            task = bar.add_task(_MEANING[name], total=epochs)

            def tick() -> None:
                bar.advance(task)
                done = int(bar.tasks[task].completed)
                if not console.is_terminal and done * 4 // epochs > (done - 1) * 4 // epochs:
                    print(f"{name}: epoch {done} of {epochs}", file=sys.stderr, flush=True)

            return Schedule(epochs, width, np.random.default_rng(seed), tick)

        try:
            weights, errors = fit_all(examples, lags, schedule)
        except InputError as error:
            raise InputError(f"{recording}: {error}") from None
    weights.save(output)
    if as_json:
        print(json.dumps({"weights": str(output), "forecast": weights.best, "error_pu": errors}))
        return
    print(f"{'normalised RMSE':34}" + "".join(f"{part:>12}" for part in PARTS))
    for name, by_part in errors.items():
        print(f"{_MEANING[name]:34}" + "".join(f"{error:12.3e}" for error in by_part.values()))
    print(f"Wrote {output}. Its default forecast is {weights.best}, the best on the validation rows.")
