import logging
import sys
from pathlib import Path

import pytest

from cosim.cli import main


@pytest.fixture(scope="session")
def checkout():
    return Path(__file__).resolve().parents[2]


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command(monkeypatch, capsys):
    """Run the command line in this process, and return its exit status, output and errors."""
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
        return ended.value.code or 0, *capsys.readouterr()

    return run
