"""The reader's own exception, which `DataFile` turns into a message with the file's name and line."""


class DataError(Exception):
    """Something in a file cannot be read safely. `row` counts the table's rows from 0, where one is to blame."""

    def __init__(self, message: str, row: int | None = None) -> None:
        super().__init__(message)
        self.row = row


def counted(count: int, noun: str) -> str:
    """'1 row', '2,048 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
