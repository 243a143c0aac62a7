"""The plot of a sweep: a small chart for each figure, in one page that needs no network."""

import json
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import pandas as pd

from ..report.charts import PALETTE
from ..report.markup import plotly_script
from .tables import telling_figures

_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{title}</title>
<style>
body {{ font: 15px system-ui, sans-serif; margin: 1.5rem; color: #222; background: white }}
section {{ display: grid; grid-template-columns: repeat(auto-fill, minmax(340px, 1fr)); gap: 1rem }}
section > div {{ height: 260px; min-width: 0 }}
p span {{ margin-right: 1.2em; white-space: nowrap }}
</style><script>{library}</script></head>
<body><h1>{title}</h1>{body}
<script>
const charts = {charts};
const options = {{displayModeBar: false, responsive: true}};
const places = document.querySelectorAll("section > div");
places.forEach((place, k) => Plotly.newPlot(place, {{...charts[k], config: options}}));
</script></body></html>
"""


class _Grid:
    """Lays variants out: across the key with the most values, with a line for each value of the other keys."""

    def __init__(self, variants: Sequence[Mapping[str, Any]]) -> None:
        axes = {key: {variant[key] for variant in variants} for key in variants[0]}
        numeric = {key: all(type(value) in (int, float) and abs(value) < 1e300 for value in axes[key]) for key in axes}
        self.across = max(axes, key=lambda key: (len(axes[key]), numeric[key]), default="")
        self.ordered = numeric.get(self.across, False)
        values = [variant.get(self.across, "all runs") for variant in variants]
        self.x = values if self.ordered else [escape(str(value)) for value in values]
        self.lines: dict[str, list[int]] = {}
        for row in sorted(range(len(variants)), key=lambda row: values[row] if self.ordered else row):
            others = {key: value for key, value in variants[row].items() if key != self.across}
            self.lines.setdefault(_describe(others), []).append(row)

    def legend(self) -> str:
        if len(self.lines) == 1:
            return ""
        pairs = zip(self.lines, PALETTE, strict=False)
        entries = " ".join(f'<span style="color:{color}">&#9679; {label}</span>' for label, color in pairs)
        cut = f" These are {len(PALETTE)} of {len(self.lines):,} lines; means.csv has all."
        return f"<p>{entries}{cut if len(self.lines) > len(PALETTE) else ''}</p>"

    def chart(self, title: str, values: pd.Series, halves: pd.Series) -> dict[str, Any]:
        bars = {"thickness": 1, "visible": bool((halves > 0).any())}
        data = [
            {
                "name": label,
                "x": [self.x[row] for row in rows],
                "y": values.iloc[rows].tolist(),
                "error_y": {"array": halves.iloc[rows].fillna(0).tolist(), **bars},
                "mode": "lines+markers" if self.ordered else "markers",
                "marker": {"color": color, "size": 7},
                "offsetgroup": label,
            }
            for (label, rows), color in zip(self.lines.items(), PALETTE, strict=False)
        ]
        kind = "linear" if self.ordered else "category"
        layout = {
            "title": {"text": escape(title), "font": {"size": 14}},
            "xaxis": {"title": {"text": escape(self.across)}, "type": kind, "zeroline": False, "automargin": True},
            "yaxis": {"automargin": True, "exponentformat": "e"},
            "scattermode": "overlay" if self.ordered else "group",
            "scattergap": 0.6,
            "showlegend": False,
            "margin": {"l": 50, "r": 10, "t": 40, "b": 50},
        }
        return {"data": data, "layout": layout}


def _describe(variant: Mapping[str, Any]) -> str:
    return escape(", ".join(f"{key}={value}" for key, value in variant.items()))


def plot_html(name: str, variants: Sequence[Mapping[str, Any]], means: pd.DataFrame, seeds: int) -> str:
    """Plot the mean of each figure that differs between runs, and its paired difference from the first variant."""
    grid, figures = _Grid(variants), telling_figures(means)
    sections = {("mean", "ci95"): f"Means over {seeds} seeds, with 95% intervals" if seeds > 1 else "One seed"}
    if seeds > 1 and len(variants) > 1:
        sections["difference", "difference_ci95"] = f"Differences from {_describe(variants[0])}, seed by seed"
    body, charts = "", []
    for (value, half), heading in sections.items():
        body += f"<h2>{heading}</h2>{grid.legend()}<section>{'<div></div>' * len(figures)}</section>"
        for figure in figures:
            own = means[means["figure"] == figure]
            charts.append(grid.chart(figure, own[value], own[half]))
    return _PAGE.format(
        title=escape(f"Sweep of {name}"),
        library=plotly_script(),
        body=body if figures else "<p>No run has a numeric figure to plot.</p>",
        charts=json.dumps(charts).replace("<", "\\u003c"),
    )
