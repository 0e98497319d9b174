"""Writing a table of located measurements as a DART observation sequence."""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ensf_lr.errors import InputError
from ensf_lr.formats.dart.reader import EPOCH, EXTERNAL, LOCATION_AXES, MISSING, value_copy
from ensf_lr.formats.source import first, listed
from ensf_lr.geometry import vocabulary
from ensf_lr.geometry.vocabulary import DIRECT, WHOLE_STATE
from ensf_lr.runtime.atomic import replacing

_BLOCK_VALUES = 500_000
_LABEL = re.compile(r"^\s*OBS\s*\d+\s*$", re.MULTILINE)
_TYPE_NAME = re.compile(r"[!-~]{1,31}")
_COPY = re.compile(r"truth$|(prior|posterior) ensemble |.*\bobservations?$", re.IGNORECASE)
_QUALITY = re.compile(r"(?<![a-z])(qc|quality)(?![a-z])", re.IGNORECASE)
_NO_VERTICAL = -2
_VERTICAL_KINDS = {"level": 1, "height": 3, "depth": 3}

Named = list[tuple[str, np.ndarray]]


@dataclass(frozen=True, eq=False)
class _Fields:
    """One element a row. `types` gives each name its number, and `seconds` count from DART's 0."""

    types: dict[str, int]
    type_numbers: np.ndarray
    copies: Named
    qualities: Named
    location: str
    place: list[np.ndarray]
    group: np.ndarray
    type_lines: np.ndarray
    seconds: np.ndarray
    variance: np.ndarray


def write_obs_seq(path: str | os.PathLike[str], table: pd.DataFrame) -> None:
    """Write DART's ASCII format, in time order. The file appears whole or not at all.

    Args:
        table: What `read_located` gave, or any table with `std` and a place: `lat` and `lon`
            in degrees (with `vertical` and `vertical_kind`, if any), `x` on a circle of length
            1, or `x`, `y` and `z`. `variable` names the type, and `time` holds dates or
            durations. Without a `value` it is a network, an `obs_seq.in`. Columns with the name
            of a DART copy or quality value, such as `truth`, are written too, and `hofx_1` to
            `hofx_N` as `external_FO`.

    Raises:
        InputError: The table lacks something, or holds what the format cannot.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, not be of type {type(path).__name__}")
    fields = _fields_of(table)
    if any(map(_LABEL.search, filter(None, fields.type_lines))):
        raise InputError("table: 'type_lines' holds a line that would start a record")
    path = Path(path).expanduser()
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"path must name a file in a folder that exists, not {str(path)!r}")
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="\n") as file:
        file.write(_header(fields))
        file.writelines(_records(fields))


def _header(fields: _Fields) -> str:
    count = len(fields.seconds)
    lines = [
        " obs_sequence",
        "obs_type_definitions",
        f"{len(fields.types):12}",
        *(f"{number:12} {name}" for name, number in fields.types.items()),
        f"  num_copies: {len(fields.copies):12}  num_qc: {len(fields.qualities):12}",
        f"  num_obs: {count:12}  max_num_obs: {count:12}",
        *(label for label, _ in fields.copies + fields.qualities),
        f"  first: {1:12}  last: {count:12}",
    ]
    return "\n".join(lines) + "\n"


def _records(fields: _Fields) -> Iterator[str]:
    """The records, a block at a time. `repr` is the shortest text that reads back exactly."""
    values = [column for _, column in fields.copies + fields.qualities]
    form: Callable[..., str] = (
        " OBS {:12}\n" + "  {!r}\n" * len(values) + "{:12}{:12}{:12}\n"
        + f"obdef\n{fields.location}\n" + "  {!r}" * len(fields.place)
        + "\nkind\n{:12}\n{}{:6} {:10}\n  {!r}\n"
    ).format  # fmt: skip
    order = np.argsort(fields.seconds, kind="stable")
    step = max(1, _BLOCK_VALUES // (len(values) + 10))
    for start in range(0, len(order), step):
        rows = order[start : start + step]
        keys = np.arange(start + 1, start + 1 + len(rows))
        days, seconds = np.divmod(fields.seconds[rows], 86400)
        columns: list[Any] = [
            keys,
            *(column[rows] for column in values),
            np.where(keys > 1, keys - 1, -1),
            np.where(keys < len(order), keys + 1, -1),
            fields.group[rows],
            *(coordinate[rows] for coordinate in fields.place),
            fields.type_numbers[rows],
            np.array([own and own + "\n" for own in fields.type_lines[rows]], dtype=object),
            seconds,
            days,
            fields.variance[rows],
        ]
        yield "".join(map(form, *(column.tolist() for column in columns)))


def _fields_of(table: pd.DataFrame) -> _Fields:
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"table must be a pandas DataFrame, not a {type(table).__name__}")
    if table.empty or table.columns.has_duplicates:
        raise InputError("table must have rows, and no two columns of one name")
    facts = table.attrs.get("obs_seq", {})
    is_from_dart = bool(facts) or "type_lines" in table
    std = _numbers(table, "std")
    # DART's own files may lack a variance, but a user's table has more likely lost it.
    _require(table, "std", (std >= 0) | (np.isnan(std) & is_from_dart), "given and not negative")
    has_group = is_from_dart and "group" in table
    group = _numbers(table, "group") if has_group else np.full(len(table), -1)
    return _Fields(
        *_types(table, facts.get("types", {})),
        *_copies(table, facts),
        *_place(table, facts.get("location")),
        group=np.nan_to_num(group, nan=-1).astype(np.int64),
        type_lines=_type_lines(table),
        seconds=_seconds(table),
        variance=_filled(_preimage(std, np.square, np.sqrt)),
    )


def _type_lines(table: pd.DataFrame) -> np.ndarray:
    """The lines that a record had, and the members' predicted values unless those have them."""
    own = table["type_lines"].fillna("").astype(str) if "type_lines" in table else [""] * len(table)
    lines = np.array(own, dtype=object)
    if count := sum(bool(re.fullmatch(r"hofx_\d+", str(name))) for name in table):
        hofx = np.column_stack([_numbers(table, f"hofx_{k + 1}") for k in range(count)])
        for row in np.flatnonzero(~np.isnan(hofx).all(1)):
            if EXTERNAL not in lines[row]:
                values = " ".join(map(repr, _filled(hofx[row]).tolist()))
                lines[row] = f"{lines[row]}\n{EXTERNAL}{count:8}{row + 1:8}\n{values}".lstrip()
    return lines


def _types(table: pd.DataFrame, known: dict[str, int]) -> tuple[dict[str, int], np.ndarray]:
    given = table["variable"] if "variable" in table else pd.Series([None] * len(table))
    codes, found = pd.factorize(given.astype(object).where(given.notna(), WHOLE_STATE).astype(str))
    types = dict(known)
    for name in found:
        if not _TYPE_NAME.fullmatch(name):
            raise InputError(
                f"table: the variable {name!r} is no name of a DART type, which has at most 31 "
                "ASCII characters and no space"
            )
        if name != DIRECT:
            types.setdefault(name, max(types.values(), default=0) + 1)
    numbers = np.array([types.get(name, 0) for name in found])[codes]
    if (direct := numbers == 0).any():
        index = _numbers(table, "index")
        _require(table, "index", ~direct | ((index >= 0) & (index % 1 == 0)), "whole and from 0")
        numbers[direct] = -1 - index[direct]
    return types, numbers


def _copies(table: pd.DataFrame, facts: dict[str, Any]) -> tuple[Named, Named]:
    """The copies and quality values that the file had, and then any that the table has gained."""
    copies, qualities = (
        [n for n in facts.get(key, ()) if n in table] for key in ("copies", "qualities")
    )
    for name in table.select_dtypes("number"):
        if isinstance(name, str) and name not in copies + qualities and "\n" not in name:
            if _COPY.match(name):
                copies.append(name)
            elif _QUALITY.search(name):
                qualities.append(name)
    columns = {name: _numbers(table, name) for name in copies + qualities}
    measured = value_copy(copies)
    if "value" in table and (measured or not facts or table["value"].notna().any()):
        if measured is None:
            copies.insert(0, measured := "observation")
        columns[measured] = _numbers(table, "value")
    if copies and not qualities and not facts.get("copies"):  # DART's filter needs one.
        qualities, columns["Quality Control"] = ["Quality Control"], np.zeros(len(table))
    renamed = facts.get("renamed", {})
    return (
        [(renamed.get(name, name), _filled(columns[name])) for name in copies],
        [(renamed.get(name, name), _filled(columns[name])) for name in qualities],
    )


def _place(table: pd.DataFrame, location: str | None) -> tuple[str, list[np.ndarray]]:
    labels = [str(label) for label in table.columns]
    if location in (None, "loc3d") and vocabulary.has_place(labels):
        found = vocabulary.place_positions(labels)
        lat, lon = (role if role in table else labels[found[role][0]] for role in ("lat", "lon"))
        north, east = _numbers(table, lat), _numbers(table, lon)
        _require(table, lat, abs(north) <= 90, "from -90 to 90")
        _require(table, lon, ~np.isnan(east), "given")
        east = np.where((east < 0) | (east > 360.001), east % 360, east)
        radians = [_preimage(degrees, np.radians, np.degrees) for degrees in (east, north)]
        return "loc3d", [*radians, *_vertical(table)]
    if "x" not in table:
        raise InputError("table needs a place: the columns lat and lon, or x, or x, y and z")
    is_read = location is not None
    location = location or ("loc3Dxyz" if "y" in table or "z" in table else "loc1d")
    place = [_numbers(table, axis) for axis in LOCATION_AXES[location]]
    for axis, coordinate in zip(LOCATION_AXES[location], place, strict=True):
        _require(table, axis, ~np.isnan(coordinate), "given")
    if location == "loc1d" and not is_read:
        _require(table, "x", (place[0] >= 0) & (place[0] <= 1), "on a circle of length 1")
    return location, place


def _vertical(table: pd.DataFrame) -> list[np.ndarray]:
    if "vertical" in table or "vertical_kind" in table:
        kind = _numbers(table, "vertical_kind")
        _require(table, "vertical_kind", np.isin(kind, range(-2, 10)), "one of DART's codes")
        return [_filled(_numbers(table, "vertical")), kind.astype(np.int64)]
    given = [name for name in (*_VERTICAL_KINDS, "pressure") if name in table]
    if not given:
        return [np.zeros(len(table)), np.full(len(table), _NO_VERTICAL)]
    if len(given) > 1 or given == ["pressure"]:
        raise InputError(
            f"table has {listed(given)}; state the vertical coordinate in the columns "
            "vertical and vertical_kind: 1 for a level, 2 for pressure in Pa, 3 for metres"
        )
    vertical = _numbers(table, given[0])
    return [
        _filled(vertical),
        np.where(np.isnan(vertical), _NO_VERTICAL, _VERTICAL_KINDS[given[0]]),
    ]


def _seconds(table: pd.DataFrame) -> np.ndarray:
    if "time" not in table:
        return np.zeros(len(table), dtype=np.int64)
    column = table["time"]
    if column.dtype.kind in "iuf" and (column == 0).all():
        return np.zeros(len(table), dtype=np.int64)
    advice = "table: 'time' must hold dates or durations; use pandas.to_datetime or to_timedelta"
    if column.dtype.kind not in "mMO":
        raise InputError(advice)
    if column.dtype.kind != "m":
        try:
            column = pd.to_datetime(column, format="ISO8601", utc=True).dt.tz_localize(None)
        except (ValueError, TypeError):
            raise InputError(advice) from None
    times = column.to_numpy()
    whole = times.astype(f"{times.dtype.kind}8[s]")
    _require(table, "time", whole == times, "given, and in whole seconds")
    seconds = (whole - EPOCH if times.dtype.kind == "M" else whole).astype(np.int64)
    _require(table, "time", seconds >= 0, "neither negative nor before 1601")
    return seconds


def _preimage(
    target: np.ndarray,
    inverse: Callable[[np.ndarray], np.ndarray],
    function: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The shortest numbers that `function` maps to exactly `target`: no rounding creeps in."""
    wanted, repeats = np.unique(target, return_inverse=True)
    guess = inverse(wanted)
    best, is_exact = guess.copy(), function(guess) == wanted
    for towards in (0, np.copysign(np.inf, guess)):
        other = np.nextafter(guess, towards)
        fits = function(other) == wanted
        rivals = np.flatnonzero(fits & is_exact)
        pairs = zip(other[rivals].tolist(), best[rivals].tolist(), strict=True)
        fits[rivals] = [len(repr(new)) < len(repr(old)) for new, old in pairs]
        best[fits], is_exact = other[fits], is_exact | fits
    return best[repeats]


def _numbers(table: pd.DataFrame, name: str) -> np.ndarray:
    if name not in table:
        raise InputError(f"table needs the column {name!r}")
    try:
        numbers = table[name].to_numpy(dtype=np.float64, na_value=np.nan)
    except (ValueError, TypeError):
        raise InputError(f"table: the column {name!r} must hold numbers") from None
    _require(table, name, ~np.isinf(numbers), "finite")
    return numbers


def _require(table: pd.DataFrame, name: str, valid: np.ndarray, rule: str) -> None:
    if not valid.all():
        row = first(~valid)
        found = table[name].iloc[row]
        raise InputError(f"table, row {row} (from 0): {name!r} must be {rule}, not {found}")


def _filled(numbers: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(numbers), MISSING, numbers)
