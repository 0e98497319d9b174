"""Choosing the rows of a window of time, and turning the rows' times into the model's."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ensf_lr.errors import InputError, option
from ensf_lr.formats.source import Source
from ensf_lr.formats.times import Clock

_BOUNDS = {"first": np.greater_equal, "after": np.greater, "last": np.less_equal, "before": np.less}
_ISO_DATE = re.compile(r"(\d{4})-?(\d\d)?-?(\d\d)?[T ]?(\d\d)?:?(\d\d)?:?(\d\d)?")


def in_window(table: pd.DataFrame, window: Any, name: str) -> pd.DataFrame:
    """Return the rows at one time, within [first, last], or within a mapping of `_BOUNDS`."""
    if table.empty:
        return table
    if "time" not in table:
        raise InputError(f"{option('data.time')} is set, but {name} has no times")
    times, keep = table["time"], np.ones(len(table), dtype=bool)
    try:
        bounds = window
        if not isinstance(window, Mapping):
            first, last = window if isinstance(window, list | tuple) else (window, window)
            bounds = {"first": first, "last": last}
        ends = {}
        for bound, end in bounds.items():
            compare, at_end = _BOUNDS[bound], bound in ("after", "last")
            if end is not None:
                own, ends[bound] = _comparable(times, end, at_end)
                keep &= compare(own, ends[bound])
        if ends.keys() >= {"first", "last"} and ends["first"] > ends["last"]:
            raise ValueError
    except (KeyError, TypeError, ValueError):
        example = {"M": "2024-01-31", "O": "2024-01-31", "m": "6h"}.get(times.dtype.kind, "1.5")
        raise InputError(
            f"{option('data.time')} must be a time such as {example}, [first,last], or half-open, "
            f"as {{first: a, before: b}} or {{after: a, last: b}}; got {window}. {name} has "
            f"the times {times.min()} to {times.max()}"
        ) from None
    if not keep.any():
        message = f"{name} has no row at {window}, only {times.min()} to {times.max()}"
        warnings.warn(message, stacklevel=3)
    return table[keep]


def _comparable(times: pd.Series, end: Any, at_end: bool) -> tuple[Any, Any]:
    """Return the times and one end of a window in one type. A date stands for its whole day."""
    if times.dtype.kind in "iuf":
        return times.to_numpy(), float(end)
    if times.dtype.kind == "m":
        if isinstance(end, int | float):
            raise TypeError  # pandas would take it for nanoseconds.
        return times.to_numpy(), pd.Timedelta(end).to_timedelta64()
    if times.dtype.kind == "M":
        # Without its time zone, which the periods of pandas 2.0 refuse.
        period = pd.Period(re.sub(r"(:[\d.]+) ?(Z|[+-][\d:]+)$", r"\1", str(end)))
        # To the microsecond, since nanoseconds span only the years 1678 to 2261.
        moment = period.asfreq("us", "end" if at_end else "start").ordinal
        zone = np.timedelta64(pd.Timestamp(str(end)).utcoffset() or 0, "us")  # Tables are in UTC.
        return times.to_numpy().astype("datetime64[us]"), np.datetime64(moment, "us") - zone
    # Dates of another calendar, in which February may have 30 days, compare as their digits do.
    if (date := _ISO_DATE.fullmatch(str(end))) is None:
        raise ValueError
    codes, distinct = pd.factorize(times)
    digits = np.array([int(time.strftime("%Y%m%d%H%M%S")) for time in distinct])[codes]
    return digits, int("".join(date.groups("")).ljust(14, "9" if at_end else "0"))


def model_times(
    table: pd.DataFrame, name: str, clock: Clock, start_time: float | None
) -> tuple[np.ndarray, str | None]:
    """Return each row's model time, and the date at time 0 if the table has dates."""
    if "time" not in table or table.empty:
        return np.full(len(table), float(start_time or 0)), None
    times = table["time"].to_numpy()
    is_one_date = times.dtype.kind in "mMO" and (times == times[0]).all()
    if is_one_date and clock.unit is None and start_time is None:
        return np.zeros(len(table)), None
    return clock.model_times(times, Source(Path(name)))
