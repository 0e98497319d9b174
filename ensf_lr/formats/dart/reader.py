"""From a DART observation sequence in ASCII to a table of located measurements.

The file is a header and then records, which Fortran's free format wrote and a linked list orders.
"""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ensf_lr.errors import InputError
from ensf_lr.formats import limits
from ensf_lr.formats.located import unused_name
from ensf_lr.formats.source import Source, first, shown
from ensf_lr.formats.text import evident_encoding
from ensf_lr.geometry.vocabulary import DIRECT

MISSING = -888888.0
LOCATION_AXES = {
    "loc1d": ("x",),
    "loc3d": ("lon", "lat", "vertical", "vertical_kind"),
    "loc3Dxyz": ("x", "y", "z"),
}
EPOCH = np.datetime64("1601-01-01", "s")
EXTERNAL = "external_FO"  # It heads the members' predicted values among a type's own lines.
_SPACES = {"loc1d": "circle", "loc3d": "globe", "loc3Dxyz": "box"}
_CENTURY = 36524 * 86400  # Times within the first count from 0, as those of toy models do.
# DART's filter takes the first quality field with such a name as the data provider's, and by
# default rejects values above 3.
_QUALITY, _MAX_QUALITY = (
    re.compile("QC(?! metadata not init)|qc|Quality Control|QUALITY CONTROL"),
    3,
)
_BLOCK_CHARACTERS = 2**22
_AS_PYTHON = str.maketrans("dD,", "eE ")
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d{3}\b)")  # 1.0-100 has no room for the E
_REPEATED = re.compile(r"\b(\d{1,4})\*(\S+)")  # 2*-1 stands for -1 -1
_COUNT = r"\s*(\d{1,10})"
_ENDS = r"first:\s*(-?\d{1,10})\s*last:\s*(-?\d{1,10})"
_LABEL = re.compile(r"OBS\s*\d+")
_MAX_RECORD_LINES = 1_000_000
_FORTRAN_WIDTH = 15  # the characters of a double in free format, at least


def read_obs_seq(source: Source) -> pd.DataFrame:
    """One row a record, in the order of the linked list."""
    blocks = _blocks_of_lines(source)
    start, ended = next(blocks)
    header, rest = _split_header(start)
    records = _Records(header)
    records.read(rest, ended, blocks)
    if records.location is None:  # a window without observations
        return pd.DataFrame({"variable": np.array([], object), "value": [], "std": []})
    fields = records.fields()
    order = _follow_list(fields, header, source)
    if not np.array_equal(order, np.arange(records.count)):
        for key, field in fields.items():
            fields[key] = field[order]
    return _table(fields, header, records.location, source)


def value_copy(copies: list[str]) -> str | None:
    """The copy that holds what was measured."""
    named = [name for name in copies if "observation" in name.lower()]
    return next((name for name in named if "error" not in name.lower()), None)


@dataclass(frozen=True, eq=False)
class _Lines:
    """Stripped lines as an object array, and the number of each in the file."""

    source: Source
    text: np.ndarray
    numbers: np.ndarray

    def __len__(self) -> int:
        return len(self.text)

    def __getitem__(self, which: slice | np.ndarray) -> "_Lines":
        return _Lines(self.source, self.text[which], self.numbers[which])

    def __add__(self, other: "_Lines") -> "_Lines":
        text, numbers = np.append(self.text, other.text), np.append(self.numbers, other.numbers)
        return _Lines(self.source, text, numbers)

    def error(self, at: int, cause: str) -> InputError:
        return self.source.error(cause, line=int(self.numbers[at]))

    def require(self, valid: np.ndarray | np.bool_, expected: str) -> None:
        if not valid.all():
            at = first(~np.asarray(valid))
            raise self.error(at, f"expected {expected}, but found {shown(self.text[at])}")

    def reals(self, count: int, expected: str) -> np.ndarray:
        """The `(lines, count)` numbers."""
        lines = self.text.tolist()
        numbers = _parse(lines, count)
        if numbers is None:
            lines = "\n".join(lines).translate(_AS_PYTHON).split("\n")
            numbers = _parse(lines, count)
        if numbers is None:
            numbers = np.empty((len(lines), count))
            for at, line in enumerate(lines):
                row = _parse([_spelled_out(line)], count)
                self[at : at + 1].require(np.array([row is not None]), expected)
                numbers[at] = row
        self.require(~np.isinf(numbers).any(axis=1), expected)
        return numbers

    def integers(self, count: int, expected: str) -> np.ndarray:
        numbers = self.reals(count, expected)
        self.require(((numbers == np.rint(numbers)) & (abs(numbers) < 2**31)).all(axis=1), expected)
        return numbers.astype(np.int64)


def _blocks_of_lines(source: Source) -> Iterator[tuple[_Lines, bool]]:
    """The file a few megabytes at a time, and whether the block's last line has its end."""
    with source.reading("a text file"):
        with source.open() as raw:
            encoding = evident_encoding(raw.read(4096)) or "utf-8"
        with io.TextIOWrapper(source.open(), encoding, errors="replace") as file:
            read = 0
            while lines := file.readlines(_BLOCK_CHARACTERS):
                lines[0], lines[-1] = lines[0].lstrip("\ufeff"), lines[-1].rstrip("\x1a")
                text = np.array(list(map(str.strip, lines)), dtype=object)
                numbers = np.arange(read + 1, read + 1 + len(lines))
                yield _Lines(source, text, numbers), lines[-1].endswith(("\n", " "))
                read += len(lines)


def _spelled_out(text: str) -> str:
    if "*" in text:
        text = _REPEATED.sub(lambda found: f"{found[2]} " * int(found[1]), text)
    return _BARE_EXPONENT.sub("e", text) if "-" in text or "+" in text else text


def _parse(lines: list[str], count: int) -> np.ndarray | None:
    if not lines:
        return np.empty((0, count))
    if lines[0].strip():  # or NumPy may warn that there is no data
        with suppress(ValueError):
            numbers = np.loadtxt(lines, comments=None, ndmin=2)
            return numbers if numbers.shape == (len(lines), count) else None
    return None


@dataclass(frozen=True)
class _Header:
    """What stands before the records. `first` and `last` are the ends of their linked list."""

    types: dict[int, str]
    copies: list[str]
    qualities: list[str]
    records: int
    first: int
    last: int
    ends_line: int


def _split_header(lines: _Lines) -> tuple[_Header, _Lines]:
    """Return the header, and the lines after it."""
    at = 0

    def take(pattern: str, expected: str | None = None) -> tuple[str, ...] | None:
        """The groups of the next line that is not blank. It is optional unless `expected`."""
        nonlocal at
        while at < len(lines) and not lines.text[at]:
            at += 1
        if at == len(lines):
            raise lines.error(-1, "the file is truncated: it ends within the header")
        if found := re.fullmatch(pattern, lines.text[at]):
            at += 1
            return found.groups("")
        if expected is not None:
            raise lines.error(at, f"expected {expected}, but found {shown(lines.text[at])}")
        return None

    def counts(pattern: str, expected: str) -> list[int]:
        return [int(count) for count in take(pattern, expected) or ()]

    take("obs_sequence")
    types: dict[int, str] = {}
    if take("obs_(type|kind)_definitions"):
        for _ in range(*counts(_COUNT, "the number of types")):
            number, name = take(_COUNT + r"\s+(\S+)", "a type's number and name") or ()
            if types.setdefault(int(number), name) != name:
                raise lines.error(at - 1, f"the type number {number} has two names")
    copies, qualities = counts(f"num_copies:{_COUNT}\\s*num_qc:{_COUNT}", "num_copies and num_qc")
    records, _ = counts(f"num_obs:{_COUNT}\\s*max_num_obs:{_COUNT}", "num_obs and max_num_obs")
    limits.check_records(records, copies + qualities, lines.source, int(lines.numbers[at - 1]))

    labels: list[str] = []
    while at < len(lines) and not lines.text[at].startswith(("first:", "OBS ")):
        labels.append(lines.text[at])
        at += 1
    ends = counts(_ENDS, "the first and last record's numbers")
    if len(labels) != copies + qualities:  # only then is a blank line not a blank name
        labels = [label for label in labels if label]
    if len(labels) != copies + qualities:
        raise lines.error(
            at - 1,
            f"the header announces {copies} copies and {qualities} quality values, but has "
            f"{len(labels)} names before this line",
        )
    line = int(lines.numbers[at - 1])
    header = _Header(types, labels[:copies], labels[copies:], records, ends[0], ends[1], line)
    return header, lines[at:]


class _Records:
    """Takes a file's lines in order, and gives one array for each field of the records."""

    def __init__(self, header: _Header) -> None:
        self.header = header
        self.location: str | None = None
        self.count = 0
        self._values = len(header.copies) + len(header.qualities)
        self._blocks: list[dict[str, np.ndarray]] = []

    def read(self, start: _Lines, ended: bool, blocks: Iterator[tuple[_Lines, bool]]) -> None:
        pending, last_line = start[start.text != ""], self.header.ends_line
        for block, block_ended in blocks:
            ended = block_ended
            starts = _starts(pending)
            whole = starts[-1] if len(starts) else 0
            if len(pending) - whole > _MAX_RECORD_LINES:
                raise pending.error(whole, f"a record has over {_MAX_RECORD_LINES:,} lines")
            self._parse(pending[:whole], starts[:-1])
            pending = pending[whole:] + block[block.text != ""]
        if len(pending):
            last_line = int(pending.numbers[-1])
            starts = _starts(pending)
            self._check_end(pending, starts, ended)
            self._parse(pending, starts)
        if self.count != self.header.records:
            cause = "the file is truncated: it" if self.count < self.header.records else "the file"
            raise start.source.error(
                f"{cause} holds {self.count:,} records, but num_obs is {self.header.records:,}",
                line=last_line,
            )

    def fields(self) -> dict[str, np.ndarray]:
        """Join the blocks, and let go of each part as it is joined."""
        keys = list(self._blocks[0])
        return {key: np.concatenate([block.pop(key) for block in self._blocks]) for key in keys}

    def _check_end(self, lines: _Lines, starts: np.ndarray, ended: bool) -> None:
        if not len(starts):
            lines[:1].require(np.array([False]), "a record's 'OBS' line; is the file truncated?")
        count = self.count + len(starts)
        is_cut = len(lines) - starts[-1] < self._values + 9 or count < self.header.records
        is_cut = is_cut or len(lines.text[-2].replace(",", " ").split()) > 2
        if not ended and len(starts) > 1:
            # A cut within the last number shows only if the other records' are of full width.
            width = min(map(len, lines.text[starts[1:] - 1]))
            is_cut = is_cut or len(lines.text[-1]) < _FORTRAN_WIDTH <= width
        if is_cut:
            self._parse(lines[: starts[-1]], starts[:-1])  # An earlier fault may be the cause.
            raise lines.error(
                -1, f"the file is truncated: it ends in record {count:,} of {self.header.records:,}"
            )

    def _parse(self, lines: _Lines, starts: np.ndarray) -> None:
        if not len(lines):
            return
        lines[:1].require(np.array([0 in starts[:1]]), "a record's 'OBS' line")
        ends = np.append(starts[1:], len(lines))
        links = starts + self._values + 1
        if (short := ends - links < 8).any():
            raise lines.error(starts[first(short)], "this record is truncated: it lacks lines")
        lines[links + 1].require(
            lines.text[links + 1] == "obdef",
            f"'obdef' after {self._values} copies and quality values and the links",
        )
        place, kind = self._locations(lines, links + 2)
        if (short := ends - kind < 4).any():
            raise lines.error(starts[first(short)], "this record is truncated: it lacks lines")
        labels = lines[starts]
        labels.text[:] = [label[3:] for label in labels.text]
        copies = lines[(starts[:, None] + 1 + np.arange(self._values)).ravel()]
        values = copies.reals(1, "one number").reshape(len(starts), self._values)
        values[values == MISSING] = np.nan
        types = lines[kind + 1].integers(1, "a type's number")[:, 0]
        known = np.isin(types, list(self.header.types)) if self.header.types else types > 0
        lines[kind + 1].require(known | (types < 0), "the number of a type in the header")
        time = lines[ends - 2].integers(2, "the time, as seconds and days")
        lines[ends - 2].require((time >= 0).all(axis=1), "a time that is not negative")
        variance = lines[ends - 1].reals(1, "the error variance")[:, 0]
        variance[variance == MISSING] = np.nan
        lines[ends - 1].require(~(variance < 0), "an error variance that is not negative")
        own = np.full(len(starts), "", dtype=object)
        for at in np.flatnonzero(ends - kind > 4):
            own[at] = "\n".join(lines.text[kind[at] + 2 : ends[at] - 2])
        self.count += len(starts)
        self._blocks.append(
            {
                "key": labels.integers(1, "a record's number")[:, 0],
                "values": values,
                "links": lines[links].integers(3, "the previous, next and group numbers"),
                "line": lines.numbers[links],
                "place": place,
                "type": types,
                "own": own,
                "seconds": time[:, 0] + 86400 * time[:, 1],
                "variance": variance,
            }
        )

    def _locations(self, lines: _Lines, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates that follow the lines `at`, and where each record's `kind` is."""
        location = self.location = self.location or lines.text[at[0]]
        if (other := (lines.text[at] != location) | (location not in LOCATION_AXES)).any():
            found = lines.text[at[first(other)]]
            raise lines.error(
                at[first(other)],
                f"a {found} location among {location} ones"
                if found in LOCATION_AXES
                else f"unknown kind of location {shown(found)}; "
                f"known are {', '.join(LOCATION_AXES)}",
            )
        # Some compilers break the coordinates over two lines.
        broken = (lines.text[at + 2] != "kind") & (lines.text[at + 3] == "kind")
        kind, written = at + 2 + broken, lines[at + 1]
        lines[kind].require(lines.text[kind] == "kind", "'kind'")
        written.text[broken] += " " + lines.text[at[broken] + 2]
        expected = f"the {len(LOCATION_AXES[location])} coordinates of a {location}"
        place = written.reals(len(LOCATION_AXES[location]), expected)
        written.require(~np.isnan(place).any(axis=1), expected)
        if location == "loc3d":
            in_radians = (abs(place[:, 0]) < 6.2832) & (abs(place[:, 1]) < 1.5708)
            written.require(in_radians, "a longitude and a latitude in radians")
            written.require(np.isin(place[:, 3], range(-2, 10)), "a kind of vertical coordinate")
        return place, kind


def _starts(lines: _Lines) -> np.ndarray:
    candidates = np.flatnonzero(lines.text.astype("U3") == "OBS")
    return candidates[[_LABEL.fullmatch(line) is not None for line in lines.text[candidates]]]


def _follow_list(fields: dict[str, np.ndarray], header: _Header, source: Source) -> np.ndarray:
    """The records' positions from `first` to `last`. Like DART, this ignores the links back."""
    keys, lines = pd.Index(fields["key"]), fields["line"]
    if keys.has_duplicates:
        at = first(keys.duplicated())
        raise source.error(f"the list is broken: two records are number {keys[at]}", line=lines[at])
    after = fields["links"][:, 1]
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
    if (end := keys[order[-1]]) != header.last:
        line = line if len(order) < len(keys) else header.ends_line
        cause = f"it ends at record {end}, and never reaches record {header.last} as its last"
        raise source.error(f"the list is broken: {cause}", line=line)
    if cut := len(keys) - len(order):  # DART unlinks what is outside its window, and writes it too.
        source.note(f"passed over {cut:,} of {len(keys):,} records, which its list leaves out")
    return np.array(order)


def _table(
    fields: dict[str, np.ndarray], header: _Header, location: str, source: Source
) -> pd.DataFrame:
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
    columns |= _predictions(fields, source)
    own = {"group": fields["links"][:, 2].copy(), "type_lines": fields["own"]}
    written = {}
    for label, values in zip(header.copies + header.qualities, fields["values"].T, strict=True):
        name = unused_name(label, columns | own)
        columns[name], written[name] = values, label
    copies, qualities = list(written)[: len(header.copies)], list(written)[len(header.copies) :]
    if (value := value_copy(copies)) is not None:
        columns["value"] = columns[value].copy()
    table = pd.DataFrame(columns | own, copy=False)
    table.attrs = {"place": _SPACES[location], "one_window": True, "network_only": not copies}
    if incoming := [name for name in qualities if _QUALITY.search(name)]:
        table.attrs["quality"] = {"column": incoming[0], "limit": _MAX_QUALITY}
    table.attrs["obs_seq"] = {
        "location": location,
        "copies": copies,
        "qualities": qualities,
        "value": value,
        "types": {name: number for number, name in sorted(named.items())},
        "renamed": {name: label for name, label in written.items() if name != label},
    }
    return table


def _predictions(fields: dict[str, np.ndarray], source: Source) -> dict[str, np.ndarray]:
    """The columns `hofx_1` and so on, from blocks "external_FO members key" and then the values."""
    found = np.empty((0, len(fields["own"])))
    for row, own in enumerate(fields["own"]):
        if EXTERNAL not in own:
            continue
        text = _spelled_out(own.partition(EXTERNAL)[2].translate(_AS_PYTHON))
        try:
            members, _, *words = text.split()
            values = np.array(words[: int(members)], dtype=np.float64)
            if not len(found):
                limits.check_shape((len(values), found.shape[1]), EXTERNAL, source)
                found = np.full((len(values), found.shape[1]), np.nan)
            found[:, row] = values.reshape(int(members)).reshape(len(found))
        except InputError:
            raise
        except ValueError:
            cause = f"{EXTERNAL} must give one number for each member, and as many in each record"
            raise source.error(cause, line=fields["line"][row]) from None
    found[found == MISSING] = np.nan
    return {f"hofx_{member}": column for member, column in enumerate(found, 1)}


def _coordinates(place: np.ndarray, location: str) -> dict[str, np.ndarray]:
    if location != "loc3d":
        return dict(zip(LOCATION_AXES[location], place.T, strict=True))
    lon, lat, vertical, kind = place.T
    return {
        "lat": np.degrees(lat).clip(-90, 90),  # a pole, rounded in the file
        "lon": np.degrees(np.where(lon < 0, lon + 2 * np.pi, lon)),
        "vertical": np.where(vertical == MISSING, np.nan, vertical),
        "vertical_kind": kind.astype(np.int64),
    }
