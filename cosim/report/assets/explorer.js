// The charts on which a reader plots any recorded signal.

// Undo `pack` of packing.py.
async function unpack({ packed, size }) {
  const deflated = Uint8Array.from(atob(packed), (letter) => letter.charCodeAt(0));
  const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const [bytes, count] = [new Uint8Array(planes.length), planes.length / size];
  for (let plane = 0; plane < size; plane++) {
    for (let k = 0; k < count; k++) bytes[k * size + plane] = planes[plane * count + k];
  }
  return size === 8 ? new Float64Array(bytes.buffer) : new Float32Array(bytes.buffer);
}

async function unpackColumns(part) {
  const [x, y] = await Promise.all([unpack(part.x), unpack(part.y)]);
  return { x, columns: Array.from({ length: y.length / x.length }, (_, k) => y.subarray(k * x.length, (k + 1) * x.length)) };
}

class Explorer {
  constructor(board, signals, palette) {
    Object.assign(this, { board, signals, palette });
    const groups = new Map();
    for (const name of new Set(signals.map((signal) => signal.name))) {
      const component = name.split(".")[0];
      if (!groups.has(component)) groups.set(component, Object.assign(element("optgroup", ""), { label: component }));
      groups.get(component).append(new Option(name, name));
    }
    byId("signal").append(...groups.values());
    byId("signal").onchange = () => this.choose();
    byId("element").onchange = () => this.show();
    byId("keep").onclick = () => {
      this.chart = null;
      this.show();
    };
  }

  get chosen() {
    return this.signals.filter((signal) => signal.name === byId("signal").value);
  }

  choose() {
    const many = this.chosen.some((signal) => signal.count > 1);
    const labels = new Set(this.chosen.flatMap((signal) => signal.labels));
    const single = many ? [...labels].map((label) => new Option(label, `:${label}`)) : [];
    byId("element").replaceChildren(new Option("All elements", "all"), new Option("Their sum", "sum"), ...single);
    byId("element").disabled = !many;
    return this.show();
  }

  async show() {
    const [signals, view, request] = [this.chosen, byId("element").value, (this.request = Symbol())];
    const traces = (await Promise.all(signals.map((signal) => this.traces(signal, view)))).flat();
    if (request !== this.request) return;
    const { name, unit, magnitude, count, labels } = signals[0];
    const notes = [magnitude ? "The magnitude of a complex signal." : ""];
    if (labels.length < count) {
      notes.push(`The list has the ${labels.length} most extreme of ${count} elements; for another, use --signal ${name}:LABEL.`);
    }
    if (!traces.some((trace) => trace.y.some(Number.isFinite))) notes.push("It has no finite value.");
    const chart = { title: name + (view[0] === ":" ? view : ""), unit, note: notes.join(" ").trim(), traces };
    if (this.chart) return this.chart.show(chart);
    this.chart = this.board.add(chart, byId("explored"));
    byId("explored").prepend(this.chart.card);
  }

  async traces(signal, view) {
    const single = view[0] === ":";
    const { x, columns } = await unpackColumns((!single && signal.overview) || signal.elements);
    let found = columns.map((y, k) => ({ kind: "line", label: signal.count > 1 ? signal.labels[k] : signal.name, y }));
    if (single) {
      found = found.filter((trace) => trace.label === view.slice(1));
    } else if (view === "sum") {
      const total = await unpackColumns(signal.sum ?? signal.elements);
      found = [{ kind: "line", label: `Sum of ${signal.count}`, x: total.x, y: total.columns[0] }];
    } else if (signal.overview) {
      const [y, y2, mean] = columns;
      found = [{ kind: "range", label: `Range of ${signal.count}`, y, y2 }, { kind: "line", label: "Mean", y: mean }];
    }
    const [run, several] = [this.board.runs[signal.run], this.board.runs.length > 1];
    return found.map((trace, k) => ({
      ...{ x, until: run.until, ...trace },
      label: several ? `${run.label}: ${trace.label}` : trace.label,
      color: several ? run.color : signal.overview && k ? "#0f172a" : this.palette[k],
      variant: several && !signal.overview ? k : 0,
    }));
  }
}
