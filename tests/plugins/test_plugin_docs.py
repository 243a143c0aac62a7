"""The pages on plug-ins, followed literally: their files are saved, and their commands and code are run."""

import importlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

import cosim

BLOCK = re.compile(r"(?:as\s`([\w.]+)`:\n\n)?```(sh|python|toml)\n(.*?)```", re.S)


def install(project, target):
    """Build a wheel of a project and install it into a folder of its own."""
    ready = int(version("setuptools").split(".")[0]) >= 77  # otherwise pip fetches it
    options = ["--quiet", "--no-deps", "--disable-pip-version-check", *(["--no-build-isolation"] if ready else [])]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, "--target", target, project], check=True)


@pytest.fixture
def follow(checkout, here, command, monkeypatch, capsys):
    def shell(words):
        if words[0] == "cd":
            monkeypatch.chdir(words[1])
            monkeypatch.syspath_prepend(Path.cwd())
        elif words[0] == "cosim":
            status, out, err = command(*words[1:])
            assert status == 0, err
            return out
        elif words == ["python", "-m", "pip", "install", "."]:
            install(".", here / "site")
            # From here on, only the installed copy exists.
            os.remove("dead_band.py")
            sys.modules.pop("dead_band", None)
            monkeypatch.syspath_prepend(here / "site")
        elif words == ["python", "-m", "pytest"]:
            done = subprocess.run([sys.executable, *words[1:]], capture_output=True, text=True)
            assert done.returncode == 0, done.stdout
            return done.stdout
        else:
            assert words == ["python", "examples/learn_voltage.py"]  # which has a test of its own
        return ""

    def run(page):
        printed = ""
        for file, language, text in BLOCK.findall((checkout / "docs" / page).read_text(encoding="utf-8")):
            if file:
                Path(file).write_text(text)
                importlib.invalidate_caches()
            elif language == "python":
                exec(compile(text, page, "exec"), {})
                printed += capsys.readouterr().out
            elif language == "sh":
                printed += "".join(shell(shlex.split(line)) for line in text.splitlines())
        return printed

    yield run
    sys.modules.pop("dead_band", None)


def test_the_page_on_controllers_from_cosim_new_to_an_installed_package(follow, here):
    printed = follow("writing-a-controller.md")
    assert "4 passed" in printed
    assert float(re.search(r"\{'used_kwh': ([\d.]+)\}", printed)[1]) == pytest.approx(1.0)
    assert "Rest near 1 pu" in printed  # from `cosim list dead_band`
    assert Path(sys.modules["dead_band"].__file__).parent == here / "site"
    assert cosim.load("packaged.h5").components["control"] == "dead_band"
    assert cosim.load("packaged.h5").difference(cosim.load("own.h5")) is None
    assert cosim.replay("packaged.h5").difference(cosim.load("packaged.h5")) is None


def test_the_page_on_learning(follow):
    pytest.importorskip("gymnasium")
    assert 1.0 < float(follow("learning-agents.md")) < 1.2


def test_the_page_on_helics(follow, checkout, here):
    pytest.importorskip("helics")
    shutil.copytree(checkout / "examples", here / "examples")
    assert "bit for bit" in follow("helics.md")


def test_the_page_on_sweeps(follow, here):
    assert "8 of 8 runs are complete" in follow("sweeps.md")
    # The Python call names the same runs as the command, so it had nothing left to do.
    assert len((here / "study/runs.jsonl").read_text().splitlines()) == 8
