// From a chart's traces to the outlines that are drawn, in plotly's form.

const DASHES = ["solid", "4px,3px", "1.5px,2.5px", "8px,3px,2px,3px"];
const SYMBOLS = ["circle", "diamond-open", "square", "x"];
const HELD = new Set(["line", "range", "area"]);

// Plotly reads tags and links in its labels, and names come from users' files.
const asText = (name) => String(name).replace(/[&<>%]/g, (sign) => `&#${sign.charCodeAt(0)};`);

const tint = (color, opacity) => `rgba(${[1, 3, 5].map((k) => parseInt(color.slice(k, k + 2), 16))},${opacity})`;

const WHOLE = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0 });
const SIGNIFICANT = new Intl.NumberFormat("en-US", { maximumSignificantDigits: 5 });

function formatNumber(value) {
  if (!Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  if (size >= 1e12 || (size < 1e-4 && size > 0)) return value.toExponential(2);
  return (size >= 1e4 ? WHOLE : SIGNIFICANT).format(value + 0);
}

// The row that holds at a time, or -1 before the first.
function rowAt(times, seconds) {
  let [low, high] = [0, times.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (times[middle] <= seconds) low = middle + 1;
    else high = middle;
  }
  return low - 1;
}

// The outline of held values within a range of time, as one list of corners for each stretch without a gap.
// Only what is in view is drawn, so the vertical axis fits itself to that.
function stretches(trace, values, [from, to]) {
  const found = [];
  let open = null;
  for (let row = Math.max(rowAt(trace.x, from), 0); row < trace.x.length && trace.x[row] <= to; row++) {
    const until = trace.x[row + 1] ?? trace.until;
    if (!Number.isFinite(values[row]) || until < from) {
      open = null;
      continue;
    }
    if (!open) found.push((open = { x: [], y: [] }));
    open.x.push(Math.max(trace.x[row], from), Math.min(until, to));
    open.y.push(values[row], values[row]);
  }
  return found;
}

const joined = (pieces) => ({
  x: pieces.flatMap((piece) => [...piece.x, null]),
  y: pieces.flatMap((piece) => [...piece.y, null]),
});

function filled(trace, lower, upper, range, opacity) {
  const tops = stretches(trace, upper, range);
  const shapes = stretches(trace, lower, range).map((bottom, k) => ({
    x: [...bottom.x, ...tops[k].x.reverse()],
    y: [...bottom.y, ...tops[k].y.reverse()],
  }));
  return { ...joined(shapes), mode: "none", fill: "toself", fillcolor: tint(trace.color, opacity), hoverinfo: "skip" };
}

function stroke(trace, width) {
  return { color: trace.color, width, dash: DASHES[(trace.variant || Number(Boolean(trace.dashed))) % DASHES.length] };
}

// A line that crosses its range many times is drawn thin and translucent, so that others show through.
function isRestless(values) {
  let [low, high, travel] = [Infinity, -Infinity, 0];
  values.forEach((y, k) => {
    [low, high, travel] = [Math.min(low, y), Math.max(high, y), travel + Math.abs(y - (values[k - 1] ?? y))];
  });
  return travel > 20 * (high - low);
}

function heldLine(trace, values, range, width) {
  const corners = joined(stretches(trace, values, range));
  const dense = isRestless(corners.y.filter((y) => y !== null));
  return { ...corners, mode: "lines", line: stroke(trace, dense ? 0.9 : width), opacity: dense ? 0.85 : 1, hoverinfo: "skip" };
}

function stackedArea(trace, range, stack) {
  return [Math.max, Math.min].flatMap((side, k) => {
    const base = (stack[k] ??= new Float64Array(trace.x.length));
    const top = base.map((level, row) => level + side(trace.y[row] || 0, 0));
    stack[k] = top;
    return top.some((level, row) => level !== base[row]) ? [filled(trace, base, top, range, 0.75)] : [];
  });
}

// The rows of a timeline, in the order that people count: 2 before 10.
function spanRows(traces) {
  const names = new Set(traces.filter((trace) => trace.kind === "spans").flatMap((trace) => trace.names));
  return [...names].sort(new Intl.Collator("en", { numeric: true }).compare);
}

function plotlyTraces(chart, range, axis) {
  const [stack, rows] = [[], new Map(spanRows(chart.traces).map((name, k) => [name, k]))];
  const unit = chart.unit ? ` ${chart.unit}` : "";
  const step = (range[1] - range[0]) / 1000;
  const hover = (trace, describe) => ({
    hoverinfo: "text",
    hovertext: Array.from(trace.x, (_, k) =>
      [trace.names?.[k], trace.label, describe(k)].filter(Boolean).map(asText).join("<br>"),
    ),
  });
  const place = (x) => (chart.x === undefined ? axis.format(x, step) : formatNumber(x));
  const pair = (trace) => hover(trace, (k) => `${formatNumber(trace.y[k])}${unit} at ${place(trace.x[k])}`);
  const draw = {
    line: (t) =>
      chart.x === undefined
        ? [heldLine(t, t.y, range, 1.6)]
        : [{ x: t.x, y: t.y, mode: t.x.length > 1 ? "lines" : "markers", line: stroke(t, 1.6), ...pair(t) }],
    range: (t) => [filled(t, t.y, t.y2, range, t.run === undefined ? 0.16 : 0.08), heldLine(t, t.y, range, 1), heldLine(t, t.y2, range, 1)],
    area: (t) => stackedArea(t, range, stack),
    points: (t) => {
      const marker = { color: t.color, size: 5, opacity: 0.7, symbol: SYMBOLS[(t.variant ?? 0) % SYMBOLS.length] };
      return [{ x: t.x, y: t.y, mode: "markers", marker, ...pair(t) }];
    },
    bars: (t) => {
      const marker = { color: tint(t.color, 0.9 - 0.2 * (t.variant ?? 0)) };
      return [{ type: "bar", x: t.names.map(asText), y: t.y, marker, ...hover(t, (k) => formatNumber(t.y[k]) + unit) }];
    },
    spans: (t) => [
      {
        type: "bar",
        orientation: "h",
        base: Array.from(t.x),
        x: t.x2.map((end, k) => end - t.x[k]),
        y: t.names.map((name) => rows.get(name)),
        width: 0.75,
        marker: { color: t.color, line: { width: 0 } },
        ...hover(t, (k) => `${axis.format(t.x[k], step)} to ${axis.format(t.x2[k], step)}`),
      },
    ],
  };
  return chart.traces.filter((trace) => !trace.hidden).flatMap((trace) => draw[trace.kind](trace));
}
