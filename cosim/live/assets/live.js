// The live page: it asks for what is new, draws it, and asks again.

const REST_MS = 500;
const { axis, duration } = JSON.parse(byId("data").textContent);
const board = new Board(SvgChart, { axis, span: [0, 0], following: true });
let state = {};
let endRest = () => {};

let ended = false;

const rest = () => ended || new Promise((resolve) => setTimeout((endRest = resolve), REST_MS));

async function command(order) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(order) };
  await fetch("command", options).catch(() => {}); // the run has ended, as the next update will say
  setTimeout(() => endRest(), 150); // by then the run has obeyed
}

byId("pause").onclick = () => command({ paused: state.status !== "paused" });
byId("real-time").onclick = () => command({ speed: 1 });
byId("unpaced").onclick = () => command({ speed: null });
byId("steering").onsubmit = (event) => {
  event.preventDefault();
  command({ speed: byId("speed").valueAsNumber });
};
byId("signal").onchange = async ({ target }) => {
  if (target.value) await command({ watch: target.value });
  target.value = "";
  scrollTo(0, 0);
};

function showState(next) {
  if (next.speed !== state.speed) byId("speed").value = next.speed ?? "";
  state = next;
  const going = state.status === "running" || state.status === "paused";
  Object.assign(byId("status"), { textContent: state.status, className: `badge ${state.status}` });
  byId("pause").textContent = state.status === "paused" ? "Resume" : "Pause";
  byId("controls").disabled = byId("signal").disabled = !going;
  const { time, day, year } = board.axis.parts(state.now ?? 0, duration <= 600 ? 0.1 : 1);
  byId("clock").textContent = time;
  byId("day").textContent = `${day}${year}, ${Math.floor((100 * (state.now ?? 0)) / duration)}% of the run`;
  byId("progress").value = (state.now ?? 0) / duration;
  byId("achieved").textContent = formatNumber(Number(state.achieved?.toPrecision(3)));
  for (const key of ["lateness_ms", "lateness_p99_ms"]) {
    byId(key).textContent = state[key]?.toFixed(state[key] < 10 ? 3 : 0) ?? "–";
  }
  byId("overruns").textContent = formatNumber(state.overruns);
  byId("busiest").textContent = state.overruns && state.busiest ? `most by ${state.busiest}` : "";
  if (going) return true;
  const recording = JSON.parse(byId("recording").textContent);
  const what = { complete: "The run is complete.", failed: "The run failed; the terminal says why.", lost: "The run no longer answers." };
  const then = recording ? ` To see every step: cosim report ${recording}` : "";
  Object.assign(byId("ending"), { textContent: (what[state.status] ?? "The run has stopped.") + then, hidden: false });
  return false;
}

const ARRAYS = ["x", "y", "y2"];
const nameOf = (chart) => JSON.stringify([chart.title, chart.component]);

function replaceCharts(charts) {
  const old = [...board.charts];
  board.charts = [];
  for (const chart of charts.filter(({ traces }) => traces.length)) {
    const same = old.findIndex((shown) => nameOf(shown.chart) === nameOf(chart));
    if (same < 0) {
      board.add(chart, byId("charts"));
      continue;
    }
    const [shown] = old.splice(same, 1);
    for (const trace of chart.traces) trace.hidden = shown.chart.traces.find(({ label }) => label === trace.label)?.hidden;
    shown.show(chart);
    board.charts.push(shown);
  }
  for (const shown of old) shown.card.remove();
  board.charts.forEach((shown, k) => (shown.card.style.order = k));
}

function extendCharts(charts) {
  charts.filter(({ traces }) => traces.length).forEach((chart, k) => {
    board.charts[k].chart.traces.forEach((trace, j) => {
      for (const key of ARRAYS) trace[key]?.push(...chart.traces[j][key]);
      trace.until = chart.traces[j].until;
    });
  });
}

async function follow() {
  for (let place = {}; ; await rest()) {
    const update = await fetch(`update?${new URLSearchParams(place)}`).then((answer) => answer.json()).catch(() => null);
    if (!update) return showState({ ...state, status: "lost" });
    if (!update.state.status) continue;
    const [anew, moved] = [update.place.epoch !== place.epoch, update.until !== board.span[1]];
    (anew ? replaceCharts : extendCharts)(update.charts);
    if (anew || moved || update.place.after !== place.after) {
      board.span = [0, update.until];
      board.refresh();
    }
    place = update.place;
    if (!showState(update.state)) return;
  }
}

// The server stays after the run for as long as this stream is open.
const presence = new EventSource("presence");
presence.onmessage = () => {
  ended = true;
  endRest();
};
follow().finally(() => presence.close());
