"""What a sweep consists of: its variants and seeds, checked, and the files that they read."""

import itertools
import json
import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from numbers import Integral
from pathlib import Path
from typing import Any

from ..assembly import Assembly
from ..document import Document, plain
from ..errors import InputError
from ..scenario import check_scenario
from .shipping import Cargo, NotedFiles, fingerprint, load_cargo

MAX_RUNS = 10**7
_TRIES = 20
logger = logging.getLogger("cosim")


@dataclass
class Needs:
    """What some variants need besides the scenario.

    Attributes:
        files: The client's file for each path that a component asks for.
        classes: The component classes, whose code decides the results too.
        answers: `files`, by their names in the cargo.
        digest: Changes when any of this does.
    """

    files: dict[str, Path] = field(default_factory=dict)
    classes: list[type] = field(default_factory=list)
    answers: dict[str, str] = field(default_factory=dict)
    digest: str = ""


@dataclass(eq=False)
class Variant:
    """One point of the grid. `problem` is set if it is already known to be bad input."""

    settings: dict[str, Any]
    needs: Needs = field(default_factory=Needs)
    problem: str | None = None
    digest: str = ""

    @property
    def shown(self) -> dict[str, Any]:
        """The varied values, each as one cell of a table."""
        return {key: _cell(value) for key, value in self.settings.items()}

    def __str__(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.shown.items())


@cache
def engine_version() -> str:
    """The version of cosim in this process."""
    return version("cosim-engine")


def _cell(value: Any) -> Any:
    if value is None:
        return "(not set)"
    if isinstance(value, str | int | float):
        return value
    if type(value) in (list, dict):
        return json.dumps(value, default=_cell)
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return value.__name__ if isinstance(value, type) else f"{type(value).__name__} {fingerprint(value)[:6]}"


def read_axes(vary: Mapping[str, Iterable[Any]], settings: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Check the values to try for each key."""
    if not isinstance(vary, Mapping):
        raise InputError('vary should be a dict of lists, as in {"pv.count": [10, 20]}')
    axes = {}
    for key, given in vary.items():
        if isinstance(given, str | Mapping) or not isinstance(given, Iterable) or not (values := plain(list(given))):
            raise InputError(f"--vary {key}: give a list of the values to try")
        if key in settings:
            raise InputError(f"'{key}' is both set and varied; remove one")
        numbers = [float(value) if type(value) is int and abs(value) < 2**53 else value for value in values]
        if len(set(map(fingerprint, numbers))) < len(values):
            raise InputError(f"--vary {key}: a value is listed twice; remove the repeat")
        axes[key] = values
    return axes


def choose_seeds(base: Document, count: Any, listed: list[Any] | None) -> list[int]:
    """Return the seeds that every variant runs on."""
    if not isinstance(count, Integral) or not 1 <= int(count) <= MAX_RUNS:
        raise InputError(
            f"--seeds should be a whole number from 1 to {MAX_RUNS:,}, not {count!r}; to list seeds, vary the key seed"
        )
    if listed is not None and count != 1:
        raise InputError("the seeds are both listed and counted; remove --seeds or --vary seed")
    first = base.data.get("seed", 0)
    for seed in listed or [first]:
        if type(seed) is not int or not 0 <= seed <= 2**63 - int(count):
            raise InputError(f"{base.origin}: seed: should be a whole number from 0 up, not {seed!r}")
    return listed or list(range(first, first + int(count)))


def varied(base: Document, settings: Mapping[str, Any]) -> Document:
    """Return a copy of a scenario with some keys set."""
    files = NotedFiles(base.files.folder)
    files.overridden = set(base.files.overridden)
    document = Document(base.origin, plain(base.data), files, base.name, list(base.notices))
    try:
        document.override(settings)
    except InputError as error:
        raise InputError(*(problem.replace("--set", "--vary", 1) for problem in error.problems)) from None
    return document


def plan_variants(base: Document, axes: Mapping[str, list[Any]], seeds: list[int]) -> tuple[list[Variant], Cargo]:
    """List the grid, and find the files that it reads. It is bad input if no variant can be built."""
    if (runs := math.prod(map(len, axes.values())) * len(seeds)) > MAX_RUNS:
        raise InputError(f"this makes {runs:,} runs, and the limit is {MAX_RUNS:,}; split the sweep")
    variants = [Variant(dict(zip(axes, values, strict=True))) for values in itertools.product(*axes.values())]
    # A number names no file, so one sound variant speaks for all that differ from it only in numbers.
    groups: dict[str, list[Variant]] = {}
    for variant in variants:
        others = [None if type(value) in (int, float) else value for value in variant.settings.values()]
        groups.setdefault(fingerprint(others), []).append(variant)
    sound = [_probe(base, group, seeds[0]) for group in groups.values()]
    if not any(sound):
        raise InputError(variants[0].problem or "")
    needs = [group[0].needs for group in groups.values()]
    cargo, names = load_cargo(base.files.folder, sorted({path for each in needs for path in each.files.values()}))
    digests = {name: fingerprint(content) for name, (content, _) in cargo.contents.items()}
    for each in needs:
        each.answers = {question: names[path] for question, path in each.files.items()}
        # Without their folders, so that moving the project redoes nothing.
        read = {(question.partition(":")[0], Path(name).name, digests[name]) for question, name in each.answers.items()}
        each.digest = fingerprint([engine_version(), each.classes, sorted(read)])
    for variant in variants:
        variant.digest = fingerprint([varied(base, {**variant.settings, "seed": None}).data, variant.needs.digest])
    return variants, cargo


def _probe(base: Document, group: list[Variant], seed: int) -> bool:
    """Build variants of a group, as `cosim check` does, until one is sound. Returns whether one is."""
    needs = Needs()
    for variant in group:
        variant.needs = needs
    for variant in group[:: math.ceil(len(group) / _TRIES)]:
        document = varied(base, {**variant.settings, "seed": seed})
        assert isinstance(document.files, NotedFiles)
        try:
            with quiet():
                scenario = check_scenario(document)
                Assembly(scenario).close()
        except InputError as error:
            variant.problem = str(error)
            continue
        needs.files = document.files.answers
        named = [entry for entry in scenario.entries.values() if ".py:" not in entry.type_name]
        needs.classes = [entry.kind for entry in named if entry.kind is not None]
        return True
    return False


@contextmanager
def quiet() -> Iterator[None]:
    """Hold back notices, which the runs report themselves."""
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before
