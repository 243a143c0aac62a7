"""The reader's own exception, which `DataFile` turns into a message with the file's name and line."""

from typing import Any

from ..errors import InputError


class DataError(Exception):
    """Something in a file cannot be read safely.

    `row` counts the table's rows from 0, where one is to blame. `example` holds options under which the file could be
    read, although only the user knows whether they are right.
    """

    def __init__(self, message: str, row: int | None = None, example: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.row = row
        self.example = example


class OpenChoice(InputError):
    """An `InputError` with an `example` of options that settle it, under which `cosim inspect` shows the file."""

    example: dict[str, Any]


def counted(count: int, noun: str) -> str:
    """'1 row', '2,048 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
