"""Bringing a table's values to the model's units, and telling when a unit looks wrong."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ensf_lr.errors import InputError, option
from ensf_lr.geometry import units
from ensf_lr.placement.status import note
from ensf_lr.runtime.extras import require

_FAR, _VERY_FAR = 3, 20  # median misfits, in standard deviations of spread and error together
# Units that are often confused, the table's and the model's, with the factor and the offset.
_CONFUSED = {
    ("°C", "K"): (1, 273.15),
    ("K", "°C"): (1, -273.15),
    ("°F", "°C"): (1 / 1.8, -32 / 1.8),
    ("°F", "K"): (1 / 1.8, 273.15 - 32 / 1.8),
    ("knots", "m/s"): (1852 / 3600, 0),
    ("km/h", "m/s"): (1 / 3.6, 0),
}
_POWERS = {
    f"in a unit {10**k:,} times too {size}": (10.0 ** (sign * k), 0)
    for size, sign in (("large", 1), ("small", -1))
    for k in (1, 2, 3, 6)
}


def checked_units(given: Any, known: list[str]) -> Any:
    """Check the argument `units`: one unit, or one for some of the `known` names."""
    key = option("data.units")
    for name, unit in given.items() if isinstance(given, Mapping) else [(None, given)]:
        if not isinstance(unit, str | int | float | None):
            raise InputError(f"{key} must be a unit such as degC, or map variables to units")
        if name is not None and str(name).lower() not in map(str.lower, known):
            raise InputError(f"{key} names {name!r}, which is none of {', '.join(known)}")
    return given


def conversion(subject: str, stated: Any, given: Any, target: Any) -> tuple[float, float]:
    """Return the factor and the offset that bring numbers to the model's unit, `target`.

    Args:
        stated: The unit that the table states. It counts wherever it can be converted.
        given: The unit that the user gives.
    """
    key, own, given = option("data.units"), units.spelled(stated), units.spelled(given)
    if not units.spelled(target):
        if given:
            message = f"{key} is not applied to {subject}: the model states no unit for it"
            warnings.warn(message, stacklevel=2)
        return 1.0, 0.0
    for source in filter(None, (own, given)):
        try:
            scale = float(units.convert(1.0, source, target, difference=True))
            offset = float(units.convert(0.0, source, target))
        except InputError:
            continue
        if given and given != source:
            note(f"{subject} states the unit {own}, which is taken in place of {key}")
        return scale, offset
    if own or given:
        cause = f"{subject} is in {given or own}, which cannot be converted to the model's {target}"
        if given or (_is_unit(own) and _is_unit(target)):
            raise InputError(
                f"{cause}; give the right unit as {key}, or {target} if it is the same"
            )
        warnings.warn(f"{cause}, so it is taken as it stands", stacklevel=2)
    return 1.0, 0.0


def _is_unit(text: str) -> bool:
    """Tell a unit from a remark in brackets, or from a spelling that no library knows."""
    cf_units = require("cf_units", "converting units")
    try:
        with cf_units.suppress_errors():
            cf_units.Unit(units.spelled(text))
    except ValueError:
        return False
    return True


def check_misfit(name: str, values: Any, std: Any, prior: np.ndarray, unit: Any) -> None:
    """Warn if most values of a type are far from the `(2, rows)` mean and spread of their prior.

    Args:
        unit: That of the prior, if it is known.
    """

    def misfit(scale: float, offset: float) -> float:
        distances = np.abs(values * scale + offset - prior[0]) / np.hypot(std, prior[1])
        return float(np.quantile(distances, 0.5, method="lower"))  # More than half are as far.

    if not len(values) or (found := misfit(1, 0)) < _FAR:
        return
    mistakes: dict[str, tuple[float, float]] = {
        f"in {own}, and the model in {model}": linear
        for (own, model), linear in _CONFUSED.items()
        if not units.spelled(unit) or units.factor(unit, units.spelled(model)) == 1
    }
    mistakes |= _POWERS
    likeliest = min(mistakes, key=lambda mistake: misfit(*mistakes[mistake]))
    # A few values would fit one of so many guesses by chance, unless they are very far off.
    gain = 4 if found > _VERY_FAR or len(values) >= 10 else np.inf
    is_explained = misfit(*mistakes[likeliest]) < min(found / gain, _VERY_FAR)
    if is_explained or found > _VERY_FAR:
        guess = f": they would fit if they were {likeliest}" if is_explained else ""
        warnings.warn(
            f"the values of {name} are about {np.median(values):.5g}, and their prior about "
            f"{np.median(prior[0]):.5g}, which is {found:.0f} standard deviations away. That looks "
            f"like a wrong unit{guess}. State the unit in the file, or as {option('data.units')}",
            stacklevel=2,
        )
