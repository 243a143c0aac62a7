"""Importing an optional dependency, and saying how to install it."""

import sys
from importlib import import_module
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
    raise InputError(
        f"this needs the package {package} (cosim's extra '{extra}'); install it with `{python} -m pip install "
        f'{package}`, or in a checkout of cosim with `pip install ".[{extra}]"`'
    )
