"""Parquet tables, through pyarrow."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from ensf_lr.formats import limits
from ensf_lr.formats.located import frame_located
from ensf_lr.formats.registry import Format
from ensf_lr.formats.source import Options, Source
from ensf_lr.formats.table import Table
from ensf_lr.runtime.extras import require


class Parquet(Format):
    name = "Parquet"
    suffixes = (".parquet", ".pq")

    def claims(self, path: Path, start: bytes) -> bool:
        if path.is_dir():  # a table in parts, as Spark and Dask write it
            return any(path.glob("*.parquet")) or any(path.glob("*=*/**/*.parquet"))
        return start.startswith(b"PAR1") and b"\0" in start  # Text may name a column PAR1.

    def labels(self, source: Source, options: Options) -> list[str]:
        with _opened(source) as parts:
            return list(parts.schema.names)

    def table(self, source: Source, options: Options) -> Table:
        return Table.of_frame(_frame(source), source, options.decimal)

    def located(self, source: Source, options: Options) -> pd.DataFrame:
        return frame_located(_frame(source), source, options)


def _frame(source: Source) -> pd.DataFrame:
    with _opened(source) as parts:
        limits.check_shape((parts.count_rows(), len(parts.schema)), "the table", source)
        frame = parts.to_table().to_pandas(date_as_object=False)
        stated = {each.name: (each.metadata or {}).get(b"units") for each in parts.schema}
    if units := {name: unit.decode() for name, unit in stated.items() if unit}:
        frame.attrs["units"] = units
    return frame


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    require("pyarrow", purpose := f"{source.path} is Parquet, and reading it")
    dataset = require("pyarrow.dataset", purpose)
    with source.reading("Parquet"), source.unpacked() as path:
        yield dataset.dataset(path, format="parquet", partitioning="hive")
