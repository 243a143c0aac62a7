// A chart of held values against time, as a few SVG paths. Redrawing with plotly would keep a core busy, which a paced
// run on the same machine cannot spare.

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

const COMPACT = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 5 });
const formatLevel = (value) => (Math.abs(value) >= 1e4 ? COMPACT.format(value).replace("K", "k").replace("B", "G") : formatNumber(value));

// About `count` round numbers between two levels.
function roundLevels(low, high, count, leastStep) {
  const power = 10 ** Math.floor(Math.log10((high - low) / count));
  const step = Math.max([1, 2, 5, 10].find((factor) => (high - low) / (factor * power) <= count) * power, leastStep);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step);
}

class SvgChart extends Chart {
  constructor(board, chart) {
    super(board, chart);
    const band = element("div", "band");
    let start = null;
    const along = (event) => event.clientX - this.plot.getBoundingClientRect().left;
    const timeOf = (x) => board.range[0] + ((x - MARGIN.l) / this.innerWidth) * (board.range[1] - board.range[0]);
    this.plot.after(band);
    this.plot.onpointerdown = (event) => {
      if (event.pointerType === "touch" || event.button) return; // a finger scrolls the page
      start = along(event);
      this.plot.setPointerCapture(event.pointerId);
    };
    this.plot.onpointermove = (event) => {
      if (start === null) return;
      Object.assign(band.style, { left: `${Math.min(start, along(event))}px`, width: `${Math.abs(along(event) - start)}px` });
    };
    this.plot.onpointerup = (event) => {
      const ends = [start, along(event)].sort((a, b) => a - b);
      if (start !== null && ends[1] - ends[0] > 5) board.zoom(ends.map(timeOf));
      [start, band.style.width] = [null, 0];
    };
    this.plot.ondblclick = () => board.zoom(null);
  }

  // The levels at the bottom and the top, with room around all that is drawn.
  extent(outlines, level) {
    let [low, high] = [Infinity, -Infinity];
    for (const values of [...outlines.map(({ y }) => y), this.chart.limits.map(([value]) => value)]) {
      for (const each of values.map(level)) if (Number.isFinite(each)) [low, high] = [Math.min(low, each), Math.max(high, each)];
    }
    if (low > high) return [0, 1];
    const flat = high - low <= 1e-9 * Math.abs(high);
    return flat && !high ? [-1, 1] : this.padded(flat ? [high] : [low, high]);
  }

  draw() {
    const { chart, board } = this;
    const [[from, to], height] = [board.range, this.plot.clientHeight];
    const [left, right, bottom] = [MARGIN.l, this.width - MARGIN.r, height - MARGIN.b];
    const outlines = (this.plot.data = plotlyTraces(chart, board.range, board.axis));
    const level = (value) => (value === null ? NaN : chart.log ? Math.log10(value) : value);
    const [low, high] = this.extent(outlines, level);
    const xOf = (seconds) => left + ((seconds - from) / (to - from)) * (right - left);
    const yOf = (each) => bottom - ((each - low) / (high - low)) * (bottom - MARGIN.t);
    const across = (y, kind) => shape("line", { class: kind, x1: left, x2: right, y1: y, y2: y });

    const levels = roundLevels(low, high, 6, chart.log && high - low > 1 ? 1 : 0).flatMap((each) => [
      across(yOf(each), each || chart.log ? "grid" : "axis"),
      shape("text", { x: left - 5, y: yOf(each) + 4, "text-anchor": "end" }, formatLevel(chart.log ? Number((10 ** each).toPrecision(3)) : each)),
    ]);
    const { tickvals, ticktext } = this.timeTicks;
    const times = tickvals.map(xOf).flatMap((x, k) => [
      shape("line", { class: "grid", x1: x, x2: x, y1: MARGIN.t, y2: bottom }),
      ...ticktext[k].split("<br>").map((text, row) => shape("text", { x, y: bottom + 17 + 14 * row, "text-anchor": "middle" }, text)),
    ]);
    const paths = outlines.map(({ x, y, line, fillcolor, opacity }) => {
      let [d, joined] = ["", false];
      y.map(level).forEach((each, k) => {
        if (Number.isFinite(each)) d += `${joined ? "L" : "M"}${xOf(x[k]).toFixed(1)} ${yOf(each).toFixed(1)}`;
        joined = Number.isFinite(each);
      });
      if (!line) return shape("path", { d, fill: fillcolor });
      const dashes = line.dash === "solid" ? "none" : line.dash;
      return shape("path", { d, fill: "none", stroke: line.color, "stroke-width": line.width, "stroke-dasharray": dashes, "stroke-opacity": opacity });
    });
    const limits = chart.limits.filter(([value]) => Number.isFinite(level(value))).flatMap(([value, label]) => [
      across(yOf(level(value)), "limit"),
      shape("text", { class: "limit", x: left + 2, y: yOf(level(value)) + 12 }, label),
    ]);
    this.plot.replaceChildren(shape("svg", { width: this.width, height }, ...times, ...levels, across(bottom, "axis"), ...paths, ...limits));
  }
}
