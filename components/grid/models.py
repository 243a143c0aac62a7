"""Finds and reads a network, checks the kernel against the network's own program, and keeps the result."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .network import ModelError
from .solver import Model, Solver

BUNDLED = {path.stem: path for path in sorted((Path(__file__).parent / "data").glob("*.dss"))}
AGREEMENT_PU = 1e-6
_KEPT = 4

_cache: dict[tuple[object, ...], tuple[dict[Path, tuple[Path, bytes]], Model]] = {}


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def is_file(name: str) -> bool:
    """Whether `name` is a path, as opposed to the name of a bundled or a pandapower network."""
    return not name.isidentifier()


def load_model(
    source: str | Path | bytes, locate: Callable[[Path], Path], shapes: str | None = None, phases: int | None = None
) -> Model:
    """Read a network, or take it from the last few that were read if none of its files has changed.

    Args:
        source: A name, the path of a file, or the JSON text of a pandapower network.
        locate: Is given each further file that the model reads, and returns where to read it.
        shapes: Which of an OpenDSS model's load shapes to read.
        phases: 1 or 3, to read a pandapower network as balanced or by phase.
    """
    if isinstance(source, str) and source.lower() in BUNDLED:
        source = BUNDLED[source.lower()]
    if isinstance(source, Path) and source.suffix.lower() == ".json":
        source = source.read_bytes()
    content = _digest(source) if isinstance(source, Path) else None
    key = hashlib.sha256(source).digest() if isinstance(source, bytes) else source, content, shapes, phases
    files, model = _cache.pop(key, ({}, None))
    if model is None or any(not path.is_file() or (locate(path), _digest(path)) != old for path, old in files.items()):
        files = {}

        def noted(path: Path) -> Path:
            found = locate(path)
            files[path] = found, _digest(found)
            return found

        model = _read(source, noted, shapes, phases)
        _check(model)
    _cache[key] = files, model
    if len(_cache) > _KEPT:
        del _cache[next(iter(_cache))]
    return model


def remarks(model: Model, solver: str, regulators: str, step_s: float) -> list[str]:
    """What the user must know about a run of this model with these settings."""
    network = model.network
    found = list(network.notices)
    if network.beyond_kernel and solver == "auto":
        first, *others = network.beyond_kernel
        more = f" (and {len(others)} more like it)" if others else ""
        program = "OpenDSS" if model.program == "opendss" else model.program
        found.append(f"solved by {program}, which is slower than cosim's kernel, because {first}{more}")
    for regulator in network.regulators if regulators != "fixed" else ():
        if regulator.forward.band < abs(regulator.volts_per_tap):
            name = network.steppers[regulator.stepper].name
            found.append(f"the band of regulator {name} is narrower than one tap, so it may never get inside it")
    if regulators == "timed" and step_s > 300 and any(regulator.tap_delay_s for regulator in network.regulators):
        found.append('regulators move one tap a step at most; with steps this long, consider regulators = "instant"')
    return found


def _read(source: str | Path | bytes, locate: Callable[[Path], Path], shapes: str | None, phases: int | None) -> Model:
    if isinstance(source, Path):
        if source.suffix.lower() in (".p", ".pkl", ".pickle", ".xlsx", ".sqlite", ".db", ".mat", ".m", ".raw", ".glm"):
            raise ModelError(f"{source.name} is neither an OpenDSS script nor JSON; convert it with pandapower.to_json")
        from .dss_solver import read_dss

        return read_dss(source, locate, shapes)
    from .pandapower_files import open_network
    from .pandapower_solver import read_pandapower

    model = read_pandapower(open_network(source, list(BUNDLED)), phases)
    if source == "case57" and abs(model.network.snapshot[:-1]).min() < 0.9:
        model.network.notices.append(
            "pandapower's case57 has its taps on the wrong side; \"ieee57\" is the IEEE's case"
        )
    return model


def _check(model: Model) -> None:
    """Catch whatever the readers do not know of: the kernel must reproduce the program's own solutions."""
    network = model.network
    if network.beyond_kernel:
        return
    if not model.solutions:
        network.notices.append("the model's own solver does not converge on it, so the kernel could not be checked")
    solver = Solver(model.unshaped or network, tolerance=AGREEMENT_PU / 1000)
    for scale, expected in model.solutions:
        converged = solver.solve(scale) > 0
        error = np.where(solver.coupled, abs(solver.v - expected), 0.0)
        if not error.max() <= AGREEMENT_PU:
            node = network.labels[int(np.argmax(error))]
            outcome = f"differs by {error.max():.1g} pu at node {node}" if converged else "does not converge"
            network.beyond_kernel.append(f"the kernel {outcome}")
            return
