// Charts that zoom together and share a cursor. Titles and legends are elements of the page, and get names as text.

const MARGIN = { l: 58, r: 22, t: 8, b: 38 };
const LIMIT_COLOR = "#dc2626";
const byId = (id) => document.getElementById(id);

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

function swatch(kind, color, dashed) {
  const made = element("i", `swatch ${kind}${dashed ? " dashed" : ""}`);
  made.style.color = color;
  return made;
}

// The card around a chart. A subclass has the method `draw`, which fills `plot`.
class Chart {
  constructor(board, chart) {
    this.board = board;
    this.heading = element("h3", "");
    this.when = element("span", "when");
    this.note = element("p", "note");
    this.plot = element("div", "plot");
    this.cursor = element("div", "cursor");
    this.legend = element("div", "legend");
    const frame = element("div", "frame", this.plot, this.cursor);
    this.card = element("figure", "card", element("header", "", this.heading, this.when), this.note, frame, this.legend);
    frame.addEventListener("pointermove", (event) => this.onTime && board.point(this.timeAt(event), this));
    frame.addEventListener("pointerleave", () => board.point(null));
    new ResizeObserver(() => this.width && this.width !== frame.clientWidth && this.invalidate()).observe(frame);
    new IntersectionObserver((changes) => {
      this.visible = changes.at(-1).isIntersecting;
      board.schedule();
    }).observe(this.card);
    this.show(chart);
  }

  get onTime() {
    return this.chart.x === undefined;
  }

  show(chart) {
    this.chart = chart;
    const run = this.board.runs?.[chart.run];
    this.heading.replaceChildren(
      chart.title,
      chart.unit ? element("span", "unit", chart.unit) : "",
      chart.component ? element("span", "tag", chart.component) : "",
      run ? element("span", "tag", swatch("points", run.color), run.label) : "",
    );
    this.note.textContent = chart.note ?? "";
    this.plot.setAttribute("role", "img");
    this.plot.setAttribute("aria-label", chart.title);
    this.values = chart.traces.map(() => element("b", ""));
    this.legend.replaceChildren(...chart.traces.map((trace, k) => this.legendEntry(trace, this.values[k])));
    this.invalidate();
  }

  legendEntry(trace, value) {
    const key = swatch(trace.kind, trace.color, trace.dashed || trace.variant);
    const button = element("button", "", key, trace.label, value);
    button.setAttribute("aria-pressed", !trace.hidden);
    button.title = "Show or hide";
    button.onclick = () => {
      trace.hidden = !trace.hidden;
      button.setAttribute("aria-pressed", !trace.hidden);
      this.invalidate();
    };
    return button;
  }

  get timeTicks() {
    const { axis, range } = this.board;
    return axis.ticks(range, Math.max(this.innerWidth / (range[1] - range[0] < 600 ? 90 : 56), 2));
  }

  invalidate() {
    this.stale = true;
    this.board.schedule();
  }

  timeAt(event) {
    const [from, to] = this.board.range;
    const share = (event.clientX - this.plot.getBoundingClientRect().left - MARGIN.l) / this.innerWidth;
    return share >= 0 && share <= 1 ? from + share * (to - from) : null;
  }

  get innerWidth() {
    return this.width - MARGIN.l - MARGIN.r;
  }

  // Put the cursor at a time, and the values that hold then in the legend.
  point(seconds, showTime) {
    const [from, to] = this.board.range;
    const active = seconds !== null && this.onTime;
    this.cursor.style.left = active ? `${MARGIN.l + ((seconds - from) / (to - from)) * this.innerWidth}px` : "";
    this.cursor.classList.toggle("active", active);
    this.when.textContent = active && showTime ? this.board.axis.format(seconds, (to - from) / 1000) : "";
    this.chart.traces.forEach((trace, k) => {
      const at = seconds ?? (this.board.following ? trace.until : null);
      const row = at !== null && this.onTime && HELD.has(trace.kind) && at <= trace.until ? rowAt(trace.x, at) : -1;
      const values = row < 0 ? [] : [trace.y, trace.y2].filter(Boolean).map((column) => formatNumber(column[row]));
      this.values[k].textContent = values.join(" to ");
    });
  }

  padded(levels) {
    const [low, high] = [Math.min(...levels), Math.max(...levels)];
    const room = 0.08 * (high - low || 0.5 * Math.abs(high));
    return [low - room, high + room];
  }
}

// The charts of a page, and the stretch of time that they show.
class Board {
  constructor(ChartClass, { axis, span, runs, marks = [], following = false }) {
    Object.assign(this, { ChartClass, axis: new TimeAxis(axis), span, runs, marks, following, charts: [], zoomed: null });
    const move = (shift, scale) => () => {
      const [from, to] = this.range;
      const [middle, half] = [(from + to) / 2 + shift * (to - from), (scale * (to - from)) / 2];
      this.zoom([middle - half, middle + half]);
    };
    const actions = { earlier: move(-0.5, 1), later: move(0.5, 1), in: move(0, 0.5), out: move(0, 2), all: () => this.zoom(null) };
    for (const [name, action] of Object.entries(actions)) byId(`zoom-${name}`).onclick = action;
    this.refresh();
  }

  get range() {
    return this.zoomed ?? [this.span[0], this.span[1] > this.span[0] ? this.span[1] : this.span[0] + 1];
  }

  add(chart, parent) {
    const made = new this.ChartClass(this, chart);
    this.charts.push(made);
    parent.append(made.card);
    return made;
  }

  // Show a range, moved back inside the run if it overhangs, or with null the whole run.
  zoom(range) {
    const [first, last] = this.span;
    const width = range && Math.max(range[1] - range[0], 1e-5);
    const from = range && Math.min(Math.max(range[0], first), last - width);
    this.zoomed = range && width < last - first ? [from, from + width] : null;
    this.refresh();
  }

  refresh() {
    byId("window").textContent = `${this.axis.formatRange(this.range)} (${this.axis.zone})`;
    for (const name of ["earlier", "later", "out", "all"]) byId(`zoom-${name}`).disabled = !this.zoomed;
    for (const chart of this.charts) if (chart.onTime) chart.invalidate();
    this.point(...(this.following && this.pointed ? this.pointed : [null]));
  }

  point(seconds, source) {
    this.pointed = [seconds, source];
    for (const chart of this.charts) chart.point(seconds, chart === source);
  }

  // Resolves when no chart is left to draw.
  schedule() {
    return (this.drawing ??= this.drawStale().finally(() => (this.drawing = null)));
  }

  // One chart at a time, those in view first, so that the page stays responsive. A live page draws them all in one
  // frame, and those out of view only now and then.
  async drawStale() {
    document.body.dataset.drawn = "false";
    for (let drawn = 0; ; ) {
      if (!this.following || !drawn++) await new Promise((resolve) => setTimeout(resolve));
      const recent = (chart) => this.following && performance.now() - chart.drawnAt < 5000;
      const stale = this.charts.filter((chart) => chart.stale && (chart.visible || !recent(chart)));
      const waiting = stale.sort((a, b) => (a.drawnAt ?? 0) - (b.drawnAt ?? 0));
      const next = waiting.find((chart) => chart.visible) ?? waiting[0];
      if (!next) break;
      next.drawnAt = performance.now();
      next.stale = false;
      next.width = next.plot.parentElement.clientWidth;
      await next.draw();
    }
    document.body.dataset.drawn = "true";
  }
}
