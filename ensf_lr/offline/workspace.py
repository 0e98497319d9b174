"""Holding an ensemble within a limit of memory.

Files give and take whole members, and a filter needs all members of some columns. The workspace
transposes between the two: in memory if the ensemble fits, and else through scratch files, which
are also how ranks exchange their parts.
"""

import math
import re
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ensf_lr.errors import InputError, option
from ensf_lr.geometry.grid import Grid
from ensf_lr.offline.ranks import Ranks

_MIB = 2**20
_SIZE = re.compile(r"([0-9]*\.?[0-9]+(?:e[0-9]+)?) *(?:([kmgt])(i?))?b?")
# Larger tiles and blocks of members than these many values are no faster.
_TILE, _BLOCK = 2**22, 2**21
_LEAST_TILE = 2**19  # With fewer values, the time goes on the tiles' overhead.


class Region:
    """Some columns of the state, as the stretches of neighbours that they consist of."""

    def __init__(self, stretches: list[slice]) -> None:
        self.stretches = stretches
        self.ends = np.cumsum([part.stop - part.start for part in stretches], dtype=int)

    def __len__(self) -> int:
        return int(self.ends[-1])

    def columns(self) -> np.ndarray:
        return np.concatenate([np.arange(part.start, part.stop) for part in self.stretches])

    def gather(self, state: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return np.concatenate([state[..., part] for part in self.stretches], -1, out=out)

    def scatter(self, values: np.ndarray, state: np.ndarray) -> None:
        for part, end in zip(self.stretches, self.ends.tolist(), strict=True):
            state[part] = values[end - part.stop + part.start : end]


class Workspace:
    """A `(members, state)` array that is read and written by members or by tiles.

    Args:
        scratch: The start of its files' paths, or None to keep it in memory. A file holds one
            rank's members of one tile, so no two ranks ever write to a file at once.
    """

    def __init__(
        self, members: int, tiles: list[Region], dtype: Any, scratch: Path | None, ranks: Ranks
    ) -> None:
        self.count, self.tiles, self.dtype, self.scratch = members, tiles, np.dtype(dtype), scratch
        self._shares = [ranks.share(members, rank) for rank in range(ranks.size)]
        self._held = [] if scratch else [np.empty((members, len(tile)), dtype) for tile in tiles]

    def put_members(self, rows: slice, values: np.ndarray) -> None:
        """Store some of this rank's members, which must come in their order."""
        for number, region in enumerate(self.tiles):
            if self._held:
                region.gather(values, out=self._held[number][rows])
                continue
            path, offset = self._place(number, rows.start)
            with path.open("ab" if offset else "wb") as file:
                file.write(np.ascontiguousarray(region.gather(values)).data)

    def members(self, rows: slice) -> np.ndarray:
        values = np.empty((rows.stop - rows.start, sum(map(len, self.tiles))), self.dtype)
        for member, row in enumerate(values, rows.start):
            for number, region in enumerate(self.tiles):
                if self._held:
                    region.scatter(self._held[number][member], row)
                else:
                    path, offset = self._place(number, member)
                    region.scatter(np.fromfile(path, self.dtype, len(region), offset=offset), row)
        return values

    def tile(self, number: int) -> np.ndarray:
        """Return all members of a tile, which the caller must not change."""
        if self._held:
            return self._held[number]
        values = np.empty((self.count, len(self.tiles[number])), self.dtype)
        for rows in self._shares:
            if rows.start < rows.stop:
                with self._place(number, rows.start)[0].open("rb") as file:
                    file.readinto(values[rows].data)
        return values

    def put_tile(self, number: int, values: np.ndarray) -> None:
        if self._held:
            self._held[number][...] = values
            return
        for rows in self._shares:
            if rows.start < rows.stop:
                self._place(number, rows.start)[0].write_bytes(
                    np.ascontiguousarray(values[rows]).data
                )

    def _place(self, tile: int, member: int) -> tuple[Path, int]:
        """Return the file and the byte at which a member's part of a tile begins."""
        first = next(rows.start for rows in self._shares if member < rows.stop)
        offset = (member - first) * len(self.tiles[tile]) * self.dtype.itemsize
        return Path(f"{self.scratch}.{tile}.{first}"), offset


def tiles_of(grid: Grid, count: int) -> list[Region]:
    """Cut the state into bands, each with all levels of all variables, which share one search."""
    bands: list[list[slice]] = [[] for _ in range(count)]
    for name, field in grid.fields.items():
        horizontal = {"lat", "lon", "x", "y"}
        across = {
            d for each in field.locators if horizontal & {*each.directions} for d in each.dims
        }
        first = next((k for k, dim in enumerate(field.dims) if dim in across), 0)
        cells, layers = math.prod(field.shape[first:]), math.prod(field.shape[:first])
        edges = cells * np.arange(layers)[:, None] + cells * np.arange(count + 1) // count
        edges = edges if field.cells is None else field.cells.searchsorted(edges)
        for layer in (edges + grid.columns(name).start).tolist():
            for band, (start, stop) in zip(bands, pairwise(layer), strict=True):
                band += [slice(start, stop)] * (start < stop)
    return [Region(band) for band in bands if band]


class Needs(NamedTuple):
    """The bytes that an analysis holds.

    Attributes:
        always: From start to end.
        stage: At the peak of the largest stage that cannot be cut up.
        member: For each member that is read or written at once.
        records, column: While the tiles are analysed, and for each column of one.
        ensemble: For a workspace in memory.
    """

    always: float
    stage: float
    member: float
    records: float
    column: float
    ensemble: float


class Plan(NamedTuple):
    """How many tiles there are, how many members are read at once, and where they are kept.

    If it `is_tight`, freed memory must go back to the system, though that costs time.
    """

    tiles: int
    at_once: int
    on_disk: bool
    is_tight: bool


def plan_within(
    limit: float | None,
    free: float,
    needs: Needs,
    shape: tuple[int, int],
    ranks: int,
    has_disk: bool,
) -> Plan:
    """Return the fastest plan for `(members, cells)` values that stays within `limit` bytes.

    Without a limit, it is most of the bytes that are `free` for each rank.
    """
    (members, cells), room = shape, 0.8 * free if limit is None else limit
    tile = needs.records + needs.column * min(cells, _LEAST_TILE / members)
    working = max(needs.stage, needs.member, tile)
    least = needs.always + working + (0 if has_disk else needs.ensemble)
    if room < least:
        key, enough = option("max_memory"), f"{math.ceil(least / _MIB)}MiB"
        cause = f"{room / _MIB:,.0f} MiB is free" if limit is None else f"{key} is too small"
        output = option("hydra.run.dir")
        advice = "" if has_disk else f"; with {output}, the ensemble need not fit in memory"
        raise InputError(f"{cause}: this analysis needs at least {enough}{advice}")
    on_disk = has_disk and (ranks > 1 or room < least + 1.25 * needs.ensemble)
    room -= needs.always + (0 if on_disk else needs.ensemble)
    columns = max(
        min(_TILE / members, (room - needs.records) / needs.column), _LEAST_TILE / members
    )
    at_once = max(1, int(min(_BLOCK / cells, room / needs.member)))
    is_tight = room < 3 * (working + needs.column * min(cells, columns))
    return Plan(math.ceil(cells / columns / ranks) * ranks, at_once, on_disk, is_tight)


def parse_size(given: Any) -> float | None:
    """Return the bytes of a size such as `2GiB` or `500MB`."""
    if given is None:
        return None
    found = _SIZE.fullmatch(str(given).strip().lower())
    if found is None:
        raise InputError(f"{option('max_memory')} must be a size such as 2GiB, got {given!r}")
    number, prefix, is_binary = found.groups()
    return float(number) * float(1024 if is_binary else 1000) ** " kmgt".index(prefix or " ")
