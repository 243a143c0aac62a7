"""The built wheel holds everything, and works installed read-only, away from the checkout."""

import json
import os
import shutil
import site
import stat
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = {"cosim": "cosim", "components": "cosim/components", "scenarios": "cosim/scenarios"}


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    source = tmp_path_factory.mktemp("source")  # a copy, as building leaves files behind
    for name in PACKAGES:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=source, check=True, capture_output=True
    )
    (built,) = source.glob("dist/*.whl")
    return built


def test_the_wheel_holds_every_module_and_data_file_in_one_package(wheel):
    files = [path for name in PACKAGES for path in (ROOT / name).rglob("*") if path.is_file()]
    parts = [path.relative_to(ROOT).parts for path in files if "__pycache__" not in path.parts]
    expected = {"/".join([PACKAGES[first], *rest]) for first, *rest in parts}
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name} == expected


def test_a_read_only_install_runs_and_reports_from_a_folder_with_spaces(wheel, tmp_path):
    target, work = tmp_path / "site packages", tmp_path / "my studies"
    zipfile.ZipFile(wheel).extractall(target)
    work.mkdir()
    for path in target.rglob("*"):
        path.chmod(path.stat().st_mode & ~(stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH))
    # -S skips the hook of the editable install, so that nothing can come from the checkout.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(target), *site.getsitepackages()])}

    def python(*arguments):
        result = subprocess.run(
            [sys.executable, "-S", *arguments], cwd=work, env=environment, capture_output=True, text=True
        )
        assert result.returncode == 0, result.stderr
        return result.stdout

    assert python("-c", "import cosim; print(cosim.__file__)").startswith(str(target))
    result = json.loads(python("-m", "cosim", "run", "ieee13-overvoltage", "--json"))
    assert result["status"] == "complete"
    python("-m", "cosim", "report", result["recording"], "-o", "report.html")
    assert "feeder" in (work / "report.html").read_text(encoding="utf-8")
