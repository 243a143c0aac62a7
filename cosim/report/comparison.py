"""Runs side by side: their figures, and what differs in how they were set up."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Sequence
from datetime import date, time
from typing import Any, NamedTuple

import h5py

from ..figures import figure, is_number
from ..storage.snapshot import dataset, read, text
from .runs import Run

NOT_SET = "(not set)"
_LONGEST = 80


class Figure(NamedTuple):
    """One figure of a summary, with a value for each run; None where a run lacks it."""

    component: str
    key: str
    values: list[Any]

    @property
    def differences(self) -> list[float | None]:
        """Each later run's value less the first one's, where both are numbers."""
        first, *later = self.values
        return [value - first if is_number(first) and is_number(value) else None for value in later]

    @property
    def changes(self) -> list[str]:
        """Those differences in words, with their share of the first value."""
        first, texts = self.values[0], []
        for difference in self.differences:
            percent = 100 * difference / abs(first) if difference and first else 0.0
            share = f" ({percent:+,.1f}%)" if abs(percent) >= 0.05 else ""
            texts.append(f"{'+' if difference > 0 else ''}{figure(difference, 4)}{share}" if difference else "")
        return texts


def figures(runs: Sequence[Run], pacing: bool = False) -> list[Figure]:
    """Return every figure that any run has, by component."""
    summaries = [dict(run.summary) for run in runs]
    for run, summary in zip(runs, summaries, strict=True):
        if pacing and run.timing.get("paced_steps"):
            summary["(pacing)"] = {k: value for k, value in run.timing.items() if k not in ("wall_s", "components_s")}
    return [
        Figure(name, key, [summary.get(name, {}).get(key) for summary in summaries])
        for name in dict.fromkeys(name for summary in summaries for name in summary)
        for key in dict.fromkeys(key for summary in summaries for key in summary.get(name, {}))
    ]


def differences(runs: Sequence[Run]) -> dict[str, list[str]]:
    """Return each key of the scenarios, input file and package version that is not the same in all runs."""
    if len(runs) < 2:
        return {}
    scenarios = [run.recording.scenario for run in runs]
    found = dict(_differing("", [{k: v for k, v in s.items() if k != "components"} for s in scenarios]))
    components = [scenario.get("components", {}) for scenario in scenarios]
    for name in {name for own in components for name, table in own.items() if "enabled" in table}:
        for own in components:
            own.get(name, {}).setdefault("enabled", True)
    found |= dict(_differing("", components))
    for label, own in (
        ("contents of", [read(run.recording._path, _digests) for run in runs]),
        ("version of", [run.recording.versions for run in runs]),
    ):
        for name in dict.fromkeys(name for each in own for name in each):
            if len({each[name] for each in own if name in each}) > 1:
                found[f"{label} {name}"] = [str(each.get(name, NOT_SET)) for each in own]
    return found


def _differing(key: str, values: list[Any]) -> Iterator[tuple[str, list[str]]]:
    """Go into tables, and into lists that are too long to show, as far as every run has one."""
    if len({json.dumps(value, sort_keys=True, default=str) for value in values}) == 1:
        return
    if all(value == values[0] for value in values):  # 1 and 1.0
        return
    texts = [_as_toml(value) for value in values]
    short = [each if len(each) <= _LONGEST else f"{each[: _LONGEST - 3]}..." for each in texts]
    if all(isinstance(value, dict) for value in values):
        for name in dict.fromkeys(name for value in values for name in value):
            yield from _differing(f"{key}.{name}" if key else name, [value.get(name) for value in values])
    elif short != texts and all(isinstance(value, list) for value in values):
        inner = [
            pair
            for k in range(max(map(len, values)))
            for pair in _differing(f"{key}[{k + 1}]", [value[k] if k < len(value) else None for value in values])
        ]
        yield from inner if len(inner) <= 8 else [*inner[:3], (f"{key}: {len(inner) - 3:,} more entries", short)]
    else:
        yield key, short if len(set(short)) == len(set(texts)) else texts


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_as_toml(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_toml, value))}]"
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, bool | str):
        return json.dumps(value, ensure_ascii=False)
    return NOT_SET if value is None else str(value)


def _digests(h5: h5py.File) -> dict[str, str]:
    """The start of the SHA-256 of each input file, by the name that the scenario gives it."""
    written = {kept: name for name, kept in json.loads(text(h5, "manifest")).items()}
    found = {}
    for number in h5["files"]:
        content, digest = dataset(h5["files"], number), hashlib.sha256()
        for first in range(0, len(content), 2**22):
            digest.update(content[first : first + 2**22].tobytes())
        kept = str(content.attrs["path"])
        found[written.get(kept, kept)] = f"sha256 {digest.hexdigest()[:10]}"
    return found
