"""Streaming blocks of series into a netCDF file."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from ensf_lr.diagnostics.series import SERIES, Rows, filler
from ensf_lr.store.result_fields import StoredField, stored_fields
from ensf_lr.store.versions import FLAT_VERSION, RESULT_VERSION

_CHUNK_ELEMENTS, _CHUNK_CYCLES, _CHUNK_RECORDS, _CACHE_BYTES = 2**16, 1024, 4096, 2**20
_BATCH_BYTES = 2**22  # A write costs the same up to about this size.
_WITHOUT_UNITS = ("truth_rank", "inflation_factor")

Piece = tuple[str, int, np.ndarray]


class ResultWriter:
    """One result file, open for writing. `write_result` documents the arguments and `summary`."""

    def __init__(self, path: Path, parameters: Sequence[str], grid: Any) -> None:
        self.dataset = netCDF4.Dataset(path, "w")
        self.parameters, self.grid = parameters, grid
        self.fields = stored_fields(grid)
        self.summary: dict[str, np.ndarray] = {}
        self._examples: dict[str, np.ndarray] = {}
        self._ends: dict[str, int] = {}

    def __enter__(self) -> "ResultWriter":
        return self

    def __exit__(self, *_: Any) -> None:
        self.dataset.close()

    def write(self, blocks: Iterable[Mapping[str, np.ndarray]]) -> None:
        rows, small, rejected = Rows(), [], []
        for batch in _batches(rows.place(blocks)):
            for name, _, values in batch:  # Defining after a write makes the library flush.
                if name not in self._examples:
                    self._create(name, values)
            for name, start, values in batch:
                self._put(name, start, values)
                if SERIES[name][0] in (("time",), ("time", "parameter")):
                    small.append((name, start, values))
                elif name in ("rejected", "record_rejected"):
                    rejected.append(int(values.sum()))
        if "time" not in self._examples:
            self._create("time", np.empty(0))
        for name, example in self._examples.items():
            self._fill_to(name, rows.length(name))
            if SERIES[name][0] in (("time",), ("time", "parameter")):
                self.summary[name] = _blank(example, rows.length(name)).copy()
        for name, start, values in small:
            self.summary[name][start : start + len(values)] = values
        if rejected:
            self.summary["rejected_count"] = np.array(sum(rejected))

    def label_observations(self, components: np.ndarray) -> None:
        if "observation" in self.dataset.dimensions:
            variable = self._add("observation_component", ("observation",), components)
            variable.long_name = "state component that is observed"

    def describe(self, attributes: Mapping[str, Any]) -> None:
        """Add the coordinates and the attributes."""
        dataset = self.dataset
        if self.parameters:
            self._add("parameter", ("parameter",), np.array(self.parameters))
        axes = () if self.grid is None else self.grid.axes
        if "axis" in dataset.dimensions and len(dataset.dimensions["axis"]) == len(axes):
            self._add("axis", ("axis",), np.array(axes))
        for field in self.fields:
            for name, (dims, values, attrs) in field.coords.items():
                if name not in dataset.variables:
                    self._add(name, dims, values).setncatts(attrs)
            numbers = field.spread_out(np.arange(self.grid.size))
            variable = self._add(field.variable("component"), field.dims, numbers)
            variable.long_name = "number of each cell in the state; -1 where it is masked"
        # What the first format can hold stays in it, for the programs that read only that.
        flat = not self.fields and "record" not in dataset.dimensions
        dataset.setncatts({"format_version": FLAT_VERSION if flat else RESULT_VERSION})
        if self.fields:
            dataset.setncatts({"variables": " ".join(field.name for field in self.fields)})
        dataset.setncatts(attributes)

    def _targets(self, name: str) -> list[tuple[str, StoredField | None]]:
        if self.fields and SERIES[name][0][-1] == "state":
            return [(field.variable(name), field) for field in self.fields]
        return [(name, None)]

    def _create(self, name: str, values: np.ndarray) -> None:
        self._examples[name], self._ends[name] = values[:0].copy(), 0
        for target, field in self._targets(name):
            (axes, description), row = SERIES[name], values.shape[1:]
            attributes = {"long_name": description}
            if field is not None:
                axes, row = (*axes[:-1], *field.dims), (*row[:-1], *field.shape)
                attributes |= field.attributes(with_units=name not in _WITHOUT_UNITS)
            self._add_dimensions(axes, (None, *row))
            most = _CHUNK_RECORDS if axes[0] == "record" else _CHUNK_CYCLES
            chunks = _chunks((min(most, max(64, len(values))), *row))
            variable = self.dataset.createVariable(target, values.dtype, axes, chunksizes=chunks)
            variable.set_auto_maskandscale(False)
            if len(axes) > 1:  # The default cache would hold whole series.
                variable.set_var_chunk_cache(_CACHE_BYTES)
            variable.setncatts(attributes)

    def _put(self, name: str, start: int, values: np.ndarray) -> None:
        self._fill_to(name, start)
        for target, field in self._targets(name):
            stored = values if field is None else field.spread_out(values)
            self.dataset[target][start : start + len(values)] = stored
        self._ends[name] = max(self._ends[name], start + len(values))

    def _fill_to(self, name: str, end: int) -> None:
        """Mark the rows of cycles that lacked this series."""
        example = self._examples[name]
        step = max(1, _CHUNK_ELEMENTS // max(1, math.prod(example.shape[1:])))
        for start in range(self._ends[name], end, step):
            self._put(name, start, _blank(example, min(step, end - start)))

    def _add(self, name: str, dims: Sequence[str], values: np.ndarray) -> Any:
        self._add_dimensions(dims, values.shape)
        text = values.dtype.kind in "UO"
        variable = self.dataset.createVariable(name, str if text else values.dtype, dims)
        variable[...] = values.astype(str).astype(object) if text else values
        return variable

    def _add_dimensions(self, names: Sequence[str], sizes: Sequence[int | None]) -> None:
        for name, size in zip(names, sizes, strict=True):
            if name not in self.dataset.dimensions:
                self.dataset.createDimension(name, size)


def _batches(pieces: Iterable[Piece]) -> Iterator[list[Piece]]:
    """Gather pieces until they are worth a write, and join those that follow one another."""
    runs: dict[str, list[tuple[int, list[np.ndarray]]]] = {}
    ends: dict[str, int] = {}
    size = 0

    def joined() -> list[Piece]:
        return [
            (name, start, parts[0] if len(parts) == 1 else np.concatenate(parts))
            for name, found in runs.items()
            for start, parts in found
        ]

    for name, start, values in pieces:
        if name not in runs or ends[name] != start:
            runs.setdefault(name, []).append((start, []))
        runs[name][-1][1].append(values)
        ends[name], size = start + len(values), size + values.nbytes
        if size >= _BATCH_BYTES:
            yield joined()
            runs, size = {}, 0
    yield joined()


def _chunks(wanted: Sequence[int]) -> list[int]:
    """Shrink a chunk to its budget, from the first axis on."""
    sizes, left = [], _CHUNK_ELEMENTS
    for size in reversed(wanted):
        sizes.append(max(1, min(size, left)))
        left //= sizes[-1]
    return sizes[::-1]


def _blank(example: np.ndarray, rows: int) -> np.ndarray:
    return np.broadcast_to(example.dtype.type(filler(example)), (rows, *example.shape[1:]))
