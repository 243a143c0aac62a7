"""The live page, its server, and the run behind them."""

import http.client
import json
import logging
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from urllib.parse import urlsplit

import numpy as np
import pytest
import tomli_w

import cosim
from cosim.live import history, serve

HOSTILE = '<img src="missing.png">'
PATIENCE_S = 120


def ask(address, path="", body=None, **headers):
    place = urlsplit(address)
    connection = http.client.HTTPConnection(place.netloc, timeout=PATIENCE_S)
    headers = ({"Content-Type": "application/json"} if body else {}) | {
        k.replace("_", "-"): v for k, v in headers.items()
    }
    try:
        connection.request("POST" if body else "GET", path if path[:1] == "/" else place.path + path, body, headers)
        answer = connection.getresponse()
        return answer.status, answer.read(), answer.headers
    finally:
        connection.close()


@contextmanager
def running(scenario, folder, *options):
    """Runs the command, and gives it with the address that it prints."""
    (folder / "waves.toml").write_text(tomli_w.dumps(scenario))
    command = [sys.executable, "-m", "cosim", "run", "waves.toml", "-o", "live.h5", "--live", "--json", *options]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process, next(line.split()[1] for line in process.stderr if line.startswith("live: "))
        finally:
            process.kill()


def until(condition, step=lambda: None):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        step()
        time.sleep(0.02)


def test_the_page_follows_and_steers_a_run_without_changing_it(waves, visit, tmp_path):
    scenario = waves("2 h", "1 s", names=["a", HOSTILE], noise=0.1)
    scenario["components"] |= dict.fromkeys(("x1", "x2"), waves()["components"]["wave"])
    with running(scenario, tmp_path, "--speed", "20") as (process, address), visit(address) as page:
        plot = page.get_by_role("img", name="wave.seconds")
        until(lambda: plot.evaluate("plot => plot.data?.[0].y.length ?? 0") > 10)
        assert page.locator("h3").all_inner_texts()[-1].startswith("Lateness")
        assert page.get_by_role("img", name="x2.seconds").count() == 0
        page.select_option("#signal", "x2.seconds")
        page.get_by_role("img", name="x2.seconds").wait_for()
        assert HOSTILE in page.inner_text("#charts")
        assert page.locator("img").count() == 0

        page.click("#pause")
        page.wait_for_selector("#status.paused")
        clock = page.inner_text("#clock")
        hours, minutes, seconds = map(int, clock.split(":"))
        latest = "plot => Math.max(...plot.data[0].y)"
        until(lambda: plot.evaluate(latest) == (hours - 12) * 3600 + minutes * 60 + seconds)
        time.sleep(0.6)
        assert page.inner_text("#clock") == clock

        # A ramp runs from corner to corner, and a drag across the middle half zooms to it.
        area, line = plot.bounding_box(), plot.locator("path").bounding_box()
        assert line["x"] == pytest.approx(area["x"] + 58, abs=4)
        assert line["width"] == pytest.approx(area["width"] - 80, abs=8)
        assert 150 < line["height"] < 194
        page.mouse.move(area["x"] + 58 + (area["width"] - 80) / 4, area["y"] + 50)
        page.mouse.down()
        page.mouse.move(area["x"] + 58 + (area["width"] - 80) * 3 / 4, area["y"] + 50)
        page.mouse.up()
        end = plot.evaluate("() => board.span[1]")
        assert page.evaluate("board.range") == pytest.approx([end / 4, end * 3 / 4], rel=0.02)
        plot.dblclick()
        assert page.evaluate("board.range") == [0, end]

        page.fill("#speed", "50")
        page.click("#set-speed")
        until(lambda: json.loads(ask(address, "update")[1])["state"]["speed"] == 50)
        page.get_by_role("button", name="Resume").click()
        until(lambda: page.inner_text("#clock") > clock)
        page.click("#unpaced")
        page.wait_for_selector("#status.complete")
        assert page.inner_text("#clock") == "14:00:00"
        assert "cosim report live.h5" in page.inner_text("#ending")
        page.set_viewport_size({"width": 360, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert json.loads(process.communicate(timeout=PATIENCE_S)[0])["status"] == "complete"
    assert cosim.load(tmp_path / "live.h5").difference(cosim.run(scenario)) is None


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_ends_a_paused_run_and_its_server(waves, tmp_path):
    with running(waves(), tmp_path, "--speed", "5") as (process, address):
        ask(address, "command", '{"paused": true}')
        until(lambda: json.loads(ask(address, "update")[1])["state"]["status"] == "paused")
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=PATIENCE_S)[1]  # the server holds this pipe too
        assert process.returncode == 130
    assert cosim.load(tmp_path / "live.h5").status == "interrupted"


def test_only_the_page_itself_may_read_or_steer(waves):
    with cosim.Simulation(waves()) as simulation, serve(simulation, pacer := simulation._pace(1, "catch-up")) as feed:
        address, pause = feed.address, '{"paused": true}'
        place = urlsplit(address)
        assert place.hostname == "127.0.0.1"
        status, _, headers = ask(address)
        assert status == 200
        assert "frame-ancestors 'none'" in headers["Content-Security-Policy"]
        assert "Access-Control-Allow-Origin" not in headers
        for path, body in (("", None), ("update", None), ("presence", None), ("command", pause)):
            assert ask(address, f"/wrong%C3%A9/{path}", body)[0] == 403
            assert ask(address, path, body, Host=f"other.example:{place.port}")[0] == 403
            for origin in ("http://other.example", "null", f"http://127.0.0.1:{place.port + 1}"):
                assert ask(address, path, body, Origin=origin)[0] == 403
        assert ask(address, "/")[0] == 403
        assert ask(address, "command", pause, Content_Type="text/plain")[0] == 415
        assert ask(address, "command")[0] == 405
        for body in (
            '{"speed": 0}',
            '{"speed": NaN}',
            '{"speed": true}',
            '{"watch": "no.such"}',
            '{"paused": 1}',
            "[",
            "[]",
        ):
            assert ask(address, "command", body)[0] == 400
        assert ask(address, "command", '{"speed": 5}', Origin=f"http://{place.netloc}")[0] == 204
        until(lambda: pacer.speed == 5, feed.exchange)
        assert not pacer.paused
    assert feed.server.returncode == 0


@pytest.mark.skipif(os.name != "posix", reason="needs SIGSTOP")
def test_a_stuck_or_dead_server_never_holds_up_the_run(waves, caplog, monkeypatch):
    monkeypatch.setattr("cosim.live.feed.logger", logging.getLogger("live-test"))
    simulation = cosim.Simulation(waves(count=20_000))  # a few frames fill the connection
    with simulation, serve(simulation, pacer := simulation._pace(None, "catch-up")) as feed:
        feed.server.send_signal(signal.SIGSTOP)
        for _ in range(50):
            simulation.step()
            feed.exchange()
        assert 0 < len(feed._unsent) < 200_000, "frames are skipped, and none piles up"
        feed.server.send_signal(signal.SIGCONT)
        until(lambda: json.loads(ask(feed.address, "update")[1])["state"].get("now") == 490, feed.exchange)
        pacer.pause()
        feed.server.kill()
        simulation.run()
    assert simulation.status == "complete"
    assert caplog.text.count("the run goes on without it") == 1


def test_the_server_takes_frames_only_from_the_run():
    with socket.socket() as run:
        run.bind(("127.0.0.1", 0))
        command = [sys.executable, "-m", "cosim.live.server", str(run.getsockname()[1])]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
            place = "127.0.0.1", int(server.stdout.readline())
            with socket.create_connection(place, PATIENCE_S) as stranger:
                assert stranger.recv(1) == b""
            run.connect(place)
            run.shutdown(socket.SHUT_WR)
            assert server.wait(PATIENCE_S) == 0


def frame(step, values):
    return {"status": "running", "speed": 1, "wall_s": step, "now_ns": step, "until_ns": step + 1, "worst_ns": 1000} | {
        "sample": (step, values)
    }


def test_the_history_stays_small_and_keeps_a_spike(monkeypatch):
    monkeypatch.setattr(history, "MOST_ROWS", 800)
    shown = history.History({"a.x": ("kW", ["only"])}, None)
    for step in range(1500):
        shown.add(frame(step, {"a.x": np.array([9.0 if step == 77 else 1.0])}))
    whole = shown.update(-1, -1)
    (trace,) = whole["charts"][0]["traces"]
    assert len(trace["y"]) <= 800
    assert max(trace["y"]) == 9
    shown.add(frame(1500, {"a.x": np.array([2.0])}))
    assert shown.update(whole["place"]["epoch"], int(whole["place"]["after"]))["charts"][0]["traces"][0]["y"] == [2.0]


def test_the_key_plots_are_the_reports_and_any_signal_can_join_them(district):
    recording = district[0]
    signals = {name: (recording.unit(name), recording.labels(name)) for name in recording.signals}
    shown = history.History(signals, str(recording.path))
    for name in [*[name for name in signals if name.startswith("pv.")][: history.MOST_ADDED], "feeder.q_kvar"]:
        shown.watch(name)
    shown.add(frame(0, {name: recording[name].iloc[0].to_numpy() for name in shown.watched}))
    charts = {chart["title"]: chart["traces"] for chart in shown.update(-1, -1)["charts"]}
    assert next(iter(charts)) == "feeder.q_kvar"
    assert list(charts)[history.MOST_ADDED : history.MOST_ADDED + 2] == ["Voltage", "Source power"]
    assert charts["Voltage"][0]["y2"] == [recording["feeder.v_pu"].iloc[0].max()]
