"""Column names: the units written in them, their words, and finding the one that a user means."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

from .problems import DataError

_PREFIXES = {"": 1.0, "m": 1e-3, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_ELECTRIC = {"w": "W", "wh": "Wh", "whr": "Wh", "var": "var", "varh": "varh", "va": "VA", "v": "V", "a": "A"}
_SPELLINGS = {
    "degC": "°c degc c celsius degreesc degreec oc",
    "degF": "°f degf f fahrenheit degreesf",
    "K": "kelvin",
    "degree": "° deg degree degrees",
    "percent": "% percent pct",
    "pu": "pu p.u. p.u",
    "m/s": "m/s ms-1 mps m/sec",
    "km/h": "km/h kph kmh",
    "mph": "mph",
    "knot": "kt kts kn knot knots",
    "W/m^2": "wm-2 wm2",
    "W": "watt watts",
    "kW": "kilowatt kilowatts kwatts",
    "MW": "megawatt megawatts",
    "kWh": "kilowatthours kilowatt-hours kwhs",
    "Hz": "hz",
    "dB": "db",
    "dBm": "dbm",
    "Pa": "pa",
    "hPa": "hpa mbar",
    "kPa": "kpa",
    "m": "m",
    "ms": "ms msec milliseconds",
    "s": "s sec secs second seconds",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours",
    "day": "d days",
    "currency": "$ € £ ¥ currency eur euro usd gbp chf dkk nok sek pln czk aud cad nzd jpy cny inr brl zar kr",
    "cent": "ct cent cents ¢ pence",
}
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}
# Programs that tidy names take "kWh" for two words.
_APART = re.compile(r"(?i)(?<![a-z])([kmg])[ _.-](wh|w|varh?|va)(?![a-z])")
_BRACKET = re.compile(r"\[([^\[\]]*)\]|[(\uff08]([^()]*)[)\uff09]")


def read_unit(text: str) -> str | None:
    """The unit that `text` spells, as pint writes it; any money is `currency`, and its hundredth `cent`."""
    written = re.sub(r"[\s·*]", "", unicodedata.normalize("NFKC", text).replace(" per ", "/"))
    lower = written.lower()
    if lower in _UNITS:
        return _UNITS[lower]
    if match := re.fullmatch(r"([kmgt]?)(whr|wh|w|varh|var|va|v|a)(?:[-_]?(?:ac|dc|el|e|p))?", lower):
        prefix, base = match.groups()
        if base in ("v", "a") and prefix in ("g", "t"):
            return None
        # People write "mw" and "mwh" for mega; only the exact "mW" is taken at its word.
        milli = prefix == "m" and (base in ("v", "a") or written == "mW")
        return (prefix if milli or prefix == "k" else prefix.upper()) + _ELECTRIC[base]
    above, slash, below = written.rpartition("/")
    if not slash or not above:
        return None
    top, bottom = read_unit(above), read_unit(below)
    if top and below.lower() in ("m2", "m^2", "sqm"):
        return f"{top}/m^2"
    if top and top.endswith("Wh") and below.lower() in ("hh", "interval", "15min", "30min"):
        return top
    if top and top.endswith("Wh") and bottom == "h":
        return top[:-1]
    if bottom and bottom.endswith(("Wh", "W")):
        top = "cent" if above.lower() in ("p", "c") else top
        return f"{top}/{bottom}" if top in ("currency", "cent") else None
    return None


def unit_ratio(unit: str, other: str) -> float | None:
    """How many `other` make one `unit`, where the two differ only in their prefix."""
    sizes = [re.fullmatch(r"([mkMGT]?)(Wh|W|varh|var|VA|V|A)", each) for each in (unit, other)]
    if sizes[0] and sizes[1] and sizes[0][2] == sizes[1][2]:
        return _PREFIXES[sizes[0][1]] / _PREFIXES[sizes[1][1]]
    return 1.0 if unit == other else None


def words(name: str) -> list[str]:
    """A name's words in lower case without accents: 'kWhDelivered' gives ['kwh', 'delivered']."""
    name = _APART.sub(r"\1\2", name)
    name = re.sub(r"(?:[kKMG]W(?:h|H(?![a-z]))?|[kM]VA[rR]?)(?![a-z])", lambda unit: f" {unit[0].lower()} ", name)
    name = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    name = "".join(c for c in unicodedata.normalize("NFKD", name.casefold()) if not unicodedata.combining(c))
    return re.findall(r"[^\W\d_]+|\d+", name)


def split_unit(name: str) -> tuple[str, str | None]:
    """A column's name up to its unit, and the unit: 'Load [kW]', 'Load (kW)', 'load_kw', 'Load in kW', 'kWhLoad'."""
    name = _APART.sub(r"\1\2", name)
    for bracket in reversed(list(_BRACKET.finditer(name))):
        inside = bracket[1] or bracket[2] or ""
        # "(kWh, 15 min)" and "(net kW)" have a unit; "(1000 kW)" and "(kW / kWp)" have another than it seems.
        terms = re.split(r"[ ,;]+", re.split(r"\d", inside)[0]) if "/" not in inside else []
        unit = read_unit(inside) or next(filter(_is_unmistakable, map(read_unit, terms)), None)
        phase = (
            unit in ("A", "degC") and len(inside) == 1 and not re.search(r"(?i)curr|amp|strom|\bi|temp|bulb|dew", name)
        )
        if unit and not phase:
            return name[: bracket.start()].strip(), unit
    name_outside = _BRACKET.sub(lambda bracket: "#" * len(bracket[0]), name)
    parts = list(re.finditer(r"[^\s_,:.]+" if "p.u" not in name.lower() else r"[^\s_,:]+", name_outside))
    spoken = words(name_outside)
    relative = {"per", "pro", "price", "cost", "tariff", "preis"} & set(spoken)  # "price_kwh" is no energy
    for count in range(min(3, len(parts)), 0, -1):
        unit = read_unit("/".join(part[0] for part in parts[-count:] if part[0].lower() != "per"))
        if unit and _is_unmistakable(unit) and ("/" in unit or not relative or "W" not in unit):
            return re.sub(r"(?i)([\s_]in)?[\s_,:/]*$", "", name[: parts[-count].start()]), unit
    if relative:
        return name, None
    found = {word for word in spoken if re.fullmatch(r"[kmg](w|wh|var|va)|wh", word)}
    if len(found) == 1 and not re.search(r"(?i)\d\s*[kmg]w|/\s*[kmg]w", name):  # "PV 5kW" is a size
        return name, read_unit(found.pop())
    return name, None


def _is_unmistakable(unit: str | None) -> bool:
    """Outside brackets, `_a` may be a phase, `_c` another, and `_min` a minimum."""
    return unit is not None and not re.fullmatch(r"m?A|V|VA|var|deg[CF]|m|min|day|h|m?s|knot", unit)


def unknown_unit(name: str) -> str | None:
    """What stands in square brackets in a name that has no known unit."""
    inside = re.findall(r"\[([^\[\]]*[^\[\]\s-][^\[\]]*)\]", name)
    return inside[-1] if inside and split_unit(name)[1] is None else None


def key(name: str) -> str:
    """A name without letter case, spaces, brackets, and the marks that only part its words."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_()\[\]\"']|(?<=[^\W\d])[-.](?=[^\W\d])", "", name)


def matches(wanted: str, names: Sequence[str], unsure_letters: bool = False) -> list[int]:
    """The places of the names that fit best: exactly, but for case and spaces, or without their unit."""
    asked = key(wanted)
    found = [place for place, name in enumerate(names) if name == wanted]
    for stem in (str, lambda name: split_unit(name)[0], lambda name: _BRACKET.split(name)[0]):
        found = found or [place for place, name in enumerate(names) if key(stem(name)) == asked]
    if not found and unsure_letters:
        # Under a guessed code page, any letter beyond ASCII may stand for another.
        def blur(name: str) -> str:
            return key(re.sub(r"[^\x00-\x7f]+", "?", name))

        if re.search(r"[a-z]", blur(wanted)):
            return matches(blur(wanted), [re.sub(r"[^\x00-\x7f]+", "?", name) for name in names])
    return found


def find(wanted: str | int, names: Sequence[str], unsure_letters: bool = False) -> int:
    """The place of one column, given by its name or by its number counted from 1."""
    if isinstance(wanted, int):
        if not 1 <= wanted <= len(names):
            raise DataError(f"there is no column {wanted}: columns are numbered from 1 to {len(names)}.")
        return wanted - 1
    found = matches(wanted, names, unsure_letters)
    if len(found) > 1:
        choices = ", ".join(f'{place + 1} ("{names[place]}")' for place in found)
        raise DataError(f'"{wanted}" fits several columns: {choices}. Give the full name, or the number.')
    if not found:
        raise DataError(f'there is no column "{wanted}".{nearest(wanted, names)} The columns are {listed(names)}.')
    return found[0]


def nearest(wanted: str, names: Sequence[str]) -> str:
    keys = {key(split_unit(name)[0] or name): name for name in names[:2000]}
    close = difflib.get_close_matches(key(split_unit(wanted)[0] or wanted), keys, n=1)
    close = close or [each for each in keys if key(wanted) and key(wanted) in each]
    return f' Did you mean "{keys[close[0]]}"?' if close else ""


def listed(names: Sequence[str], most: int = 20) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(f'"{name}"' for name in names[:most]) + rest
