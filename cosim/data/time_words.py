"""What the names of columns say about time."""

import re
from collections.abc import Sequence

from ..times import SECOND
from .names import split_unit, words
from .zones import ABBREVIATIONS, DAY, HOUR, MINUTE


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIME = _set(
    "time timestamp datetime date stamp ts t dt epoch unix unixtime zeit zeitstempel zeitpunkt uhrzeit datum fecha "
    "tiempo temps horodate tid tijd data dato elapsed hhmm yyyymmdd yyyymmddhh"
)
STARTS = _set("start starts starting begin beginning from von beginn debut inicio inizio van fra hb")
ENDS = _set("end ends ending to until till stop bis ende fin fine tot he settlementdate")
ASIDE = _set(
    "created updated modified revision revised published publish issued issue exported inserted import run download "
    "sunrise sunset duration"
)
FILLER = ABBREVIATIONS | _set(
    "of the in local lst std standard number no nr num id index delivery opr oper operating trade trading"
)
SPANS = {"ms": SECOND // 1000, "s": SECOND, "min": MINUTE, "h": HOUR, "day": DAY}

_PARTS = {
    "year": _set("year yr yy yyyy jahr annee ano anno jaar"),
    "month": _set("month mo mon monat mois mes mese maand"),
    "day": _set("day dy dd tag jour dia giorno dag"),
    "day_of_year": _set("doy dayyear yday julianday jday"),
    "hour": _set("hour hours hr hh h he hb stunde heure heures hora ora uur hourday houryear hourending hourbeginning"),
    "minute": _set("minute minutes min mi mn minuto"),
    "second": _set("second seconds sec ss sekunde"),
    "period": _set("period interval settlementperiod sp slot quarter quarterhour halfhour periodo ptu isp"),
}


def time_words(name: str) -> set[str]:
    """A name's words, and the start or end that is run into one of them, as in INTERVALENDTIME."""
    spoken = set(words(name))
    for word, spellings in (("start", "start|begin"), ("end", "end|stop")):
        pattern = rf"(interval|period|hour|time|date)({spellings})|^({spellings})(ing|ning)?(time|date)"
        spoken |= {word for each in spoken if re.search(pattern, each)}
    return spoken


def says_end(spoken: set[str]) -> bool:
    return bool(spoken & ENDS) and not spoken & STARTS


def parts_named(names: Sequence[str]) -> list[str | None]:
    """For each column, the part of a date or time that it is named after."""
    parts: list[str | None] = []
    for written in names:
        name = re.sub(r"\[.*\]|\(.*\)", "", written).strip()
        spoken = [word for word in words(name) if word not in FILLER]
        joined = ("".join(spoken), "".join(word for word in spoken if word not in STARTS | ENDS))
        part = next((part for each in joined for part, known in _PARTS.items() if each in known), None)
        if name.lower() == "mm":
            part = "minute" if {"month", "hour"} & set(parts) else "month"
        elif name.lower() == "min" and any(other.lower().startswith("max") for other in names):
            part = None
        parts.append(part)
    return parts


def elapsed_unit(name: str) -> str | None:
    """The unit of a column named like 'time [s]', 't_ms' or 'minutes'."""
    spoken = words(name)
    unit = split_unit(f"[{spoken[-1]}]")[1] if spoken else None
    return unit if unit in SPANS and set(spoken[:-1]) <= TIME | {"in", "sim", "simulation", "run"} else None
