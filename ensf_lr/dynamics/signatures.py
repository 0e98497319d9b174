"""Telling from a function's parameters whether it takes the time."""

from collections.abc import Callable, Collection
from typing import Any

from ensf_lr.errors import InputError
from ensf_lr.runtime.introspection import parameters

# "first", "second", the name of a keyword, or None for a function of the state alone.
TimePlace = str | None

_TIME_NAMES = ("t", "time")


def place_of_time(function: Callable[..., Any], constants: Collection[str]) -> TimePlace:
    """Go by the parameters that need a value and are not `constants`."""
    required = [
        parameter
        for parameter in parameters(function)
        if parameter.default is parameter.empty
        and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        and parameter.name not in constants
    ]
    if len(required) < 2:
        return None
    second = required[1]
    by_keyword, named_time = second.kind == second.KEYWORD_ONLY, second.name in _TIME_NAMES
    if len(required) > 2 or (by_keyword and not named_time):
        raise InputError(
            f"the function needs {', '.join(parameter.name for parameter in required)}, but is "
            "given only (state) or (t, state); name any others in constants"
        )
    return second.name if by_keyword else "second" if named_time else "first"
