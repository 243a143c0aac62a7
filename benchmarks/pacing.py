"""Lateness in real time: IEEE 123 with voltage control and recording at 10 ms steps, beside `simpy.rt`.

`simpy.rt` paces the very same simulation, one step at a time. Lateness is how long after its deadline a step begins.
The optional argument is the length of each run in seconds (default 60).
"""

import json
import re
import subprocess
import sys
import time

import numpy as np
import simpy.rt
import tomli_w
from closed_loop import FILES, scenario

import cosim

SECONDS = int(sys.argv[1]) if len(sys.argv) > 1 else 60


def paced(period_ms, seconds):
    return scenario("ieee123", 30, 40, seconds) | {"every": f"{period_ms} ms"}


def show(name, timing):
    figures = ", ".join(f"{key} {timing[f'lateness_{key}_ms']:.3f} ms" for key in ("p50", "p99", "max"))
    print(f"{name}: lateness {figures}, {timing['overruns']} overruns", flush=True)


def on_simpy():
    simulation = cosim.Simulation(paced(10, SECONDS), next(FILES))
    simulation.step()
    environment, late = simpy.rt.RealtimeEnvironment(factor=0.01, strict=False), []

    def steps():
        for _ in range(100 * SECONDS - 1):
            yield environment.timeout(1)
            late.append(1000 * (time.monotonic() - environment.real_start - 0.01 * environment.now))
            simulation.step()

    environment.process(steps())
    environment.sync()
    environment.run()
    simulation.close()
    return simulation.recording, figures(late)


def floor():
    """What the machine allows: a loop that does no work and never sleeps."""
    began, late = time.perf_counter(), []
    for step in range(1, 100 * SECONDS // 3):
        while (behind := time.perf_counter() - began - step / 100) < 0:
            pass
        late.append(1000 * behind)
    return figures(late)


def figures(late_ms):
    named = zip(("p50", "p99", "max"), np.percentile(late_ms, [50, 99, 100]), strict=True)
    return {f"lateness_{key}_ms": value for key, value in named} | {"overruns": sum(late > 10 for late in late_ms)}


def with_live_page():
    """Run from the command line, with the page open in headless Chromium on the same machine."""
    import shutil

    from playwright.sync_api import sync_playwright

    if not (browser := shutil.which("chromium")):
        return print("with the live page open: skipped, as chromium is not on PATH")
    output = next(FILES)
    output.with_suffix(".toml").write_text(tomli_w.dumps(paced(10, SECONDS)), encoding="utf-8")
    command = ["run", output.with_suffix(".toml"), "-o", output, "--speed", "1", "--live", "--json"]
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser, args=quiet).new_page()
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen([sys.executable, "-m", "cosim", *command], **pipes) as process:
            page.goto(next(found[0] for line in process.stderr if (found := re.search(r"http://\S+", line))))
            show("cosim with the live page open", json.loads(process.communicate()[0])["timing"])


def shortest_period():
    """The shortest period at which 99% of steps begin within one period of their deadline, over 5 s."""
    held = None
    for period_ms in (5, 2, 1, 0.5, 0.3, 0.2, 0.15, 0.1):
        timing = cosim.run(paced(period_ms, 5), speed=1).timing
        if timing["lateness_p99_ms"] > period_ms:
            break
        held = period_ms, timing
    show(f"shortest period held, {held[0]} ms", held[1]) if held else print("no period of 5 ms or less was held")


if __name__ == "__main__":
    ours = cosim.run(paced(10, SECONDS), speed=1)
    show("cosim", ours.timing)
    recording, timing = on_simpy()
    show("simpy.rt", timing)
    assert ours.difference(recording) is None
    ratio = timing["lateness_p99_ms"] / ours.timing["lateness_p99_ms"]
    print(f"p99 ratio {ratio:.1f} (target under 0.2 ms: {'met' if ours.timing['lateness_p99_ms'] < 0.2 else 'MISSED'})")
    show("an empty spinning loop", floor())
    with_live_page()
    shortest_period()
