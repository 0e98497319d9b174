"""The records of a DART observation sequence, parsed a block at a time."""

import re
from collections.abc import Iterator

import numpy as np

from ensf_lr.formats.dart.fortran import Lines
from ensf_lr.formats.dart.header import Header
from ensf_lr.formats.source import first, shown

MISSING = -888888.0
PLACES = {
    "loc1d": ("x",),
    "loc3d": ("lon", "lat", "vertical", "vertical_kind"),
    "loc3Dxyz": ("x", "y", "z"),
}
_LABEL = re.compile(r"OBS\s*\d+")
_MAX_RECORD_LINES = 1_000_000
_FORTRAN_WIDTH = 15  # the characters of a double in free format, at least


class Records:
    """Takes a file's lines in order, and gives one array for each field of the records."""

    def __init__(self, header: Header) -> None:
        self.header = header
        self.location: str | None = None
        self.count = 0
        self._values = len(header.copies) + len(header.qualities)
        self._blocks: list[dict[str, np.ndarray]] = []

    def read(self, start: Lines, ended: bool, blocks: Iterator[tuple[Lines, bool]]) -> None:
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

    def _check_end(self, lines: Lines, starts: np.ndarray, ended: bool) -> None:
        if not len(starts):
            lines[:1].require(np.array([False]), "a record's 'OBS' line; is the file truncated?")
        count = self.count + len(starts)
        is_cut = len(lines) - starts[-1] < self._values + 9 or count < self.header.records
        is_cut = is_cut or len(lines.text[-2].replace(",", " ").split()) > 2
        if not ended and len(starts) > 1:
            # Cut within the last number, which shows only beside others of full width.
            width = min(map(len, lines.text[starts[1:] - 1]))
            is_cut = is_cut or len(lines.text[-1]) < _FORTRAN_WIDTH <= width
        if is_cut:
            self._parse(lines[: starts[-1]], starts[:-1])  # An earlier fault may be the cause.
            raise lines.error(
                -1, f"the file is truncated: it ends in record {count:,} of {self.header.records:,}"
            )

    def _parse(self, lines: Lines, starts: np.ndarray) -> None:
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
        place, kind = self._places(lines, links + 2)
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

    def _places(self, lines: Lines, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates that follow the lines `at`, and where each record's `kind` is."""
        location = self.location = self.location or lines.text[at[0]]
        if (other := (lines.text[at] != location) | (location not in PLACES)).any():
            found = lines.text[at[first(other)]]
            raise lines.error(
                at[first(other)],
                f"a {found} location among {location} ones"
                if found in PLACES
                else f"unknown kind of location {shown(found)}; known are {', '.join(PLACES)}",
            )
        # Some compilers break the coordinates over two lines.
        broken = (lines.text[at + 2] != "kind") & (lines.text[at + 3] == "kind")
        kind, written = at + 2 + broken, lines[at + 1]
        lines[kind].require(lines.text[kind] == "kind", "'kind'")
        written.text[broken] += " " + lines.text[at[broken] + 2]
        expected = f"the {len(PLACES[location])} coordinates of a {location}"
        place = written.reals(len(PLACES[location]), expected)
        written.require(~np.isnan(place).any(axis=1), expected)
        if location == "loc3d":
            in_radians = (abs(place[:, 0]) < 6.2832) & (abs(place[:, 1]) < 1.5708)
            written.require(in_radians, "a longitude and a latitude in radians")
            written.require(np.isin(place[:, 3], range(-2, 10)), "a kind of vertical coordinate")
        return place, kind


def _starts(lines: Lines) -> np.ndarray:
    candidates = np.flatnonzero(lines.text.astype("U3") == "OBS")
    return candidates[[_LABEL.fullmatch(line) is not None for line in lines.text[candidates]]]
