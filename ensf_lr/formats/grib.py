"""GRIB editions 1 and 2, through cfgrib."""

import logging
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from ensf_lr.formats.cf import decoded
from ensf_lr.formats.datasets import DatasetFormat
from ensf_lr.formats.source import Source
from ensf_lr.geometry.discovery.source import attribute
from ensf_lr.runtime import extras

# A bulletin's heading may stand before the message, whose eighth byte is the edition.
_START = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)
# Its coordinates must be decoded, or cfgrib takes them for fields and gives each cube twice.
_UNDECODED = dict.fromkeys(("mask_and_scale", "decode_times", "decode_timedelta"), False)


class Grib(DatasetFormat):
    name = "GRIB"

    def claims(self, path: Path, start: bytes) -> bool:
        return bool(_START.search(start[:512]))

    @contextmanager
    def dataset(self, source: Source) -> Iterator[xr.Dataset]:
        cfgrib = extras.require("cfgrib", f"reading {source.path}")
        logging.getLogger("cfgrib.messages").disabled = True  # It would repeat the error.
        # cfgrib would leave its index beside the input, and pass over damaged messages.
        with (
            source.reading(self.name),
            source.unpacked() as path,
            tempfile.TemporaryDirectory() as folder,
        ):
            backend_kwargs = {"indexpath": str(Path(folder, "{short_hash}.idx")), "errors": "raise"}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FutureWarning)  # about its own use of xarray
                cubes = cfgrib.open_datasets(str(path), backend_kwargs, cache=False, **_UNDECODED)
            yield decoded(_joined(cubes))


def _joined(cubes: list[xr.Dataset]) -> xr.Dataset:
    """Join variables on different levels or steps. A name that is taken gets a number."""
    variables: dict[str, xr.Variable] = {}
    for number, cube in enumerate(cubes, 1):
        coordinate_names = {name for x in cube.variables.values() for name in _coordinates(x)} | {
            *cube.dims
        }
        renamed = {
            name: f"{name}_{number}"
            for name, x in cube.variables.items()
            if name in variables
            and not (name in coordinate_names and x.equals(variables[str(name)]))
        }
        for name, variable in cube.rename(renamed).variables.items():
            if listed := _coordinates(variable):
                variable.encoding.pop("coordinates", None)
                variable.attrs["coordinates"] = " ".join(renamed.get(n, n) for n in listed)
            variables[str(name)] = variable
    return xr.Dataset(variables, attrs=cubes[0].attrs)


def _coordinates(variable: xr.Variable) -> list[str]:
    return attribute(variable, "coordinates").split()
