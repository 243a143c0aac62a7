import tomllib
from importlib.resources import files

import pytest


@pytest.fixture(scope="session")
def bundled():
    """Reads a bundled scenario as a dict that a test may change, with its files' full paths."""

    def read(name):
        folder = files("cosim.scenarios")
        scenario = tomllib.loads((folder / f"{name}.toml").read_text())
        for table in scenario["components"].values():
            if "file" in table:
                table["file"] = str(folder / table["file"])
        return scenario

    return read
