"""The profiles of Argo floats, core or biogeochemical (https://doi.org/10.13155/29825)."""

from collections.abc import Collection
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ensf_lr.formats.cf import read_numbers, read_text
from ensf_lr.formats.features import dataset_located
from ensf_lr.formats.netcdf import NetCDF
from ensf_lr.formats.source import Options, Source

# 1 is good, 2 probably good, 3 and 4 bad. What was changed (5) or estimated (8) is usable.
_FLAGS = {str(flag): float(flag) for flag in range(10)} | {"5": 2.0, "8": 2.0}
_MAX_FLAG = 2
_KEPT = ("JULD", "LATITUDE", "LONGITUDE", "PLATFORM_NUMBER", "CYCLE_NUMBER")


class Argo(NetCDF):
    name = "a file of Argo profiles"
    is_located = True

    def claims(self, path: Path, start: bytes) -> bool:
        return _is_argo(self.names(path, start))

    def claims_dataset(self, dataset: xr.Dataset) -> bool:
        return _is_argo(dataset.variables)

    def located_in(self, dataset: xr.Dataset, source: Source, options: Options) -> pd.DataFrame:
        """Each parameter as its data mode prescribes, with the worst flag of it and its place."""
        pressure, _, pressure_flag = _parameter(dataset, "PRES", source)
        shared = pressure_flag, _flag(dataset, "POSITION_QC"), _flag(dataset, "JULD_QC")
        pressure.attrs = {"standard_name": "sea_water_pressure", "units": "dbar"}
        tidy = {name: dataset.variables[name] for name in _KEPT if name in dataset.variables}
        parameters = {}
        for name in map(str, dataset.data_vars):
            is_parameter = f"{name}_QC" in dataset and dataset[name].dims == pressure.dims
            if is_parameter and name != "PRES" and not name.endswith("_ADJUSTED"):
                parameters[name], std, flag = _parameter(dataset, name, source)
                tidy[f"{name}_std"], tidy[f"{name}_qc"] = std, reduce(np.fmax, shared, flag)
        profiles = xr.Dataset(parameters, {**tidy, "sea_pressure": pressure})
        found = dataset_located(profiles, source, options)
        found = found.drop(columns=[name for name in found if str(name).endswith(("_std", "_qc"))])
        found.attrs |= {
            "quality": {"column": "qc", "limit": _MAX_FLAG},
            "std_is_instrumental": True,
        }
        return found


def _is_argo(names: Collection[Any]) -> bool:
    has_modes = "DATA_MODE" in names or "PARAMETER_DATA_MODE" in names
    return has_modes and all(name in names for name in ("JULD", "PRES", "STATION_PARAMETERS"))


def _parameter(dataset: xr.Dataset, name: str, source: Source) -> tuple[Any, Any, Any]:
    """Its values, errors and flags: the adjusted ones in modes A and D, and else the raw ones."""

    def numbers(key: str) -> xr.Variable:
        if key not in dataset:
            return xr.Variable((), np.nan)
        return xr.Variable(dataset[key].dims, read_numbers(dataset[key], source))

    if "PARAMETER_DATA_MODE" in dataset:
        is_own = read_text(dataset["STATION_PARAMETERS"]) == name
        modes = (np.isin(read_text(dataset["PARAMETER_DATA_MODE"]), ["A", "D"]) & is_own).any(-1)
    else:
        modes = np.isin(read_text(dataset["DATA_MODE"]), ["A", "D"])
    if modes.shape != dataset[name].shape[:1]:
        raise source.error("is Argo's, but holds no profiles; give the float's _prof.nc")
    adjusted = f"{name}_ADJUSTED"
    is_adjusted = xr.Variable(dataset[name].dims[:1], modes & (adjusted in dataset))
    values = numbers(name).where(~is_adjusted, numbers(adjusted))
    values.attrs = {"units": dataset[name].attrs.get("units", "")}
    std = numbers(f"{adjusted}_ERROR")
    flags = _flag(dataset, f"{name}_QC").where(~is_adjusted, _flag(dataset, f"{adjusted}_QC"))
    return values, std.where(is_adjusted & (std > 0)), flags


def _flag(dataset: xr.Dataset, name: str) -> xr.Variable:
    if name not in dataset:
        return xr.Variable((), np.nan)
    cells = read_text(dataset[name])
    flags = pd.Series(cells.ravel()).str[:1].map(_FLAGS).to_numpy(float)
    return xr.Variable(dataset[name].dims, flags.reshape(cells.shape))
