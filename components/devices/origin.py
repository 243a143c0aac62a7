"""The key `from`, by which a series or charging records play another date."""

from datetime import date, datetime

from cosim import Component, InputError


def origin_ns(owner: Component, moment: date | None) -> int:
    """The Unix time in the data that is played at the start. A date keeps the start's time of day."""
    clock = owner.clock
    if moment is None:
        return clock.start_ns
    if not isinstance(moment, datetime):
        moment = datetime.combine(moment, clock.start.time())
    try:
        return clock.start_ns + clock.at(moment)
    except InputError as error:
        raise InputError(str(error), key="from") from None
