"""Unit checks and conversions, done when wiring and reading and never in the loop."""

import re
from functools import cache
from typing import Any

from .errors import InputError

_PLAIN = ("", "pu", "1")
_CURRENCIES = ["USD", "EUR", "GBP", "CHF", "JPY", "CNY", "INR", "AUD", "CAD", "NZD", "NOK", "SEK", "DKK", "PLN", "BRL"]
_SYMBOLS = {"$": "USD", "\u20ac": "EUR", "\u00a3": "GBP", "%": "percent", "\u00b0C": "degC", "\u00b0F": "degF"}
_POWER = r"(?<![A-Za-z])([kKMG]?)((?i:varh?|va|wh?))(?![A-Za-z])"
_SPELLING = {"var": "var", "varh": "var*h", "va": "VA", "w": "W", "wh": "Wh"}


@cache
def _registry() -> Any:
    import pint  # takes half a second, which a scenario whose units already agree never pays

    registry = pint.UnitRegistry(on_redefinition="ignore")
    # Dimensions of their own, so that wiring kW to kvar is an error although both are volts times amperes.
    registry.define("var = [reactive_power]")
    registry.define("VA = [apparent_power]")
    registry.define("pu = 1")
    registry.define(f"currency = [currency] = {' = '.join(_CURRENCIES)}")
    registry.define("cent = 0.01 * currency = ct")
    registry.define("bit = [information]")
    registry.define("bps = bit / second")
    return registry


def _parse(unit: str) -> Any:
    text = unit
    for symbol, name in _SYMBOLS.items():
        text = text.replace(symbol, name)
    text = re.sub(_POWER, lambda match: match[1].replace("K", "k") + _SPELLING[match[2].lower()], text)
    text = re.sub(r"(?<=[A-Za-z])([23])\b", r"^\1", text)
    registry = _registry()
    try:
        return registry.Unit(text)
    except Exception:  # pint's parser raises errors of many types
        raise InputError(f"unknown unit '{unit}'; write it like kW, MWh, kvar, m/s, W/m^2, degC or EUR/MWh") from None


@cache
def unit_conversion(source: str, target: str) -> tuple[float, float]:
    """Return `(scale, offset)` such that a value in `source` units is `scale * value + offset` in `target` units.

    Raises InputError where the units are unknown or measure different things. No unit is the same as "pu". All
    currencies count as one, `currency`: there are no exchange rates.
    """
    if source == target or (source in _PLAIN and target in _PLAIN):
        return 1.0, 0.0
    given, wanted = _parse(source), _parse(target)
    special = any(re.search(r"dB|deg(?![CF])|rad", unit) for unit in (source, target))
    angles = all(re.fullmatch(r"deg(ree)?|rad(ian)?", unit) for unit in (source, target))
    if given.dimensionality != wanted.dimensionality or (special and not angles):
        raise InputError(f"cannot convert {source or 'a number without unit'} to {target or 'a number without unit'}")
    zero, one = (float(_registry().Quantity(value, given).to(wanted).magnitude) for value in (0.0, 1.0))
    return float(f"{one - zero:.14g}"), zero
