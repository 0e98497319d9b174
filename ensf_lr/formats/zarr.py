"""Zarr stores, through xarray."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from ensf_lr.formats.cf import decoded
from ensf_lr.formats.datasets import DatasetFormat
from ensf_lr.formats.source import Source
from ensf_lr.runtime import extras


class Zarr(DatasetFormat):
    name = "Zarr"

    def claims(self, path: Path, start: bytes) -> bool:
        return any((path / mark).is_file() for mark in (".zgroup", "zarr.json"))

    @contextmanager
    def dataset(self, source: Source) -> Iterator[xr.Dataset]:
        extras.require("zarr", f"reading {source.path}")
        # Consolidated metadata may be absent or stale, and saves nothing on a local disk.
        kwargs: Any = {
            "engine": "zarr",
            "consolidated": False,
            "decode_cf": False,
            "cache": False,
        }
        with source.reading(self.name), xr.open_dataset(source.path.resolve(), **kwargs) as raw:
            yield decoded(raw)
