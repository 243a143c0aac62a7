import importlib
import logging
import os
import re
import shlex
import signal
import subprocess
import sys
from collections import namedtuple
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings

from cosim.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"
BLOCK = re.compile(r"(?:as\s`([\w.]+)`:\n\n)?```(sh|python|toml)\n(.*?)```", re.S)
Result = namedtuple("Result", "returncode stdout stderr")


def pytest_configure():
    # A test runner in the background ignores Ctrl-C, and the programs that tests start would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def _folder(path, what):
    if not path.is_dir():
        pytest.skip(f"{what} not found at {path}")
    return path


@pytest.fixture(scope="session")
def public_data():
    """Public feeders, charging records and series, which cannot be redistributed with the project."""
    return _folder(Path(os.environ.get("COSIM_TEST_DATA", SHARED / "data")), "public test data (COSIM_TEST_DATA)")


@pytest.fixture(scope="session")
def contract():
    """The scenarios that every release must run unchanged."""
    return _folder(SHARED / "contract", "the contract scenarios")


@pytest.fixture(scope="session")
def checkout():
    return Path(__file__).resolve().parents[1]


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command(here, monkeypatch, capsys):
    """Run the command line in this process, in the empty folder, and return its exit status, output and errors."""
    logger = logging.getLogger("cosim")

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["cosim", *map(str, arguments)])
        before = logger.handlers, logger.propagate
        capsys.readouterr()
        try:
            with pytest.raises(SystemExit) as ended:
                main()
        finally:
            logger.handlers, logger.propagate = before
        result = Result(ended.value.code or 0, *capsys.readouterr())
        assert "Traceback" not in result.stderr
        return result

    return run


def install(project, target):
    """Build a wheel of a project and install it into a folder of its own."""
    ready = int(version("setuptools").split(".")[0]) >= 77  # otherwise pip fetches it
    options = ["--quiet", "--no-deps", "--disable-pip-version-check", *(["--no-build-isolation"] if ready else [])]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, "--target", target, project], check=True)


@pytest.fixture
def follow(checkout, here, command, monkeypatch, capsys):
    """Follow a page of the manual literally: save its files, run its commands and code, and return what they print."""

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

    def run(page, languages=("sh", "python")):
        printed = ""
        for file, language, text in BLOCK.findall((checkout / "docs" / page).read_text(encoding="utf-8")):
            if file:
                Path(file).write_text(text)
                importlib.invalidate_caches()
            elif language not in languages:
                continue
            elif language == "python":
                exec(compile(text, page, "exec"), {})
                printed += capsys.readouterr().out
            elif language == "sh":
                printed += "".join(shell(shlex.split(line)) for line in text.splitlines())
        return printed

    yield run
    sys.modules.pop("dead_band", None)
