"""From plain options to a filter with its static members, inflation and bounds."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

from ensf_lr.errors import InputError, option
from ensf_lr.filters.bounded import Bounded
from ensf_lr.filters.hybrid import Hybrid
from ensf_lr.filters.inflation import Inflated

NO_INFLATION = {
    "factor": 1,
    "relaxation": 0,
    "adaptive": False,
    "perturbations": 0,
    "observation_error": 1,
}
_KEYS = {"static": "data.static", "weight": "hybrid.weight"} | {
    name: f"inflation.{name}" for name in (*NO_INFLATION, "additive")
}


def compose(
    filter: nn.Module,
    *,
    static: Any = None,
    weight: float | None = None,
    lower: Any = None,
    upper: Any = None,
    **inflation: Any,
) -> nn.Module:
    """Wrap `filter` in those of `Hybrid`, `Inflated` and `Bounded` whose arguments are not None."""
    inflation = {name: value for name, value in inflation.items() if value is not None}
    if static is None and weight is not None:
        raise InputError(f"{option('hybrid.weight')} needs {option('data.static')}")
    with _naming_options():
        if static is not None:
            filter = Hybrid(filter, static) if weight is None else Hybrid(filter, static, weight)
        if "additive" in inflation or NO_INFLATION | inflation != NO_INFLATION:
            filter = Inflated(filter, **inflation)
    return filter if lower is None and upper is None else Bounded(filter, lower, upper)


@contextmanager
def _naming_options() -> Iterator[None]:
    """A message about an argument begins with its name, which on the command line is a key."""
    try:
        yield
    except InputError as error:
        message = re.sub(r"^\w+", lambda word: option(_KEYS.get(word[0], word[0])), str(error))
        raise InputError(message) from error
