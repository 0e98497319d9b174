"""From a DART observation sequence in ASCII to a table of located measurements."""

from typing import Any

import numpy as np
import pandas as pd

from ensf_lr.formats.dart.fortran import blocks_of_lines
from ensf_lr.formats.dart.header import Header, split_header
from ensf_lr.formats.dart.records import MISSING, PLACES, Records
from ensf_lr.formats.roles import unused_name
from ensf_lr.formats.source import Source, first

DIRECT = "IDENTITY"  # the `variable` of an observation of one state component
EPOCH = np.datetime64("1601-01-01", "s")
_CENTURY = 36524 * 86400  # Times within the first count from 0, as those of toy models do.


def read_obs_seq(source: Source) -> pd.DataFrame:
    """One row a record, in the order of the linked list."""
    blocks = blocks_of_lines(source)
    start, ended = next(blocks)
    header, rest = split_header(start)
    records = Records(header)
    records.read(rest, ended, blocks)
    if records.location is None:
        raise source.error("holds no records", line=header.ends_line)
    fields = records.fields()
    order = _follow_list(fields, header, source)
    if (order != np.arange(len(order))).any():
        for key, field in fields.items():
            fields[key] = field[order]
    return _table(fields, header, records.location)


def value_copy(copies: list[str]) -> str | None:
    """The copy that holds what was measured."""
    named = [name for name in copies if "observation" in name.lower()]
    return next((name for name in named if "error" not in name.lower()), None)


def _follow_list(fields: dict[str, np.ndarray], header: Header, source: Source) -> np.ndarray:
    keys, lines = pd.Index(fields["key"]), fields["line"]
    if keys.has_duplicates:
        at = first(keys.duplicated())
        raise source.error(f"the list is broken: two records are number {keys[at]}", line=lines[at])
    before, after = fields["links"][:, 0], fields["links"][:, 1]
    following = keys.get_indexer(pd.Index(after)).tolist()
    order, seen = [], bytearray(len(keys))
    at = int(keys.get_indexer(pd.Index([header.first]))[0])
    while at >= 0 and not seen[at]:
        seen[at] = True
        order.append(at)
        at = following[at]
    line, target = (
        (lines[order[-1]], after[order[-1]]) if order else (header.ends_line, header.first)
    )
    if at >= 0:
        raise source.error(f"the list is circular: it leads back to record {target}", line=line)
    if target != -1 or not order:
        raise source.error(f"the list is broken: there is no record {target}", line=line)
    if len(order) < len(keys):
        raise source.error(
            f"the list is broken: it ends here after {len(order):,} of {len(keys):,} records, "
            f"and never reaches record {keys[seen.index(0)]}",
            line=line,
        )
    if keys[order[-1]] != header.last:
        cause = f"the list is broken: it ends at record {keys[order[-1]]}, not {header.last}"
        raise source.error(cause, line=header.ends_line)
    previous = np.append(-1, fields["key"][order[:-1]])
    if (wrong := before[order] != previous).any():
        at = order[first(wrong)]
        raise source.error(
            f"the list is broken: before record {keys[at]} comes {previous[first(wrong)]}, "
            f"not {before[at]}",
            line=lines[at],
        )
    return np.array(order)


def _table(fields: dict[str, np.ndarray], header: Header, location: str) -> pd.DataFrame:
    elapsed = fields["seconds"].astype("timedelta64[s]")
    is_dated = location != "loc1d" and fields["seconds"].max() >= _CENTURY
    types = fields["type"]
    numbers, inverse = np.unique(np.maximum(types, 0), return_inverse=True)
    # The oldest files do not name their types.
    named = {int(number): str(number) for number in numbers if number} | header.types
    columns: dict[str, Any] = {
        "time": EPOCH + elapsed if is_dated else elapsed,
        "variable": np.array([named.get(n, DIRECT) for n in numbers], dtype=object)[inverse],
        "value": np.full(len(types), np.nan),
        "std": np.sqrt(fields["variance"]),
        **_coordinates(fields["place"], location),
        "index": pd.arrays.IntegerArray(-types - 1, mask=types > 0),
    }
    own = {"group": fields["links"][:, 2].copy(), "type_lines": fields["own"]}
    written = {}
    for label, values in zip(header.copies + header.qualities, fields["values"].T, strict=True):
        name = unused_name(label, columns | own)
        columns[name], written[name] = values, label
    copies, qualities = list(written)[: len(header.copies)], list(written)[len(header.copies) :]
    if (value := value_copy(copies)) is not None:
        columns["value"] = columns[value].copy()
    table = pd.DataFrame(columns | own, copy=False)
    table.attrs["obs_seq"] = {
        "location": location,
        "copies": copies,
        "qualities": qualities,
        "value": value,
        "types": {name: number for number, name in sorted(named.items())},
        "renamed": {name: label for name, label in written.items() if name != label},
    }
    return table


def _coordinates(place: np.ndarray, location: str) -> dict[str, np.ndarray]:
    if location != "loc3d":
        return dict(zip(PLACES[location], place.T, strict=True))
    lon, lat, vertical, kind = place.T
    return {
        "lat": np.degrees(lat).clip(-90, 90),  # a pole, rounded in the file
        "lon": np.degrees(np.where(lon < 0, lon + 2 * np.pi, lon)),
        "vertical": np.where(vertical == MISSING, np.nan, vertical),
        "vertical_kind": kind.astype(np.int64),
    }
