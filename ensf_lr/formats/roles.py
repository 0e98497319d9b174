"""Give named columns their roles in a table of located measurements."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ensf_lr.formats import names
from ensf_lr.formats.source import Source, first, option, shown

_ERRORS = (
    "std", "sd", "stdev", "stddev", "standarddeviation", "sigma", "error", "err", "uncertainty",
    "stderr", "standarderror", "errorstd", "errorsd", "errstd",
)  # fmt: skip
# A role's own name comes before these.
_USUAL = {
    "lat": names.LATITUDE,
    "lon": names.LONGITUDE,
    "value": names.VALUE | {"val", "obs", "observation", "observations", "observed", "obsvalue",
                            "measurement", "measured", "reading"},
    "std": frozenset(of + error for of in ("", "obs", "observation", "value") for error in _ERRORS),
    "variance": frozenset({"errorvariance", "errvar", "obserrvar", "obserrorvariance"}),
    "variable": frozenset({"var", "varname", "variablename", "quantity", "parameter"}),
    "use": frozenset({"assimilate"}),
}  # fmt: skip
_DESCRIPTIONS = frozenset(
    {"index", "row", "n", "no", "number", "count", "elevation", "elev", "truth", "verticalkind"}
    | {thing + tag for thing in ("", "station", "stn", "site", "sensor", "buoy", "platform", "wmo")
       for tag in ("", "id", "no", "number", "code")}
    | {"qc", "quality", "qualitycontrol", "flag", "qcflag", "qualityflag", "year", "month", "day"}
)  # fmt: skip
_YES = frozenset({"true", "t", "yes", "y", "1", "1.0", "on", "wahr", "vrai", "", "nan", "<na>"})
_NO = frozenset({"false", "f", "no", "n", "0", "0.0", "off", "falsch", "faux"})


@dataclass
class Roles:
    """Which column holds what.

    Attributes:
        named: The column of `lat`, `value`, an axis and so on.
        measured: Without a `value`, the column of each variable.
        errors: The column of a variable's own std, such as `sst_error`.
    """

    named: dict[str, int] = field(default_factory=dict)
    measured: dict[str, int] = field(default_factory=dict)
    errors: dict[str, int] = field(default_factory=dict)

    def columns(self) -> list[int]:
        return [*self.named.values(), *self.measured.values(), *self.errors.values()]

    def numeric_columns(self) -> list[int]:
        text = self.named.get("variable"), self.named.get("use")
        return [column for column in self.columns() if column not in text]


def find_roles(
    labels: dict[int, str],
    variables: Sequence[str],
    axes: Sequence[str],
    kind_of: Callable[[int], str],
    fail: Callable[[str], Exception],
) -> Roles:
    """Tell the roles from the names.

    Args:
        kind_of: Whether a column holds "text", "whole" numbers or "real" ones.
    """
    free, roles = dict(labels), Roles()

    def take(name: str, usual: frozenset[str] = frozenset()) -> int | None:
        found = (
            [at for at, label in free.items() if label == name]
            or [at for at, label in free.items() if names.canonical(label) == names.canonical(name)]
            or [at for at, label in free.items() if names.canonical(label) in usual]
        )
        if len(found) > 1:
            raise fail(
                f"{names.listed([free[at] for at in found])} could each be {name!r}; keep one"
            )
        if found:
            del free[found[0]]
        return found[0] if found else None

    def assign(role: str, usual: frozenset[str] = frozenset()) -> None:
        if (column := take(role, usual)) is not None:
            roles.named[role] = column

    for role in ("lat", "lon"):
        assign(role, _USUAL[role])
    for axis in axes:
        assign(axis)
    assign("value", names.VALUE)
    if "value" not in roles.named:
        roles.measured = {name: at for name in variables if (at := take(name)) is not None}
    if "value" not in roles.named and not roles.measured:
        assign("value", _USUAL["value"])
    for role in ("std", "use"):
        assign(role, _USUAL[role])
    if "std" not in roles.named:
        assign("variance", _USUAL["variance"])
    if "value" in roles.named:
        assign("variable", _USUAL["variable"])
    elif not roles.measured:
        guessed = _measured(free, kind_of, has_place=bool(roles.named.keys() & {"lat", *axes}))
        if not guessed:
            raise fail(
                f"no column of values among {names.listed(list(labels.values()))}; name one "
                f"'value', or pass {option('variable')}"
            )
        if len(guessed) == 1 and "variable" in map(names.canonical, free.values()):
            roles.named["value"] = guessed[0]
            assign("variable")
        else:
            roles.measured = {names.without_unit(free.pop(at)): at for at in guessed}
    for name in roles.measured:
        if (column := take(f"{name}_std", _error_names(name))) is not None:
            roles.errors[name] = column
    return roles


def arrange(
    columns: dict[int, np.ndarray],
    labels: dict[int, str],
    roles: Roles,
    times: np.ndarray | None,
    source: Source,
) -> pd.DataFrame:
    """The checked table. A row of the file with several variables gives a row for each."""
    named = {role: columns[column] for role, column in roles.named.items()}
    rows = len(next(iter(columns.values())))
    std = named.pop("std", np.full(rows, np.nan))
    if (variance := named.pop("variance", None)) is not None:
        std = np.sign(variance) * np.sqrt(np.abs(variance))
    if roles.measured:
        variable = np.tile(np.array(list(roles.measured), dtype=object), rows)
        value = np.column_stack([columns[column] for column in roles.measured.values()])
        errors = [columns[roles.errors[v]] if v in roles.errors else std for v in roles.measured]
        std = np.column_stack(errors)
    else:
        given = named.pop("variable", [""] * rows)
        variable = np.array([str(name) or None for name in given], dtype=object)
        value, std = named.pop("value")[:, None], std[:, None]
    _refuse(np.isinf(value), value, "a value must be finite or missing", source)
    unusable = ~np.isnan(value) & ((std <= 0) | np.isinf(std))
    _refuse(unusable, std, "std must be positive and finite", source)
    for role, limit in (("lat", 90), ("lon", 720)):
        if role in named:
            degrees = named[role][:, None]
            _refuse(np.abs(degrees) > limit, degrees, f"{role} must be within ±{limit}°", source)
    if "use" in named:
        named["use"] = _flags(named["use"], source)

    def repeated(cells: np.ndarray) -> np.ndarray:
        return cells.repeat(value.shape[1])

    table = {} if times is None else {"time": repeated(times)}
    table |= {"variable": variable, "value": value.ravel(), "std": std.ravel()}
    table |= {role: repeated(cells) for role, cells in named.items()}
    taken = set(roles.columns())
    for column, label in labels.items():
        if column not in taken:
            table[unused_name(label, table)] = repeated(columns[column])
    return pd.DataFrame(table)


def unused_name(name: str, taken: Sequence[str] | dict[str, np.ndarray]) -> str:
    """The name, or as pandas numbers a repeated one: `name.1`."""
    count, candidate = 0, name
    while candidate in taken:
        count += 1
        candidate = f"{name}.{count}"
    return candidate


def _measured(free: dict[int, str], kind_of: Callable[[int], str], has_place: bool) -> list[int]:
    """The columns of numbers that are no coordinate, identifier or error of another."""
    errors = frozenset().union(*map(_error_names, free.values()))
    kinds = {
        at: kind_of(at)
        for at, label in free.items()
        if names.canonical(label) not in _DESCRIPTIONS | errors
    }
    numeric = [at for at, kind in kinds.items() if kind != "text"]
    measured = [at for at in numeric if names.canonical(free[at]) not in names.AXES]
    if not measured and has_place and len(numeric) == 1:
        measured = numeric  # lat, lon and height: the height is what was measured
    return [at for at in measured if kinds[at] == "real"] or measured


def _error_names(variable: str) -> frozenset[str]:
    name = names.canonical(variable)
    return frozenset(joined for error in _ERRORS for joined in (name + error, error + name))


def _refuse(wrong: np.ndarray, numbers: np.ndarray, rule: str, source: Source) -> None:
    if wrong.any():
        row, column = divmod(first(wrong), wrong.shape[1])
        raise source.error(f"{rule}, not {numbers[row, column]}", row=row)


def _flags(cells: np.ndarray, source: Source) -> np.ndarray:
    words = pd.Series([str(cell).lower() for cell in cells], dtype=object)
    if (unknown := ~words.isin(_YES | _NO).to_numpy()).any():
        row = first(unknown)
        raise source.error(f"'use' must be true or false, not {shown(cells[row])}", row=row)
    return words.isin(_YES).to_numpy()
