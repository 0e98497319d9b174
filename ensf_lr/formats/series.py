"""Check, sort and merge the rows of any format into a `TimeSeries`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ensf_lr.formats import limits
from ensf_lr.formats.source import Source, first
from ensf_lr.formats.times import Clock


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """Observations or a truth, as read from a file.

    Attributes:
        times: `(time,)` float64 model times, strictly increasing.
        values: `(time, column)` float64, NaN where missing.
        std: Error standard deviations shaped like `values`, NaN where not given, or None.
        indices: For a long table, the sorted state component of each column; otherwise None.
            A component has as many columns as it has observations at one time.
        names: The column labels, or None.
        time_origin: The ISO date at model time 0, or None if the times were not dates.
    """

    times: np.ndarray
    values: np.ndarray
    std: np.ndarray | None = None
    indices: np.ndarray | None = None
    names: tuple[str, ...] | None = None
    time_origin: str | None = None


@dataclass(frozen=True, eq=False)
class Rows:
    """A file's rows in its own order. `values` and `std` have one column if `index` is set."""

    source: Source
    times: np.ndarray
    values: np.ndarray
    std: np.ndarray | None = None
    index: np.ndarray | None = None
    names: tuple[str, ...] | None = None


class Members(NamedTuple):
    """A file's `(members, state)` numbers, the labels of the components, and where the rows are."""

    values: np.ndarray
    labels: tuple[str, ...] | None
    source: Source


def assemble(rows: Rows, clock: Clock, may_repeat: bool) -> TimeSeries:
    """Merge the rows. Unless `may_repeat`, those of one time and index have to agree."""
    if rows.values.size == 0:
        raise rows.source.error("holds no values beside the times, or no rows")
    row_times, origin = clock.model_times(rows.times, rows.source)
    _refuse(np.isinf(rows.values), rows.values, "a value must be finite or missing", rows)
    times, slots = np.unique(row_times, return_inverse=True)
    shape = (len(times), rows.values.shape[1])
    indices = None
    if rows.index is not None:
        indices, columns = np.unique(_checked_index(rows.index, rows.source), return_inverse=True)
        if may_repeat:
            indices, columns = _one_column_each(indices, columns, slots, rows)
        shape = (len(times), len(indices))
        limits.check_shape(shape, "with one column per index, the table", rows.source)
        slots = slots * len(indices) + columns
    values = _place(rows.values, slots, shape, "value", rows)
    std = None
    if rows.std is not None:
        given = np.where(np.isnan(rows.values), np.nan, rows.std)
        _refuse((given <= 0) | np.isinf(given), given, "std must be positive and finite", rows)
        std = _place(given, slots, shape, "std", rows)
    return TimeSeries(times, values, std, indices, rows.names, origin)


def _one_column_each(
    indices: np.ndarray, columns: np.ndarray, slots: np.ndarray, rows: Rows
) -> tuple[np.ndarray, np.ndarray]:
    """Give the second observation of a component at one time a second column, and so on."""
    given = ~np.isnan(rows.values[:, 0])
    keys = pd.Series((slots * len(indices) + columns)[given])
    if not keys.duplicated().any():
        return indices, columns
    std = np.zeros(len(given)) if rows.std is None else rows.std[:, 0]
    readings = pd.DataFrame({"key": keys, "value": rows.values[given, 0], "std": std[given]})
    if (copied := readings.duplicated().to_numpy()).any():
        place = rows.source.place(np.flatnonzero(given)[first(copied)])
        rows.source.note(f"{place} repeats an earlier row; such rows count once")
    turn = np.zeros(len(given), dtype=np.int64)
    reading = readings.groupby(list(readings), sort=False, dropna=False).ngroup()
    turn[given] = reading.groupby(keys).rank(method="dense") - 1
    counts = np.ones(len(indices), dtype=np.int64)
    np.maximum.at(counts, columns, turn + 1)
    return indices.repeat(counts), (counts.cumsum() - counts)[columns] + turn


def _column(column: int, rows: Rows) -> str:
    if rows.index is not None:
        return ""
    if rows.names is not None:
        return f" in column {rows.names[column]!r}"
    return f" in value column {column + 1}"


def _refuse(wrong: np.ndarray, numbers: np.ndarray, rule: str, rows: Rows) -> None:
    if wrong.any():
        row, column = divmod(first(wrong), wrong.shape[1])
        cause = f"{rule}, not {numbers[row, column]}{_column(column, rows)}"
        raise rows.source.error(cause, row=row)


def _checked_index(index: np.ndarray, source: Source) -> np.ndarray:
    valid = (index >= 0) & (index < 2**53) & (index == np.floor(index))
    if not valid.all():
        row = first(~valid)
        found = "missing" if np.isnan(index[row]) else f"{index[row]:g}"
        raise source.error(f"the index is {found}; it must be a whole number from 0", row=row)
    return index.astype(np.int64)


def _place(
    numbers: np.ndarray, slots: np.ndarray, shape: tuple[int, int], what: str, rows: Rows
) -> np.ndarray:
    """Put each row in its slot. Rows may share one as long as their numbers agree."""
    dense = np.full(shape, np.nan)
    by_slot = dense.reshape(-1, numbers.shape[1])
    by_slot[slots] = numbers
    if np.array_equal(by_slot[slots], numbers, equal_nan=True):
        return dense
    np.fmax.at(by_slot, slots, numbers)  # fmax prefers a number to NaN
    conflicts = numbers < by_slot[slots]
    if conflicts.any():
        row, column = divmod(first(conflicts), numbers.shape[1])
        rival = first((slots == slots[row]) & (numbers[:, column] > numbers[row, column]))
        earlier, later = sorted((row, rival))
        key = "time" if rows.index is None else "time and index"
        raise rows.source.error(
            f"conflicting duplicate of {rows.source.place(earlier)}: the same {key} has {what} "
            f"{numbers[earlier, column]} there and {numbers[later, column]} here"
            + _column(column, rows),
            row=later,
        )
    return dense
