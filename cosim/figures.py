"""Writing a summary's figures, alike in the terminal and in reports."""

import math
from typing import Any


def is_number(value: object) -> bool:
    """Whether a figure is a finite number."""
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def figure(value: Any, digits: int = 5) -> str:
    """Write a figure with that many significant digits, or with all those before the point."""
    if not is_number(value):
        return "-" if value is None else str(value)
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:,.{digits}g}"
