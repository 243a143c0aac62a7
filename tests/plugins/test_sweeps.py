import http.client
import json
import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cosim
from cosim import InputError
from cosim.cli.sweep import parse_axes
from cosim.sweeps.cluster import connect
from cosim.sweeps.shipping import ShippedFiles
from cosim.sweeps.study import Study
from cosim.sweeps.tables import means_table

SCENARIO = """
start = 2024-06-21T12:00:00
duration = "5 s"
every = "1 s"
seed = 10

[components.walk]
type = "walk.py:Walk"
file = "../data/offset.txt"
"""
WALK = """
import os
import time
from pathlib import Path

import cosim
from helper import SCALE


class Walk(cosim.Component):
    file: str
    drift: float = 0.0
    gate: str | None = None
    x = cosim.State(size=1)

    def setup(self):
        self._offset = float(self.locate(self.file, "file").read_text())

    def advance(self, now):
        self.x += SCALE * self.rng.normal() + self.drift
        if self.drift == 13:
            raise ValueError("unlucky")
        if self.drift == 99:
            os._exit(1)
        if self.gate and now == 2 and Path(self.gate).is_dir():
            (Path(self.gate) / f"{os.getpid()}.waits").touch()
            while Path(self.gate).is_dir():
                time.sleep(0.02)

    def summary(self):
        return {"end": self.x[0] + self._offset, "word": "text"}
"""


@pytest.fixture
def project(here):
    files = {"project/run.toml": SCENARIO, "project/walk.py": WALK, "project/helper.py": "SCALE = 2"}
    for name, text in {**files, "data/offset.txt": "100"}.items():
        (here / name).parent.mkdir(exist_ok=True)
        (here / name).write_text(text)
    return "project/run.toml"


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return found


class Cluster:
    """A real scheduler and its workers, each in a folder of its own."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self.start("scheduler", "--port", "0", "--scheduler-file", folder / "scheduler.json")

    def start(self, kind, *options):
        home = self.folder / str(len(self.processes))
        home.mkdir()
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        words = [sys.executable, "-m", "dask", kind, *local, *options]
        self.processes.append(subprocess.Popen(words, cwd=home, stderr=subprocess.DEVNULL))

    @property
    def address(self):
        path = self.folder / "scheduler.json"
        return json.loads(wait_for(lambda: path.exists() and path.read_text().endswith("}") and path.read_text()))[
            "address"
        ]

    def add_worker(self):
        self.start("worker", self.address, "--nthreads", "1", "--no-nanny", "--local-directory", ".")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    made = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        made.add_worker()
        yield made
    finally:
        for process in made.processes:
            process.kill()
            process.wait()


def done(folder):
    return len((folder / "runs.jsonl").read_text().splitlines())


def test_two_remote_workers_one_killed_midway_give_the_figures_of_single_runs(project, cluster, here):
    (here / "data/lines.dss").write_text(
        "new line.a bus1=sourcebus bus2=b r1=0.5 x1=1\nnew load.l bus1=b kv=12.47 kw=900"
    )
    (here / "project/net.dss").write_text(
        "new circuit.c basekv=12.47\nredirect ../data/lines.dss\nset voltagebases=[12.47]\ncalcv"
    )
    pv = {"type": "solar", "feeder": "feeder", "at": "b.1", "rating_kva": 100, "cloud_cover": 0.5}
    feeder = {"type": "feeder", "network": "project/net.dss"}
    settings = {"components.feeder": feeder, "components.pv": pv, "walk.gate": str(here / "gate")}
    cases = [(drift, seed) for drift in (0, 1) for seed in range(10, 14)]
    singles = [cosim.run(project, seed=seed, set={**settings, "walk.drift": drift}) for drift, seed in cases]
    cluster.add_worker()
    victim = cluster.processes[-1]
    with connect(cluster.address, 0) as client:
        client.wait_for_workers(2, timeout=120)
    (here / "gate").mkdir()
    with ThreadPoolExecutor() as pool:
        options = {"vary": {"walk.drift": [0, 1]}, "seeds": 4, "set": settings, "recordings": True}
        sweeping = pool.submit(cosim.sweep, project, here / "out", scheduler=cluster.address, **options)
        try:
            wait_for(lambda: sweeping.done() or (here / f"gate/{victim.pid}.waits").exists())
            victim.kill()  # in the middle of a run
            shutil.rmtree("project")  # so that no worker can be reading the client's files
            shutil.rmtree("data")
        finally:
            shutil.rmtree("gate")
        assert list(sweeping.result()["status"]) == ["complete"] * 8
    rows = pd.read_csv("out/summary.csv", float_precision="round_trip")
    assert list(rows.columns[:3]) == ["seed", "walk.drift", "status"]
    assert list(zip(rows["walk.drift"], rows["seed"], strict=True)) == cases
    for row, single in zip(rows.to_dict("records"), singles, strict=True):
        figures = {f"{name}.{key}": value for name, own in single.summary.items() for key, value in own.items()}
        assert {key: row[key] for key in figures} == figures
        assert cosim.load(here / "out" / row["recording"]).difference(single) is None
    assert cosim.replay(here / "out" / rows["recording"][0], trust=True).difference(singles[0]) is None


def test_variants_share_their_random_numbers(project, cluster, command, here):
    arguments = ["--vary", "walk.drift=0,1", "--seeds", 5, "--scheduler", cluster.address]
    status, out, _ = command("sweep", project, "-o", "out", *arguments)
    assert status == 0
    assert "walk.drift=1" in out
    first, second = pd.read_csv("out/means.csv").to_dict("records")
    assert first["ci95"] > 1
    assert (second["difference"], second["difference_ci95"]) == pytest.approx((5, 0), abs=1e-12)
    assert '"text": "walk.end"' in (here / "out/plot.html").read_text(encoding="utf-8")


def test_a_repeat_does_only_what_is_missing(project, cluster, here, caplog):
    def sweep(drifts, seeds, **more):
        before = done(here / "out") if (here / "out").exists() else 0
        rows = cosim.sweep(project, "out", vary={"walk.drift": drifts}, seeds=seeds, scheduler=cluster.address, **more)
        return done(here / "out") - before, list(rows["walk.end"])

    count, ends = sweep([0], 2)
    assert count == 2
    assert sweep([0], 2) == (0, ends)
    assert sweep([1, 0], 3)[0] == 4
    ledger = here / "out/runs.jsonl"
    ledger.write_bytes(ledger.read_bytes()[:-20])  # as a crash leaves it
    assert sweep([1, 0], 3)[0] == 1
    assert sweep([1, 0], 3)[0] == 0
    assert sweep([0], 2, recordings=True) == (2, ends)
    (here / "data/offset.txt").write_text("200")
    assert sweep([0], 2) == (2, pytest.approx(np.add(ends, 100)))
    assert "had other settings, files or code" in caplog.text
    (here / "project/helper.py").write_text("SCALE = 0")
    assert sweep([0], 2) == (2, [200, 200])


def test_failed_runs_are_reported_and_the_rest_go_on(project, cluster, command, here):
    (here / "other.txt").write_text("7")
    varied = ["--vary", "walk.drift=0,13,fast", "--vary", "walk.file=other.txt,absent.txt"]
    status, _, err = command("sweep", project, "-o", "out", *varied, "--scheduler", cluster.address)
    rows = pd.read_csv("out/summary.csv")
    assert status == 1
    assert "5 of 6 runs failed" in err
    assert list(rows["status"]) == ["complete"] + ["failed"] * 5
    assert "'absent.txt' not found" in rows["error"][1]
    assert "unlucky\n  walk.py, line" in rows["error"][2]
    assert "walk.drift: should be a valid number" in rows["error"][4]
    assert list(pd.read_csv("out/means.csv")["runs"]) == [1, 0, 0, 0, 0, 0]


class Constant(cosim.Component):
    level: float = 1.0

    def summary(self):
        return {"level": self.level}


def test_classes_of_the_callers_own_travel_by_value(cluster, here):
    class Double(Constant):
        def summary(self):
            return {"level": 2 * self.level}

    scenario = {"start": "2024-01-01", "duration": "1 s", "every": "1 s", "components": {"c": {}}}
    vary = {"c.type": [Constant, Double], "c.level": np.array([3.0]), "seed": [4, 2]}
    rows = cosim.sweep(scenario, "out", vary=vary, scheduler=cluster.address)
    expected = [[4, "Constant", 3], [2, "Constant", 3], [4, "Double", 6], [2, "Double", 6]]
    assert rows[["seed", "c.type", "c.level (result)"]].to_numpy().tolist() == expected


def test_an_interrupted_sweep_keeps_what_is_done(project, cluster, here):
    def interrupt():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Study(project, "out", {}, 3, {}, False).run(cluster.address, None, interrupt)
    assert sorted(pd.read_csv("out/summary.csv")["status"]) == ["complete", "missing", "missing"]
    assert list(cosim.sweep(project, "out", seeds=3, scheduler=cluster.address)["status"]) == ["complete"] * 3
    assert done(here / "out") == 3


def test_a_script_with_no_main_guard_survives_a_run_that_kills_its_worker(project, here):
    call = f"cosim.sweep('{project}', 'out', vary={{'walk.drift': [0, 99, 1]}}, workers=1)"
    (here / "script.py").write_text(f"import cosim\nprint(*{call}['status'])")
    # As on a busy machine, Dask's patience with a dead worker runs out before its replacement has started.
    impatient = os.environ | {"DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "10ms"}
    finished = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, timeout=300, env=impatient)
    assert finished.stdout.split() == ["complete", "failed", "complete"], finished.stderr
    assert "kills its worker" in finished.stderr
    assert "Traceback" not in finished.stderr


def test_a_helics_peer_travels_with_its_scenario(cluster, checkout, here):
    pytest.importorskip("helics")
    path, settings = checkout / "examples/helics/scenario.toml", {"duration": "5 s"}
    rows = cosim.sweep(path, "out", set=settings, scheduler=cluster.address)
    assert rows["pv.reactive_kvarh"][0] == cosim.run(path, set=settings).summary["pv"]["reactive_kvarh"] > 0


def test_the_local_cluster_listens_on_loopback_and_serves_no_pages():
    psutil = pytest.importorskip("psutil")
    before = dict(os.environ)
    with connect(None, 1) as client:
        pids = [os.getpid(), *client.run(os.getpid).values()]
        sockets = [each for pid in pids for each in psutil.Process(pid).net_connections() if each.status == "LISTEN"]
        assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
        assert list(client.run(signal.getsignal, signal.SIGINT).values()) == [signal.SIG_IGN]
        page = http.client.HTTPConnection("127.0.0.1", client.cluster.scheduler.http_server.port, timeout=60)
        page.request("GET", "/status")
        assert page.getresponse().status == 404
        page.close()
    assert dict(os.environ) == before, "the workers' variables would change every process started later"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--vary", "walk.drift"], "write KEY=A,B"),
        (["--vary", "walk.drift=1,,2"], "write KEY=A,B"),
        (["--vary", "walk.drift=1,1"], "listed twice"),
        (["--vary", "walk.drift=1,1.0"], "listed twice"),
        (["--vary", "walk.drift=1", "--vary", "walk.drift=2"], "given twice"),
        (["--vary", "wlk.drift=1,2"], "--vary wlk.drift: 'wlk' is no component"),
        (["--vary", "walk.drft=1,2"], "did you mean 'drift'"),
        (["--vary", "walk.drift=1,2", "--set", "walk.drift=3"], "both set and varied"),
        (["--vary", "seed=1,2", "--seeds", "2"], "both listed and counted"),
        (["--vary", "seed=1,x"], "whole number"),
        (["--seeds", "0"], "whole number from 1"),
        (["--workers", "0"], "1 or more"),
        (["--scheduler", "nonsense://x"], "cannot reach a Dask scheduler"),
    ],
)
def test_bad_input_runs_nothing(project, command, arguments, message, here):
    status, _, err = command("sweep", project, "-o", "out", *arguments)
    assert status == 2
    assert message in err
    assert not (here / "out/summary.csv").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": ["walk.drift=1,2"]}, "a dict of lists"),
        ({"seeds": [1, 2]}, "vary the key seed"),
        ({"scheduler": object()}, "should be an address"),
    ],
)
def test_bad_arguments_from_python(project, options, message):
    with pytest.raises(InputError, match=message):
        cosim.sweep(project, "out", **options)


def test_a_table_that_cannot_be_replaced_loses_no_run(project, cluster, command, here):
    (here / "out/means.csv").mkdir(parents=True)
    (here / "out/runs.jsonl").touch()
    arguments = "sweep", project, "-o", "out", "--scheduler", cluster.address
    status, _, err = command(*arguments)
    assert status == 1
    assert re.search("cannot write out.means.csv.*close it in other programs", err)
    (here / "out/means.csv").rmdir()
    assert "(1 from before)" in command(*arguments).stdout


def test_what_goes_to_a_worker_does_not_depend_on_the_clients_system(project, here):
    study = Study(project, "out", {"walk.gate": [None, "x"]}, np.int64(2), {}, False)
    assert [str(run) for run in study.runs[:2]] == ["walk.gate=(not set), seed 10", "walk.gate=(not set), seed 11"]
    assert b"PosixPath" not in pickle.dumps(study._cargo), "one system's paths cannot be unpickled on another"
    study._cargo.unpack(root := here / "worker")
    files = ShippedFiles(root, study._cargo.folder, study.variants[0].needs.answers)
    assert files.locate("walk", "..\\data\\offset.txt", named=True).read_text() == "100"


def test_a_yes_or_no_figure_has_a_mean_though_a_run_is_missing():
    (row,) = means_table([{}], pd.DataFrame({"met": [True, None, False], "word": "a"})).to_dict("records")
    assert (row["figure"], row["runs"], row["mean"]) == ("met", 2, 0.5)


def test_another_programs_summary_is_not_overwritten(project, here):
    (here / "summary.csv").write_text("mine")
    with pytest.raises(InputError, match="is not from a sweep"):
        cosim.sweep(project, ".")
    assert (here / "summary.csv").read_text() == "mine"


def test_values_are_split_only_at_the_top():
    axes = parse_axes(["a=1, 2.5,true,15 min", 'b=[1,2],[3],{x=1,y=2},"p,q"'])
    assert axes == {"a": [1, 2.5, True, "15 min"], "b": [[1, 2], [3], {"x": 1, "y": 2}, "p,q"]}


def test_intervals_equal_scipys():
    values = np.random.default_rng(0).normal(size=(2, 7))
    values[1, 3] = np.nan
    second = means_table([{"k": 0}, {"k": 1}], pd.DataFrame({"f": values.ravel()})).iloc[1]
    own = stats.ttest_1samp(np.delete(values[1], 3), 0).confidence_interval()
    paired = stats.ttest_rel(*np.delete(values[::-1], 3, axis=1)).confidence_interval()
    assert second["runs"] == 6
    assert second["mean"] + np.array([-1, 1]) * second["ci95"] == pytest.approx(tuple(own))
    assert second["difference"] + np.array([-1, 1]) * second["difference_ci95"] == pytest.approx(tuple(paired))
