"""A table as located measurements: which column is the value, its error, the place and so on."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ensf_lr.errors import InputError, option
from ensf_lr.formats.dates import find_time, read_dates
from ensf_lr.formats.source import Options, Source, first, listed, shown
from ensf_lr.formats.table import Table
from ensf_lr.geometry import units, vocabulary
from ensf_lr.geometry.vocabulary import canonical, positions, split_unit

_HOFX = re.compile(r"hofx(\d+)")
_YES = frozenset({"true", "t", "yes", "y", "1", "1.0", "on", "wahr", "vrai", "", "nan", "<na>"})
_NO = frozenset({"false", "f", "no", "n", "0", "0.0", "off", "falsch", "faux"})
_HEMISPHERES = {"lat": ("n", "s"), "lon": ("e", "w")}
_WITH_HEMISPHERE = re.compile(r"(\d[\d.,]*)\s*°?\s*([nsew])", re.IGNORECASE)
_COUNTED_BACKWARDS = re.compile(r"(°|deg(rees?)?)?[ _]?(s|south|w|west)", re.IGNORECASE)


def table_located(table: Table, options: Options) -> pd.DataFrame:
    """What `read_located` returns for a table."""
    if table.header is None:
        raise table.source.error("needs a header that names the columns, such as lat,lon,value")
    parts = find_time(table, _named_times(table.header, [*options.variables, *options.axes]))
    timed = list(parts.values())
    labels = {at: table.header[at] for at in table.data_columns(timed) if at not in timed}
    roles = Roles.find(table, labels, options)
    times = read_dates(table, parts, options) if parts else None
    return arrange(table, roles, timed[0] if parts and times is None else times)


def frame_located(frame: pd.DataFrame, source: Source, options: Options) -> pd.DataFrame:
    """The same for a DataFrame, which may be one that `read_located` has returned."""
    if "place" in frame.attrs and {"variable", "value", "std"} <= set(frame):
        return frame.reset_index(drop=True)  # Its format has said what each column is.
    found = table_located(Table.of_frame(frame, source, options.decimal), options)
    kept = {key: fact for key, fact in frame.attrs.items() if key not in ("units", "quality")}
    if isinstance(quality := frame.attrs.get("quality"), dict) and quality.get("column") in found:
        kept["quality"] = quality
    if isinstance(stated := frame.attrs.get("units"), dict):  # by variable, in a long table
        kept["units"] = stated | found.attrs["units"]
    found.attrs |= kept
    return found


@dataclass
class Roles:
    """Which column holds what.

    Attributes:
        free: The label of each column that has no role.
        named: The column of `lat`, `value`, an axis, `hofx_1` and so on.
        measured: Without a `value`, the column of each variable.
        errors, flags: Those of a variable's own std and quality, such as `sst_error` and `sst_qc`.
    """

    table: Table
    free: dict[int, str]
    named: dict[str, int] = field(default_factory=dict)
    measured: dict[str, int] = field(default_factory=dict)
    errors: dict[str, int] = field(default_factory=dict)
    flags: dict[str, int] = field(default_factory=dict)

    @classmethod
    def find(
        cls, table: Table, labels: dict[int, str], options: Options, data: Collection[int] = ()
    ) -> "Roles":
        """Tell the roles from the labels. Given `data`, only those are guessed to hold values."""
        self = cls(table, dict(labels))
        for role, found in vocabulary.place_positions(list(labels.values())).items():
            self._assign(role, {canonical(list(labels.values())[at]) for at in found})
        for axis in options.axes:
            if axis not in options.variables:
                self._assign(axis)
        self._assign_predictions()
        if not self._assign("value", vocabulary.VALUE):
            found_at = ((name, self._take(name)) for name in options.variables)
            self.measured = {name: at for name, at in found_at if at is not None}
            if not self.measured:
                self._assign("value", vocabulary.OBSERVED)
        for axis in options.axes:
            self._assign(axis)
        self._assign("use", vocabulary.USE)
        if not self._assign("std", vocabulary.ERROR):
            self._assign("variance", vocabulary.ERROR_VARIANCE)
        if "value" not in self.named and not self.measured:
            self._guess(data, has_place=bool(self.named.keys() & {"lat", *options.axes}))
        if "value" in self.named:
            self._assign("variable", vocabulary.VARIABLE)
        elif not self.measured:
            raise table.header_error(
                f"no column of values among {listed(list(labels.values()))}; name one 'value', "
                f"or pass {option('data.variable')}"
            )
        if len(self.measured) > 1 and "hofx_1" in self.named:
            raise table.header_error(
                f"hofx_1 could predict any of {listed(list(self.measured))}; give each measurement "
                "a row, with the columns variable and value"
            )
        for name in self.measured:
            if (at := self._take(f"{name}_std", _beside(name, vocabulary.ERROR))) is not None:
                self.errors[name] = at
            for at, label in self.free.items():
                if canonical(label) in _beside(name, vocabulary.FLAG) and table.kind(at) != "text":
                    self.flags.setdefault(name, at)
        return self

    def _take(self, name: str, usual: Collection[str] = ()) -> int | None:
        free = self.free
        found = (
            [at for at, label in free.items() if split_unit(label)[0] == name or label == name]
            or [at for at, label in free.items() if canonical(label) == canonical(name)]
            or [at for at, label in free.items() if canonical(label) in usual]
        )
        found = [at for at in found if free[at] == name] or found
        if len(found) > 1:
            several = listed([free[at] for at in found])
            raise self.table.header_error(f"{several} could each be {name!r}; keep one")
        if found:
            del free[found[0]]
        return found[0] if found else None

    def _assign(self, role: str, usual: Collection[str] = ()) -> bool:
        if role not in self.named and (column := self._take(role, usual)) is not None:
            self.named[role] = column
        return role in self.named

    def _assign_predictions(self) -> None:
        matches = ((_HOFX.fullmatch(canonical(label)), at) for at, label in self.free.items())
        found = sorted((int(match[1]), at) for match, at in matches if match)
        if [member for member, _ in found] != list(range(1, len(found) + 1)):
            raise self.table.header_error(
                f"the members' predicted values must be numbered hofx_1 to hofx_{len(found)}, "
                f"but are {listed([self.free[at] for _, at in found])}"
            )
        for member, at in found:
            self.named[f"hofx_{member}"] = at
            del self.free[at]

    def _guess(self, data: Collection[int], has_place: bool) -> None:
        """Take the columns of numbers that are no coordinate, identifier or error of another."""
        free, companions = self.free, vocabulary.ERROR | vocabulary.FLAG
        other = vocabulary.DESCRIPTION.union(*(_beside(name, companions) for name in free.values()))
        plain = (at for at in free if canonical(free[at]) not in other and (at in data or not data))
        kinds = {at: "real" if data else self.table.kind(at) for at in plain}
        numeric = [at for at, kind in kinds.items() if kind != "text"]
        found = [at for at in numeric if canonical(free[at]) not in vocabulary.AXES]
        if not found and has_place and len(numeric) == 1:
            found = numeric  # lat, lon and height: the height is what was measured
        found = [at for at in found if kinds[at] == "real"] or found
        if len(found) == 1 and "variable" in map(canonical, free.values()):
            self.named["value"] = found[0]
            del free[found[0]]
        else:
            names = [split_unit(free.pop(at))[0] for at in found]
            self.measured = dict(zip(names, found, strict=True))
            if twice := [name for name in self.measured if names.count(name) > 1]:
                raise self.table.header_error(f"several columns are named {twice[0]!r}; keep one")


def arrange(table: Table, roles: Roles, times: np.ndarray | int | None) -> pd.DataFrame:
    """The checked table. A row of the file with several variables gives a row for each.

    Args:
        times: Those of the rows, or the column that has them as plain numbers.
    """
    source, named = table.source, dict(roles.named)
    words = {role: table.text(named.pop(role)) for role in ("variable", "use") if role in named}
    for role in _HEMISPHERES.keys() & named.keys():
        _sign_hemispheres(table, named[role], *_HEMISPHERES[role])
    needed = [*named.values(), *roles.measured.values(), *roles.errors.values()]
    cells = table.converted([*needed, times] if isinstance(times, int) else needed, [*roles.free])
    if isinstance(times, int) and (unknown := ~np.isfinite(times := cells[times])).any():
        raise source.error("the time is missing or infinite", row=first(unknown))

    measured = roles.measured or {"value": named.pop("value")}
    value = np.column_stack([cells[at] for at in measured.values()])
    std = np.full_like(value, np.nan)
    general, variance = named.pop("std", None), named.pop("variance", None)
    for k, (name, at) in enumerate(measured.items()):
        if (own := roles.errors.get(name, general)) is not None:
            std[:, k] = cells[own] * _error_scale(table, own, at)
        elif variance is not None:
            std[:, k] = np.sign(cells[variance]) * np.sqrt(np.abs(cells[variance]))
    source.refuse(np.isinf(value), value, "a value must be finite or missing")
    unusable = ~np.isnan(value) & ((std <= 0) | np.isinf(std))
    source.refuse(unusable, std, "std must be positive and finite")

    columns: dict[str, Any] = {role: cells[at] for role, at in named.items()}
    for role in _HEMISPHERES.keys() & named.keys():
        columns[role] = _degrees(table, role, named.pop(role), columns[role])
    if "use" in words:
        columns["use"] = _flags(words["use"], source)
    first_columns = ["variable", "value", "std", *(["time"] if times is not None else [])]
    for at, label in roles.free.items():
        named[name := unused_name(label, [*first_columns, *columns])] = at
        columns[name] = cells[at]
    found = pd.DataFrame(columns, index=pd.RangeIndex(len(table)))
    if len(measured) > 1:
        found = found.take(np.arange(len(table)).repeat(len(measured))).reset_index(drop=True)
    if roles.measured:
        variable = np.tile(np.array(list(measured), dtype=object), len(table))
    else:
        variable = words.get("variable", np.full(len(table), "", dtype=object))
        variable = np.where(variable == "", None, variable)  # type: ignore[call-overload]
    start = {} if times is None else {"time": np.repeat(times, len(measured))}
    start |= {"variable": variable, "value": value.ravel(), "std": std.ravel()}
    found = pd.concat([pd.DataFrame(start), found], axis=1)

    if roles.flags and "qc" not in found:
        flags = (cells[roles.flags[v]] if v in roles.flags else np.nan for v in measured)
        each = [pd.Series(flag, index=range(len(table))).astype(float) for flag in flags]
        found["qc"] = np.column_stack(each).ravel()
    if graded := [n for n in found.select_dtypes("number") if canonical(n) in vocabulary.QUALITY]:
        found.attrs["quality"] = {"column": graded[0], "limit": None}
    stated = {name: table.unit(at) for name, at in (named | measured).items()}
    found.attrs["units"] = {name: unit for name, unit in stated.items() if unit}
    if not roles.measured:
        _take_units_of_rows(found, source)
    return found


def unused_name(name: str, taken: Collection[str]) -> str:
    """The name, or as pandas numbers a repeated one: `name.1`."""
    count, candidate = 0, name
    while candidate in taken:
        count += 1
        candidate = f"{name}.{count}"
    return candidate


def _named_times(header: list[str], others: Sequence[str]) -> list[int]:
    """Here `T` is a temperature, and so is a `t` that is asked for or stands beside the place."""
    if named := positions(header, vocabulary.TIME):
        return named
    if "t" in map(canonical, others) or (vocabulary.has_place(header) and len(header) == 3):
        return []
    return [at for at in vocabulary.time_positions(header) if header[at][0] == "t"]


def _beside(variable: str, words: Collection[str]) -> frozenset[str]:
    name = canonical(variable)
    return frozenset(joined for word in words for joined in (name + word, word + name))


def _error_scale(table: Table, error: int, value: int) -> float:
    """The factor from the unit of an error to that of its value, where both are stated."""
    own, target = units.spelled(table.unit(error)), units.spelled(table.unit(value))
    try:
        return float(units.convert(1.0, own, target, difference=True))
    except InputError:
        if own not in ("%", "percent"):
            return 1.0  # a remark, such as "(1 sigma)"
    raise table.header_error(f"{table.label(error)} is relative; give the error in {target}")


def _take_units_of_rows(found: pd.DataFrame, source: Source) -> None:
    """Bring the rows of each variable to the first unit that a column `unit` gives them."""
    named = [name for name in found if canonical(name) in vocabulary.UNIT]
    if not named or found[named[0]].dtype.kind in "fiu":
        return
    keys = [found[name].astype(object).fillna("").astype(str) for name in ("variable", named[0])]
    predicted = (name for name in found if _HOFX.fullmatch(canonical(name)) or name == "truth")
    numeric, stated = ["value", *predicted], dict[str, str]()
    groups: Any = found.groupby(keys, sort=False).indices
    for (name, unit), rows in sorted(groups.items(), key=lambda group: group[1][0]):
        if unit and (target := stated.setdefault(name or "value", unit)) != unit:
            try:
                for column in ("std", *numeric):
                    old = found[column] = found[column].astype(float)
                    new = units.convert(old[rows], unit, target, difference=column == "std")
                    found.loc[rows, column] = new
            except InputError as error:
                raise source.error(f"{error}, that of earlier rows", row=rows[0]) from None
            found.loc[rows, named[0]] = target
    found.attrs["units"] |= stated


def _sign_hemispheres(table: Table, column: int, positive: str, negative: str) -> None:
    """Rewrite cells such as 88.2°W as -88.2."""
    if table.is_numeric(column):
        return
    cells = table.columns[column] = table.text(column)
    for row, cell in enumerate(cells):
        if found := _WITH_HEMISPHERE.fullmatch(cell):
            if found[2].lower() in (positive, negative):
                cells[row] = ("-" if found[2].lower() == negative else "") + found[1]
        elif cell.endswith("°"):
            cells[row] = cell[:-1].rstrip()


def _degrees(table: Table, role: str, column: int, numbers: np.ndarray) -> np.ndarray:
    """A latitude or longitude in degrees north or east."""
    if units.spelled(unit := table.unit(column)) == "radian":
        numbers = np.degrees(numbers)
    elif _COUNTED_BACKWARDS.fullmatch(unit):
        if (numbers < 0).any():
            raise table.header_error(
                f"{table.label(column)} counts to the south or west, but has negative numbers; "
                f"name it {role!r} if those are south or west"
            )
        numbers = -numbers
    limit = 90 if role == "lat" else 720
    table.source.refuse(np.abs(numbers) > limit, numbers, f"{role} must be within ±{limit}°")
    return numbers


def _flags(cells: np.ndarray, source: Source) -> np.ndarray:
    words = pd.Series(cells, dtype=object).str.lower()
    if (unknown := ~words.isin(_YES | _NO).to_numpy()).any():
        row = first(unknown)
        raise source.error(f"'use' must be true or false, not {shown(cells[row])}", row=row)
    return words.isin(_YES).to_numpy()
