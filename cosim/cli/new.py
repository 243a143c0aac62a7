"""`cosim new`: a folder to start from."""

import os
import shlex
import subprocess
from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError

# They end in .txt so that installers, linters and pytest do not take them for parts of cosim.
_TEMPLATES = Path(__file__).parent.parent / "templates"


def new(folder: Annotated[Path, typer.Argument(help="The folder to make or fill.", show_default=False)]) -> None:
    """Write a scenario, a controller and its test, ready to run and to change."""
    from .console import show

    files = {folder / template.stem: template for template in sorted(_TEMPLATES.glob("*.txt"))}
    if taken := [str(path) for path in files if os.path.lexists(path)]:
        raise InputError(f"this would overwrite {', '.join(taken)}; choose another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, template in files.items():
            path.write_bytes(template.read_bytes())
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}; choose another folder") from None
    show(f"Wrote {', '.join(path.name for path in files)} in {folder}. Next:")
    show(f"  cd {shlex.quote(str(folder)) if os.name == 'posix' else subprocess.list2cmdline([folder])}")
    show("  cosim run scenario.toml")
    show("  python -m pytest          (after: python -m pip install pytest)")
