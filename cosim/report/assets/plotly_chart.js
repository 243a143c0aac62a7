// A chart of the report, which plotly draws.

class PlotlyChart extends Chart {
  async draw() {
    const { range, axis } = this.board;
    const first = !this.plot.data;
    const options = { displayModeBar: false, showTips: false, doubleClick: false, showAxisDragHandles: false };
    await Plotly.react(this.plot, plotlyTraces(this.chart, range, axis), this.layout(), options);
    if (!first) return;
    this.plot.on("plotly_relayout", (change) => {
      const zoomed = [change["xaxis.range[0]"], change["xaxis.range[1]"]];
      if (this.onTime && zoomed[0] !== undefined) this.board.zoom(zoomed);
    });
    this.plot.on("plotly_doubleclick", () => {
      if (this.onTime) this.board.zoom(null);
      else Plotly.relayout(this.plot, { "xaxis.autorange": true, "yaxis.autorange": true });
    });
  }

  layout() {
    const { chart, board } = this;
    const rows = spanRows(chart.traces);
    const grid = { gridcolor: "#edf0f5", zerolinecolor: "#cbd5e1", linecolor: "#cbd5e1", ticklabelstandoff: 4 };
    const numbers = { exponentformat: "SI", minexponent: 4, separatethousands: true };
    const xaxis = { ...grid, showline: true, zeroline: false };
    const yaxis = { ...grid, ...numbers, type: chart.log ? "log" : "linear", fixedrange: this.onTime, nticks: 7 };
    if (chart.log) yaxis.exponentformat = "power";
    if (this.onTime) {
      Object.assign(xaxis, this.timeTicks, { type: "linear", range: [...board.range], tickangle: 0 });
    } else {
      const named = chart.traces.some((trace) => trace.kind === "bars");
      const title = { text: asText(chart.x), standoff: 6, font: { size: 11 } };
      Object.assign(xaxis, numbers, { title, automargin: true, type: named ? "category" : "linear" });
    }
    if (rows.length) {
      const labelled = rows.map((_, k) => k).filter((k) => k % Math.ceil(rows.length / 10) === 0);
      const ticktext = labelled.map((k) => asText(rows[k].length > 8 ? `…${rows[k].slice(-7)}` : rows[k]));
      Object.assign(yaxis, { range: [rows.length - 0.4, -0.6], tickvals: labelled, ticktext, showgrid: false, zeroline: false });
    }
    const limits = (chart.limits ?? []).map(([value, label]) => ({
      ...{ type: "line", xref: "paper", x0: 0, x1: 1, y0: value, y1: value },
      line: { color: LIMIT_COLOR, width: 1, dash: "5px,4px" },
      label: { text: asText(label), textposition: "start", yanchor: "top", font: { size: 10, color: LIMIT_COLOR } },
    }));
    const marks = (this.onTime ? board.marks : []).map((seconds) => ({
      ...{ type: "line", yref: "paper", y0: 0, y1: 1, x0: seconds, x1: seconds, layer: "below" },
      line: { color: "#94a3b8", width: 1, dash: "2px,3px" },
    }));
    // Plotly would leave no room beyond the limits.
    const levels = (chart.limits ?? []).map(([value]) => value);
    const include = [...(levels.length ? this.padded(levels) : []), ...(rows.length ? [] : this.sharedExtent())];
    if (include.length && !chart.log) yaxis.autorangeoptions = { include };
    return {
      ...{ width: this.width, height: this.plot.clientHeight, margin: { ...MARGIN }, showlegend: false },
      font: { family: getComputedStyle(this.card).fontFamily, size: 11, color: "#526075" },
      dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger scrolls the page
      barmode: rows.length ? "overlay" : "group",
      ...{ hovermode: "closest", xaxis, yaxis, shapes: [...marks, ...limits], uirevision: this.onTime ? undefined : 1 },
    };
  }

  // The charts of one panel for several runs have one vertical scale.
  sharedExtent() {
    const { chart, board } = this;
    const same = (other) => other.run !== undefined && ["title", "component", "unit"].every((key) => other[key] === chart[key]);
    const peers = same(chart) ? board.charts.map((each) => each.chart).filter(same) : [];
    const traces = peers.length > 1 ? peers.flatMap((peer) => plotlyTraces(peer, board.range, board.axis)) : [];
    const values = traces.flatMap((trace) => [...trace.y]).filter(Number.isFinite);
    return values.length ? this.padded([Math.min, Math.max].map((pick) => values.reduce((a, b) => pick(a, b)))) : [];
  }
}
