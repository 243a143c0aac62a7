"""Run every benchmark, or those named, one after another, in an environment of their own that holds the peers.

python benchmarks/run.py [NAME ...]
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

HERE = Path(__file__).resolve().parent
ENVIRONMENT = Path(os.environ.get("COSIM_PEERS", HERE.parent / ".venv-peers"))
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
PEERS = ["acnportal", "altdss", "mosaik", "playwright", "power-grid-model", "psutil", "setuptools<80"]
# Both sides of a race get one core. On small problems, waking BLAS threads takes longer than the work.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def install() -> None:
    """Create the environment once. It holds cosim too, so that both sides of a race share one process."""
    done = ENVIRONMENT / "installed"
    if not done.exists() or done.stat().st_mtime < (HERE.parent / "pyproject.toml").stat().st_mtime:
        venv.create(ENVIRONMENT, with_pip=True)
        subprocess.run([PYTHON, "-m", "pip", "install", "-q", "-e", f"{HERE.parent}[gym,helics]", *PEERS], check=True)
        done.touch()


def main(names: list[str]) -> int:
    """Return 1 if a benchmark failed, which includes the two sides computing different answers."""
    scripts = {path.stem: path for path in sorted(HERE.glob("*.py")) if "__main__" in path.read_text(encoding="utf-8")}
    del scripts["run"]
    if unknown := sorted(set(names) - set(scripts)):
        sys.exit(f"no benchmark '{unknown[0]}'; choose from {', '.join(scripts)}")
    install()
    failed = []
    for name in names or scripts:
        print(f"\n== {name}", flush=True)
        if subprocess.run([PYTHON, scripts[name]], env=os.environ | ONE_THREAD).returncode:
            failed.append(name)
    if failed:
        print(f"\nfailed: {', '.join(failed)}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
