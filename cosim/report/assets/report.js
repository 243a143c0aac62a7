// The report: its charts, the explorer, and the log's links to them.

async function showReport() {
  const data = JSON.parse(byId("data").textContent);
  const traces = data.charts.flatMap((chart) => chart.traces);
  const arrays = traces.flatMap((trace) => ["x", "x2", "y", "y2"].filter((key) => trace[key]).map((key) => [trace, key]));
  await Promise.all(arrays.map(async ([trace, key]) => (trace[key] = await unpack(trace[key]))));
  const board = new Board(PlotlyChart, data);
  for (const chart of data.charts) board.add(chart, byId("charts"));

  const signals = JSON.parse(byId("signals").textContent);
  if (signals.length) await new Explorer(board, signals, data.palette).choose();
  else byId("explorer").replaceChildren(element("p", "note", "No signal has any recorded values."));

  for (const button of document.querySelectorAll("[data-seconds]")) {
    button.onclick = () => {
      const [seconds, reach] = [Number(button.dataset.seconds), (board.span[1] - board.span[0]) / 40];
      board.zoom([seconds - reach, seconds + reach]);
      byId("charts").scrollIntoView();
    };
  }
  await board.schedule();
  document.body.dataset.loaded = "true";
}

showReport();
