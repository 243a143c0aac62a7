"""Recognising the columns of charging records by the names that operators give them."""

import re
from dataclasses import dataclass

from cosim import DataFile

_ARRIVAL = (
    r"arriv\w*|plug ?(?:ged )?in|pluggedin|(?<!dis)connect(?:ion|ed)?(?:time)?|check ?in|ankunft\w*|llegada|entry",
    r"start\w*|\w*start|begin\w*|\w*beginn|debut|inicio|inizio|anfang|aloitus\w*|from|von|in",
    r"created|opened",
)
_DEPARTURE = (
    r"depart\w*|plug ?(?:ged )?out|unplug\w*|disconnect\w*|check ?out|abfahrt\w*|salida|leav\w*|exit",
    r"end(?:ed|time|date|datetime|e|zeit\w*|datum)?|\w*ende|stop\w*|finish\w*|fin|fine|eind\w*|slutt?\w*|to|bis|until|out",
    r"closed|completed",
)
_STATED = r"estimat\w*|request\w*|stated|expect\w*|plan\w*|declared|desired|announced|intended|target|geplant\w*"
_ASKED = r"request\w*|req|desired|wanted|need\w*|required|demand\w*|target|angefordert\w*"
_CHARGING = r"charg(?:e|ing)|done|full"
_NOT_A_MOMENT = r"zone|timezone|tz|duration|soc|meter|kwh|wh|id|reason|by|modified|updated|weekday|month"
_ENERGY = r"\w*energ\w*|kwh|wh|mwh|kilo ?watt ?hours|consum\w*|usage|verbrauch|\w*menge|volume|delivered|geladen\w*"
_WHOLE = r"delivered|total|charged|consumed|provided|dispensed|supplied|geladen"
# A share of the energy, or the size of the car's battery: taken only if there is nothing else.
_PART = r"solar|pv|green|grid|(?:off)?peak|day|night|discharg\w*|export\w*|car|vehicle"
_METER = r"meter|zahler\w*|(?:start|stop|end) (?:value|reading)"
_NOT_ENERGY = (
    r"cost|price|fee|tariff|rate|per|capacity|battery|soc|saving\w*|ghg|preis|kosten|eur|usd|gbp|"
    r"start|stop|end|begin|anfang|beginn|ende|initial|final|max|avg|average|cumulative|kw|w"
)
_STATION = (
    r"(?:station|evse|charger|charge ?point|charging ?(?:station|point)|charge ?box|cp|ladepunkt|ladestation|ladesaule|"
    r"wallbox|borne|pdc|laadpaal|laadpunt|cargador)(?: ?(?:id|name|no|nr|number|code|ref|identifier|serial))?",
    r"(?:.* )?(?:station|evse|charger|charge ?point|pdc|borne)(?: u?id| name)?(?: local)?",
    r"(?:space|bay|garage|device|asset|unit|equipment|pole|post)(?: ?(?:id|name|no|number))?",
    r"serial(?: ?(?:no|nr|number))?",
)
_PORT = r"(?:connector|port|plug|socket|outlet|ccs|anschluss|stecker)(?: ?(?:id|no|nr|number|name))?"
_SITE = r"(?:site|location|standort)(?: ?(?:id|name))?"
_UNDATED = ("number", "clock")
_STAY = (
    r"plug ?in|plugged|connect\w*|stay|park\w*|dwell|sojourn|standzeit",
    r"total|session",
    r"duration|dauer|duree|duracion",
    r"charg\w*|ladedauer|ladezeit",
)


@dataclass
class Found:
    """The columns recognised for each role; the first of each list is taken. A time is one column, or date and time."""

    arrival: list[list[str]]
    departure: list[list[str]]
    stated_departure: list[list[str]]
    duration: list[str]
    energy: list[str]
    requested_energy: list[str]
    meter: list[str]
    station: list[str]
    port: list[str]


def _says(pattern: str, spoken: str) -> bool:
    return re.search(rf"(?<!\w)(?:{pattern})(?!\w)", spoken) is not None


def recognise(data: DataFile) -> Found:
    """Find the candidates for every role, best first."""
    names = data.columns[:300]
    spoken = {name: " ".join(data.words(place)) for place, name in enumerate(names, 1)}
    kinds = {name: data.kind(place) for place, name in enumerate(names, 1)}
    # Numbers are dates only if they are large: Unix time, or the days of a spreadsheet.
    timed = kinds | {
        n: "serial" for n in names if kinds[n] == "number" and _is_moment(spoken[n]) and _is_large(data, n)
    }
    numeric = [name for name in names if kinds[name] in ("number", "empty")]
    energies = [name for name in numeric if _says(_ENERGY, spoken[name]) and not _says(_NOT_ENERGY, spoken[name])]
    energies.sort(key=lambda n: (kinds[n] == "empty", _is_part(spoken[n]), not _says(_WHOLE, spoken[n])))
    readings = [n for n in numeric if _says(_METER, spoken[n]) and not _says("soc", spoken[n])]
    meters = [[n for n in readings if _says(end[1], spoken[n])] for end in (_ARRIVAL, _DEPARTURE)]
    spans = [n for n in names if kinds[n] in ("number", "clock", "text") and _is_span(spoken[n])]

    def whole(*patterns: str) -> list[str]:
        return [n for pattern in patterns for n in names if re.fullmatch(pattern, spoken[n]) and kinds[n] != "empty"]

    # Connectors are numbered within something, so they stand for stations only if nothing else does.
    ports = whole(_PORT, r".* connector id")
    return Found(
        arrival=_moments(_ARRIVAL, _DEPARTURE, spoken, timed, stated=False) or _only_moment(spoken, kinds),
        departure=_moments(_DEPARTURE, (), spoken, timed, stated=False),
        stated_departure=_moments(_DEPARTURE, (), spoken, timed, stated=True),
        duration=[name for pattern in _STAY for name in spans if _says(pattern, spoken[name])],
        energy=[name for name in energies if not _says(_ASKED, spoken[name])],
        requested_energy=[name for name in energies if _says(_ASKED, spoken[name])],
        meter=[each[0] for each in meters] if all(meters) else [],
        station=whole(*_STATION) or whole(_SITE) or ports,
        port=ports,
    )


def _is_part(spoken: str) -> bool:
    return _says(_PART, re.sub(r"\b(?:to|from) (?:the )?\w+", "", spoken))  # "delivered to vehicle" is all of it


def _is_moment(spoken: str) -> bool:
    return _says("|".join(_ARRIVAL + _DEPARTURE), spoken) and not _says(_NOT_A_MOMENT, spoken)


def _is_large(data: DataFile, name: str) -> bool:
    cells = [cell for cell in data.text(name)[:200] if cell[:1].isdigit()]
    return 2 * sum(bool(re.match(r"\d{5}|\d[.,]\d+[eE]", cell)) for cell in cells) > len(cells)


def _is_span(spoken: str) -> bool:
    if _says(f"{_ARRIVAL[1]}|{_DEPARTURE[1]}|idle|available|zone", re.sub(r"\bin\b", "", spoken)):
        return False
    return _says(r"duration|\w*dauer|duree|duracion|stay|dwell|sojourn|standzeit|ladezeit|time|hours|minutes", spoken)


def _moments(
    ranks: tuple[str, ...], against: tuple[str, ...], spoken: dict[str, str], kinds: dict[str, str], stated: bool
) -> list[list[str]]:
    """Columns of times for one event. Plugging in and out come before the start and end of charging."""
    found: list[list[str]] = []
    undated: list[list[str]] = []
    eligible = [
        name
        for name, text in spoken.items()
        if _says(_STATED, text) == stated
        and not _says(_NOT_A_MOMENT, text)
        and not _says("|".join(against[:2]) or "$^", text)
    ]
    eligible.sort(key=lambda name: (_says(_CHARGING, spoken[name]), not _says("utc|gmt", spoken[name])))
    # "Connected time" is a length of time, unless it holds dates or has a "Disconnected time" beside it.
    if not any(kinds[name] == "clock" and _says("disconnected time", text) for name, text in spoken.items()):
        eligible = [
            name for name in eligible if kinds[name] not in _UNDATED or not _says("connected time", spoken[name])
        ]
    for pattern in ranks:
        named = [name for name in eligible if _says(pattern, spoken[name]) and not _is_stay(spoken[name], kinds[name])]
        dates = [name for kind in ("datetime", "date", "serial") for name in named if kinds[name] == kind]
        clocks = [name for name in named if kinds[name] == "clock"]
        if dates and not clocks and kinds[dates[0]] != "datetime" and _says("date", spoken[dates[0]]):
            clocks = [
                n for n in named if kinds[n] in ("number", "serial") and n != dates[0] and _says("time", spoken[n])
            ]
        if clocks and dates:
            found.append([dates[0], clocks[0]])
        elif clocks and against:  # one date for the whole row
            undated += [[name, clocks[0]] for name in eligible if kinds[name] in ("date", "datetime")][:1]
        elif clocks:
            undated.append([clocks[0]])
        else:
            found += [[name] for name in dates]
    # Beside whole stamps, a "Connection time" of 01:30:00 is a duration.
    return found or undated


def _is_stay(spoken: str, kind: str) -> bool:
    """'Plugged in (min)' is a length of time, unless it holds dates."""
    return (
        kind in _UNDATED
        and _says("hh mm ss|min|minutes|h|hrs", spoken)
        and not _says(f"start|{_DEPARTURE[1]}|arriv\\w*|depart\\w*", spoken)
    )


def _only_moment(spoken: dict[str, str], kinds: dict[str, str]) -> list[list[str]]:
    """A lone 'Date', with or without a 'Time', is the arrival."""
    plain = [
        name
        for name, text in spoken.items()
        if re.fullmatch(r"(session )?(date|time|date ?time|timestamp|datum|uhrzeit)", text)
    ]
    dates = [name for name in plain if kinds[name] in ("date", "datetime")]
    return [dates + [name for name in plain if kinds[name] == "clock"][:1]] if len(dates) == 1 else []
