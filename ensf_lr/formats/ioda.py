"""JEDI's observation files (https://github.com/JCSDA/ioda).

A variable has its values, errors and flags in the groups `ObsValue`, `ObsError` and `PreQC`. The
first version of the format had no groups, but names such as `air_temperature@ObsValue`.
"""

import dataclasses
import re
from pathlib import Path

import pandas as pd
import xarray as xr

from ensf_lr.formats import limits
from ensf_lr.formats.features import dataset_located, joined
from ensf_lr.formats.netcdf import NetCDF
from ensf_lr.formats.source import Options, Source
from ensf_lr.geometry.vocabulary import canonical

_COLUMNS = {"ObsValue": "value", "ObsError": "std", "PreQC": "qc"}
_MEMBER = re.compile(
    r"hofx0?_(\d+)"
)  # The LETKF's hofx0 is of the prior, and hofx1 of the analysis.
_METADATA = {
    "datetime": "time", "airpressure": "pressure", "depthbelowwatersurface": "depth",
}  # fmt: skip
_MAX_FLAG = 3  # NCEP's quality marks, which most converters pass on
_FILL = 1e36  # JEDI's mark for a missing float is beyond this, and is not always declared.


class Ioda(NetCDF):
    name = "a JEDI IODA file"
    is_located = True

    def claims(self, path: Path, start: bytes) -> bool:
        return any(name.rpartition("@")[2] == "ObsValue" for name in self.names(path, start))

    def located(self, source: Source, options: Options) -> pd.DataFrame:
        groups = self._groups(source)
        names = list(groups.get("ObsValue", ()))
        if not names:
            raise source.error("has no variable in its group ObsValue")
        asked = {canonical(name): name for name in reversed(options.variables)}
        shared = groups.get("", {}) | groups.get("MetaData", {})
        if "datetime" in map(canonical, shared):
            shared.pop("time", None)  # hours from the middle of the window
        shared = {_METADATA.get(canonical(name), name): x for name, x in shared.items()}
        members = {g: f"hofx_{match[1]}" for g in groups if (match := _MEMBER.fullmatch(g))}
        tables = []
        for name in [name for name in names if canonical(name) in asked] or names:
            roles = (_COLUMNS | members).items()
            own = {role: groups[g][name] for g, role in roles if name in groups.get(g, ())}
            if "std" in own:  # Converters that know no error write 0.
                own["std"] = own["std"].where(own["std"] > 0)
            label = asked.get(canonical(name), name)
            dataset = xr.Dataset(own, shared | {"variable": label})
            table = dataset_located(dataset, source, dataclasses.replace(options, variables=()))
            if unit := table.attrs["units"].pop("value", None):
                table.attrs["units"][label] = unit
            tables.append(table)
        found = joined(tables)
        found.attrs["one_window"] = True
        if "qc" in found:
            found.attrs["quality"] = {"column": "qc", "limit": _MAX_FLAG}
        return found

    def _groups(self, source: Source) -> dict[str, dict[str, xr.Variable]]:
        """The variables of the groups that are of use. The root's name is empty."""
        groups: dict[str, dict[str, xr.Variable]] = {}
        for group in ("", *sorted(self.names(source.path))):
            if group and group not in ("MetaData", *_COLUMNS) and not _MEMBER.fullmatch(group):
                continue
            with self.dataset(source, group or None) as dataset:
                for key, variable in dataset.variables.items():
                    limits.check_shape(variable.shape, f"the variable {key!r}", source)
                    variable = variable.to_base_variable().load()
                    if variable.dtype.kind == "f":
                        kept = variable.where(abs(variable) < _FILL).data
                        variable = variable.copy(data=kept)
                    name, _, suffix = str(key).partition("@")
                    groups.setdefault(suffix or group, {})[name] = variable
        return groups
