"""NetCDF, in its classic forms and on HDF5."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr

from ensf_lr.errors import InputError
from ensf_lr.formats import limits
from ensf_lr.formats.cf import decoded
from ensf_lr.formats.datasets import DatasetFormat
from ensf_lr.formats.source import Source

_UNDECODED: dict[str, Any] = {"decode_cf": False, "cache": False}
# Decoding builds the indexes anyway, and they take most of the time to open a small file.
if "create_default_indexes" in inspect.signature(xr.open_dataset).parameters:
    _UNDECODED["create_default_indexes"] = False


class NetCDF(DatasetFormat):
    name = "NetCDF"
    signatures = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n")
    suffixes = (".nc", ".nc4", ".cdf")

    @contextmanager
    def dataset(self, source: Source, group: str | None = None) -> Iterator[xr.Dataset]:
        with source.reading("NetCDF"), source.unpacked() as path, warnings.catch_warnings():
            # These announce cftime dates and several fill values, both of which are handled.
            warnings.simplefilter("ignore", xr.SerializationWarning)
            with xr.backends.NetCDF4DataStore.open(str(path), group=group) as store:
                for name, dimension in store.ds.dimensions.items():  # xarray loads coordinates.
                    limits.check_shape((len(dimension),), f"the dimension {name!r}", source)
                # The C library reads zeros past the end of a truncated classic file; SciPy notices.
                is_classic = store.ds.data_model in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET")
                file: Any = path if is_classic else store
                engine = "scipy" if is_classic else "store"
                with xr.open_dataset(file, engine=engine, **_UNDECODED) as raw:
                    raw.encoding["source"] = str(path)
                    yield decoded(raw)

    def names(self, path: Path, start: bytes | None = None) -> set[str]:
        """The variables and groups by which a convention is told; none if it is no NetCDF file."""
        if start is None or start.startswith(self.signatures):
            source = Source(path)
            with (
                suppress(InputError),
                source.reading("NetCDF"),
                source.unpacked() as plain,
                netCDF4.Dataset(plain) as file,
            ):
                return {*file.variables, *file.groups}
        return set()
