"""Conversion between stated units, by UDUNITS, the library that defines CF's."""

import re
from functools import cache
from typing import Any

import numpy as np

from ensf_lr.errors import InputError
from ensf_lr.runtime.extras import require

# What files write, and UDUNITS refuses or misreads: to it, C is a coulomb and mb a millibarn.
_SPELLINGS = {
    r"(deg(rees?)?[ _.]*|° ?)?(c|celsius|celcius|centigrade)|℃": "degC",
    r"(deg(rees?)?[ _.]*|° ?)?(f|fahrenheit)": "degF",
    r"(deg(rees?)?[ _.]*|° ?)?(k|kelvins?)": "K",
    r"pa|pascals?": "Pa",
    r"hpa|hectopascals?|mb|mbar|millibars?": "hPa",
    r"kpa": "kPa",
    r"db|dbar|decibars?": "dbar",
    r"m|gpm|met(er|re)s?( (above|below) .*)?|m a\.?s\.?l\.?": "m",
    r"psu|pss(-?78)?|p\.s\.u\.?|practical[ _]salinity[ _]units?|1\.?e-0?3|0?\.001|‰": "1e-3",
    r"ppt": "1e-3",  # The ocean's parts per thousand. Chemists write pptv.
    r"\(?0 ?- ?1\)?|frac(tion)?|(non|dimension)-?(dimensional|less)|unitless": "1",
    r"deg(rees?)?([ _]?(t|true))?|°": "degree",
    r"rad(ians?)?": "radian",
    r"kts|kn": "knot",
    r"mph": "mile/hour",
    r"kph|kmh": "km/hour",
    r"nmi": "nautical_mile",
    r"-+|\?|none|n/?a|unknown|no[ _]units?": "",
}
# The units of coordinates, so that placing a grid seldom needs the library.
_PLAIN = {
    "Pa": {"Pa": 1.0, "hPa": 100.0, "kPa": 1e3, "dbar": 1e4, "bar": 1e5},
    "m": {"m": 1.0, "km": 1e3, "cm": 0.01},
}


def spelled(unit: Any) -> str:
    """Return a unit as UDUNITS writes it; empty if none is stated.

    >>> spelled("deg C"), spelled("mb"), spelled(None)
    ('degC', 'hPa', '')
    """
    text = "" if unit is None else str(unit).strip()
    usual = (name for pattern, name in _SPELLINGS.items() if re.fullmatch(pattern, text.lower()))
    return next(usual, text)


def convert(values: Any, source: Any, target: Any, *, difference: bool = False) -> Any:
    """Return `values` in the unit `target`; as they are if either unit is not stated.

    Args:
        difference: Whether they are differences, such as errors, which take no offset.

    Raises:
        InputError: A unit is unknown, or the two measure different things.

    >>> print(convert(20, "degC", "kelvin"), convert(1.8, "degF", "K", difference=True).round(9))
    293.15 1.0
    """
    linear = _linear(spelled(source), spelled(target))
    if linear is None:
        raise InputError(f"cannot convert from the unit {source!r} to {target!r}")
    if linear == (1, 0):
        return values
    return np.asarray(values, dtype=float) * linear[0] + (0 if difference else linear[1])


def factor(source: Any, target: str) -> float | None:
    """Return how many of `target` make one `source`; None if that is not stated or not alike.

    >>> factor("centimeters", "m"), factor("K", "m")
    (0.01, None)
    """
    name = spelled(source)
    if not name or any(name in table and target not in table for table in _PLAIN.values()):
        return None
    linear = _linear(name, target)
    return None if linear is None or linear[1] else linear[0]


@cache
def _linear(source: str, target: str) -> tuple[float, float] | None:
    """Return the scale and the offset from one unit to another, if there are such."""
    # Practical salinity has the same numbers under either of its units in CF, 1 and 1e-3.
    if not source or not target or source == target or {source, target} == {"1", "1e-3"}:
        return 1.0, 0.0
    for table in _PLAIN.values():
        if source in table and target in table:
            return table[source] / table[target], 0.0
    cf_units = require("cf_units", f"converting {source} to {target}")
    try:
        with cf_units.suppress_errors():
            units = cf_units.Unit(source), cf_units.Unit(target)
            zero, one, far = units[0].convert(np.array([0, 1, 2.0**40]), units[1])
    except ValueError:
        return None
    scale = float(f"{(far - zero) / 2**40:.15g}")
    # UDUNITS also converts between reciprocals, such as seconds and hertz.
    return (scale, float(zero)) if np.isfinite(zero) and np.isclose(one, zero + scale) else None
