"""The plot of a sweep: a small chart for each figure, in one page that needs no network."""

import html
import json
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from plotly.colors import qualitative
from plotly.offline import get_plotlyjs

from .tables import telling_figures

MAX_LINES = 10
_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{title}</title>
<style>
body {{ font: 15px system-ui, sans-serif; margin: 1.5rem; color: #222; background: white }}
main {{ display: grid; grid-template-columns: repeat(auto-fill, minmax(340px, 1fr)); gap: 1rem }}
main div {{ height: 280px }} span {{ margin-right: 1.2em; white-space: nowrap }}
</style><script>{library}</script></head>
<body><h1>{title}</h1><p>{caption}</p><p>{legend}</p><main></main>
<script>
const charts = {charts};
const places = charts.map(() => document.querySelector("main").appendChild(document.createElement("div")));
const options = {{displaylogo: false, responsive: true}};
charts.forEach((chart, k) => Plotly.newPlot(places[k], chart.data, chart.layout, options));
</script></body></html>
"""


def plot_html(name: str, variants: Sequence[Mapping[str, Any]], means: pd.DataFrame, seeds: int) -> str:
    """Plot each figure against the varied key with the most values, with a line for each value of the others."""
    axes = {key: list(dict.fromkeys(variant[key] for variant in variants)) for key in variants[0]}
    numeric = {key: all(type(value) in (int, float) and abs(value) < 1e300 for value in axes[key]) for key in axes}
    across = max(axes, key=lambda key: (len(axes[key]), numeric[key]), default=None)
    ordered = across is not None and numeric[across]
    x = [name if across is None else variant[across] if ordered else str(variant[across]) for variant in variants]
    lines: dict[str, list[int]] = {}
    for row in sorted(range(len(variants)), key=lambda row: x[row] if ordered else row):
        label = ", ".join(f"{key}={value}" for key, value in variants[row].items() if key != across)
        lines.setdefault(label, []).append(row)
    caption = f"Means over {seeds} seeds, with 95% confidence intervals." if seeds > 1 else "One seed, so no intervals."
    if len(lines) > MAX_LINES:
        caption += f" These are the first {MAX_LINES} of {len(lines):,} lines; means.csv has all."
    drawn = list(zip(lines.items(), qualitative.D3[:MAX_LINES], strict=False))
    charts = []
    for figure in telling_figures(means):
        own = means[means["figure"] == figure]
        data = [
            {
                "name": html.escape(label),
                "x": [x[row] if ordered else html.escape(x[row]) for row in rows],
                "y": own["mean"].iloc[rows].tolist(),
                "error_y": {"array": own["ci95"].iloc[rows].fillna(0).tolist(), "thickness": 1, "visible": seeds > 1},
                "mode": "lines+markers" if ordered else "markers",
                "marker": {"color": colour, "size": 7},
                "offsetgroup": label,
            }
            for (label, rows), colour in drawn
        ]
        layout = {
            "title": {"text": html.escape(figure), "font": {"size": 14}},
            "xaxis": {"title": {"text": html.escape(across or "")}, "type": "linear" if ordered else "category"},
            "yaxis": {"automargin": True, "exponentformat": "e"},
            "scattermode": "overlay" if ordered else "group",
            "scattergap": 0.6,
            "showlegend": False,
            "margin": {"l": 50, "r": 10, "t": 40, "b": 50},
        }
        charts.append({"data": data, "layout": layout})
    entries = [f'<span style="color:{colour}">&#9679; {html.escape(label)}</span>' for (label, _), colour in drawn]
    return _PAGE.format(
        title=html.escape(f"Sweep of {name}"),
        library=get_plotlyjs(),
        caption=caption if charts else "No run has a numeric figure to plot.",
        legend=" ".join(entries) if len(lines) > 1 else "",
        charts=json.dumps(charts).replace("<", "\\u003c"),
    )
