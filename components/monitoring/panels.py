"""Monitoring in the report: the errors of estimates and forecasts, and the lines that were found."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cosim import Panel, Recording

from ..arrays import Floats


def panels(recording: Recording) -> Iterator[Panel]:
    """Yield one panel for the estimators of each set of meters, one for all forecasters, and those of the topology."""
    facts = recording.facts
    estimators, forecasters, identifiers = (
        [name for name in facts if key in facts[name]] for key in ("estimation", "forecasting", "identification")
    )
    note = "The distance from the true voltages, over the number of nodes."
    for meters in dict.fromkeys(facts[name]["meters"] for name in estimators):
        names = [name for name in estimators if facts[name]["meters"] == meters]
        panel = Panel("Estimation error", "pu", component=meters, note=note, log=True, order=3)
        yield _compared(panel, names, "error_pu")
        yield from (_estimate(recording, name) for name in names)
        note_missing = "Readings that dropped out, or came too late."
        if any(_ever(recording, f"{name}.missing") for name in names):
            yield _compared(Panel("Missing readings", component=meters, note=note_missing, order=6), names, "missing")
    if forecasters:
        yield _compared(Panel("Forecast error", "pu", note=note, log=True, order=4), forecasters, "error_pu")
    if identifiers:
        note = "The chance that a true line scores above a pair with none: 1 is perfect, and 0.5 a guess."
        yield _compared(Panel("Topology: area under the ROC curve", note=note, order=3), identifiers, "auc")
    for name in identifiers:
        yield from _lines(recording, name)


def _compared(panel: Panel, names: list[str], port: str) -> Panel:
    for name in names:
        panel.signal(f"{name}.{port}", name)
    return panel


def _ever(recording: Recording, signal: str) -> bool:
    return signal in recording and any(block.any() for _, block in recording.blocks(signal))


def _last(recording: Recording, signal: str) -> Floats:
    row = np.zeros(0)
    for _, block in recording.blocks(signal) if signal in recording else ():
        row = block[-1] if len(block) else row
    return row


def _estimate(recording: Recording, name: str) -> Panel:
    panel = Panel("Estimated voltages", "pu", component=name, note="At the last step.", x="Node", order=105)
    for signal, label, color in (
        (f"{recording.facts[name]['meters']}.true_v_pu", "True", "#94a3b8"),
        (f"{name}.v_pu", "Estimated", "#2563eb"),
    ):
        if len(v_pu := _last(recording, signal)):
            panel.points(np.arange(len(v_pu)), v_pu, label, names=recording.labels(signal), color=color)
    return panel.headline("Mean estimation error", "error_mean_pu", "pu")


def _lines(recording: Recording, name: str) -> Iterator[Panel]:
    facts, signal = recording.facts[name], f"{name}.score"
    score = _last(recording, signal)
    if not np.isfinite(score).any():
        return
    labels = np.array(recording.labels(signal))
    rank, was_line = np.argsort(np.argsort(-score)) + 1, np.isin(labels, facts["lines"])
    note = "Each pair's last score. A line below the threshold has opened, or is missed."
    yield (
        Panel("Scores of the pairs", component=name, note=note, x="Rank", order=5)
        .points(
            rank[~was_line], score[~was_line], "No line at the start", names=labels[~was_line].tolist(), color="#94a3b8"
        )
        .points(rank[was_line], score[was_line], "Line at the start", names=labels[was_line].tolist(), color="#ea580c")
        .limit(facts["threshold"], "Threshold")
        .headline("Mean AUC", "auc_mean")
    )
    if facts["identification"] == "regression" and f"{name}.changes" in recording:
        panel = Panel("Lines that changed", component=name, note="Their scores over time.", order=4)
        for pair in list(dict.fromkeys(recording[f"{name}.changes"]["pair"]))[:8]:
            panel.signal(signal, pair, transform=partial(np.compress, labels == pair, axis=1))
        yield panel.limit(facts["threshold"], "Threshold")
