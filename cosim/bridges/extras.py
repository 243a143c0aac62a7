"""Importing an optional dependency, and saying how to install it."""

import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from ..errors import InputError


def require(package: str, extra: str) -> Any:
    """Import the package that an extra provides."""
    try:
        return import_module(package)
    except ModuleNotFoundError as error:
        if error.name != package:
            raise
    # cosim is not on PyPI, so a command that names it could fetch a stranger's package.
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    # An environment that uv made has no pip.
    install = f"{python} -m pip install" if find_spec("pip") else f"uv pip install --python {python}"
    raise InputError(
        f"this needs the package {package} (cosim's extra '{extra}'); install it with `{install} {package}`"
    )
