"""From numbers, durations or dates to model time."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ensf_lr.errors import InputError, option
from ensf_lr.formats.dates import compact_dates, parse_dates
from ensf_lr.formats.source import Source, first

# pandas would read "6" as nanoseconds, "1,5h" as 15 hours and "P1M" as a minute.
_MISLEADING_DURATION = re.compile(r"^[\d\s.+-]*$|,|^[^T]*\d\s*M\b")
_CALENDAR_DATE = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d))?)?")
_MICROSECOND = np.timedelta64(1, "us")
_NANOSECOND = np.timedelta64(1, "ns")


@dataclass(frozen=True)
class Clock:
    """The user's `time_unit` and `time_origin`, and whether plain numbers may ignore them."""

    unit: str | None
    origin: str | None
    may_be_unused: bool

    def model_times(self, times: np.ndarray, source: Source) -> tuple[np.ndarray, str | None]:
        """One float64 time a row, and the date at time 0 if the times are dates."""
        if (missing := pd.isna(times)).any():
            raise source.error("the time is missing", row=first(missing))
        if times.dtype.kind in "iuf" and self.unit is not None:
            times = times if (dates := compact_dates(times)) is None else dates
        if times.dtype.kind in "iuf":
            return self._from_numbers(times, source), None
        if times.dtype.kind not in "mMO":
            raise source.error(f"times must be numbers or dates, not {times.dtype}")
        unit = self.unit_nanoseconds(source)
        if times.dtype.kind == "m":
            if self.origin is not None and not self.may_be_unused:
                raise source.error(f"the times are durations, so drop {option('data.time_origin')}")
            return times / _NANOSECOND / unit, None
        elapsed = self._since_origin if times.dtype.kind == "M" else self._since_calendar_origin
        nanoseconds, origin = elapsed(times, source)
        return nanoseconds / unit, origin

    def _from_numbers(self, times: np.ndarray, source: Source) -> np.ndarray:
        if not self.may_be_unused and (self.unit is not None or self.origin is not None):
            name = "data.time_unit" if self.unit is not None else "data.time_origin"
            raise source.error(
                f"{option(name)} is for dates, but the time {times[0]} is a plain number; drop "
                "the option if this is model time, or save the times as dates",
                row=0,
            )
        if (infinite := np.isinf(times)).any():
            raise source.error("the time is infinite", row=first(infinite))
        if times.dtype.kind != "f" and (inexact := (times > 2**53) | (times < -(2**53))).any():
            raise source.error("the time is too large to be exact in float64", row=first(inexact))
        return times.astype(np.float64)

    def unit_nanoseconds(self, source: Source) -> float:
        if self.unit is None:
            raise source.error(
                f"the times are dates or durations, so pass {option('data.time_unit')}, the "
                "duration of one model time unit, such as '6h' or '5 days'",
                row=0,
            )
        text = str(self.unit)
        invalid = source.error(
            f"{option('data.time_unit')} must be a positive duration such as '6h' or '5 days', "
            f"not {self.unit!r}"
        )
        if _MISLEADING_DURATION.search(text):
            raise invalid
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # pandas versions differ on the case of units
                duration = pd.Timedelta(text if text.startswith("P") else text.lower())
            nanoseconds = float(duration.value)
        except (ValueError, OverflowError):
            raise invalid from None
        if nanoseconds <= 0:
            raise invalid
        return nanoseconds

    def _since_origin(self, dates: np.ndarray, source: Source) -> tuple[np.ndarray, str]:
        origin: Any = dates.min()
        if self.origin is not None:
            try:
                origin = parse_dates([str(self.origin).strip()], None, source)[0]
            except InputError:
                raise self._invalid_origin(source) from None
        # Seconds and their fractions go separately: int64 nanoseconds span only 292 years.
        seconds, origin_seconds = dates.astype("datetime64[s]"), origin.astype("datetime64[s]")
        fractions = ((dates - seconds) - (origin - origin_seconds)) / _NANOSECOND
        elapsed = (seconds - origin_seconds).astype(np.int64) * 1e9 + fractions
        return elapsed, pd.Timestamp(origin).isoformat()

    def _since_calendar_origin(self, dates: np.ndarray, source: Source) -> tuple[np.ndarray, str]:
        """The same for cftime dates, whose calendar may have 360 days or no leap years."""
        origin = dates.min()
        if self.origin is not None:
            match = _CALENDAR_DATE.fullmatch(str(self.origin).strip())
            if match is None:
                raise self._invalid_origin(source)
            fields = ("year", "month", "day", "hour", "minute", "second")
            parts = dict(zip(fields, map(int, match.groups("0")), strict=True))
            try:
                origin = origin.replace(**parts, microsecond=0)
            except ValueError:
                raise self._invalid_origin(source) from None
        return (dates - origin).astype("timedelta64[us]") / _MICROSECOND * 1e3, origin.isoformat()

    def _invalid_origin(self, source: Source) -> InputError:
        return source.error(
            f"{option('data.time_origin')} must be a date of the file's calendar, such as "
            f"'2024-01-31T06:00', not {self.origin!r}"
        )
