"""Day first or month first: settled by the dates, the header or the regularity of the result, and else by the user."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from .cells import Cells, Ints, show
from .problems import DataError
from .stamps import READ, Stamps
from .zones import DAY, HOUR, NO_TIME

_SPOKEN = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_HINTS = {"dmy": r"(dd?|tt|jj)\W?mm?\W?(yy|jj|aa)", "mdy": r"mm?\W?dd?\W?yy", "ymd": r"yy\W?mm\W?dd"}


def is_unbroken(walls: Sequence[Ints]) -> bool:
    """Whether a series' times are regular, but for a clock change or a few missing rows. Months count as regular."""
    steps = np.diff(np.unique(walls[0][walls[0] != NO_TIME]))
    if not len(steps):
        return True
    usual = float(np.median(steps))
    return bool(steps.max() <= max(1.2 * usual, usual + 3 * HOUR) and steps.min() >= 0.8 * usual - 3 * HOUR)


def are_visits(walls: Sequence[Ints]) -> bool:
    """Whether the second time follows the first within two weeks in nearly all the rows that span two dates."""
    if len(walls) < 2:
        return True
    known = (walls[0] != NO_TIME) & (walls[1] != NO_TIME)
    first, second = walls[0][known], walls[1][known]
    stays = (second - first)[first // DAY != second // DAY]
    return not len(stays) or bool(((stays > 0) & (stays < 14 * DAY)).mean() > 0.8)


def choose_order(
    columns: Sequence[Stamps],
    cells: Sequence[Cells],
    header: str,
    given: str | None,
    sound: Callable[[Sequence[Ints]], bool],
    why: str,
) -> tuple[str, str | None]:
    """The order of the loose dates in all `columns`, and a notice where it was inferred.

    `sound` says whether one reading's wall-clock times make sense, and `why` is how the notice says so.
    """
    loose = [place for place, stamps in enumerate(columns) if stamps.loose.any()]
    if not loose:
        return "ymd", None
    stamps, texts = columns[loose[0]], cells[loose[0]]
    _refuse_half_converted(stamps, texts)
    walls = {order: [each.wall(order) for each in columns] for order in stamps.orders()}
    failed = {
        order: np.any([(wall == NO_TIME) & (each.state == READ) for wall, each in zip(found, columns, strict=True)], 0)
        for order, found in walls.items()
    }
    if given is not None and given not in walls:
        raise DataError(f'`date_order = "{given}"` does not fit dates like "{show(texts[stamps.loose][0])}".')
    fewest = min(int(rows.sum()) for rows in failed.values())
    orders = [given] if given else [order for order, rows in failed.items() if rows.sum() == fewest]
    other = {"dmy": "mdy", "mdy": "dmy"}.get(orders[0])
    if other and (only_other := np.flatnonzero(failed[orders[0]] & ~failed[other])).size:
        row = int(only_other[0])
        cell = next(t[row] for t, wall in zip(cells, walls[orders[0]], strict=True) if wall[row] == NO_TIME)
        fix = f'Set `date_order = "{other}"`.' if given else "Write all the dates one way."
        rule = "`date_order` says" if given else "other dates in the file are"
        raise DataError(f'"{show(cell)}" is {_SPOKEN[other]}, but {rule} {_SPOKEN[orders[0]]}. {fix}', row)
    differing = np.flatnonzero(np.any([walls[order][loose[0]] != walls[orders[0]][loose[0]] for order in orders], 0))
    if all(np.array_equal(walls[order], walls[orders[0]]) for order in orders):
        return orders[0], None
    hinted = [order for order in orders if re.search(rf"(?i)(?<![a-z])(yy)?{_HINTS[order]}", header)]
    if len(hinted) == 1:
        return hinted[0], None
    row = int(differing[0]) if len(differing) else int(stamps.loose.argmax())
    example = show(texts[row])

    def inferred(order: str, reason: str) -> tuple[str, str]:
        return order, f'dates like "{example}" are read {_SPOKEN[order]}, {reason} (set `date_order`)'

    if "." in stamps.marks and "dmy" in orders:
        return inferred("dmy", "as is usual with dots")
    fitting = [order for order in orders if sound(walls[order])]
    if len(fitting) == 1:
        return inferred(fitting[0], why)
    left = fitting or orders
    if len(left) == 2 and "ymd" in left:
        # Days taken for years spread a short file over decades.
        spans = {order: int(np.ptp(walls[order][0][walls[order][0] != NO_TIME])) for order in left}
        if max(spans.values()) > 5 * min(spans.values()):
            return inferred(min(spans, key=spans.__getitem__), "as they would otherwise be spread over many years")
    choices = " or ".join(f'`date_order = "{order}"` for {_day(walls[order][loose[0]][row])}' for order in orders)
    raise DataError(f'dates like "{example}" can be read in more than one way. Set {choices}.', row)


def _day(wall: int) -> str:
    return str(np.datetime64(int(wall), "ns").astype("M8[D]"))


def _refuse_half_converted(stamps: Stamps, texts: Cells) -> None:
    """A spreadsheet set to another country converts the dates up to the 12th, swapped, and leaves the rest as text."""
    firm = (stamps.state == READ) & ~stamps.loose
    beyond_12 = np.maximum(stamps.month, stamps.day) > 12
    if (
        firm.any()
        and not beyond_12[firm].any()
        and beyond_12[stamps.loose].all()
        and (stamps.month != stamps.day)[firm].any()
    ):
        raise DataError(
            f'dates up to the 12th are written like "{show(texts[firm][0])}" and later ones like '
            f'"{show(texts[stamps.loose][0])}". A spreadsheet has probably swapped day and month in the first kind. '
            "Use the file as it was exported.",
            int(firm.argmax()),
        )
