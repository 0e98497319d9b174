"""From a located table to each row's status, and to the observation model of any of its rows."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from ensf_lr.app.build.instantiate import blaming, call
from ensf_lr.app.build.modules import build_module
from ensf_lr.app.job import Job
from ensf_lr.cycle.measurements import Measurement
from ensf_lr.errors import InputError
from ensf_lr.formats import read_located
from ensf_lr.formats.dart.reader import DIRECT
from ensf_lr.geometry.grid import Grid
from ensf_lr.geometry.stencils import Stencils
from ensf_lr.observations.model import ObservationModel
from ensf_lr.placement.points import direct_stencils, points_of
from ensf_lr.placement.status import DART_QUALITY, Status, counted
from ensf_lr.placement.variables import checked_types, variables_of
from ensf_lr.runtime import checks

_MAX_QUALITY = 3  # DART's default
_QUALITY = re.compile(r"qc|quality([ _]?(control|flag))?|qc[ _]?flag", re.IGNORECASE)
_SET_BY_THE_TABLE = ("indices", "reads", "positions")


@dataclass
class Network:
    """A located table on a grid. Each array has one entry a row.

    Attributes:
        status: The numbers of `Status`, before any comparison with the ensemble.
        variables: The variable that a row observes, or None.
        truth: H of the true state, if the table has it.
        period: NaN for a row that is no angle.
    """

    table: pd.DataFrame
    status: np.ndarray
    variables: np.ndarray
    stencils: Stencils
    values: np.ndarray
    std: np.ndarray
    truth: np.ndarray | None
    period: np.ndarray | None
    operator: nn.Module | None
    noise: dict[str, Any]
    device: torch.device

    @property
    def compared(self) -> np.ndarray:
        """The numbers of the rows that are used or withheld. Only those have a model."""
        return np.flatnonzero(self.status <= Status.WITHHELD)

    def model(self, rows: np.ndarray) -> ObservationModel:
        angles = {} if self.period is None else {"period": self.period[rows]}
        model = self.stencils.model(
            rows, self.operator, std=torch.from_numpy(self.std[rows]), **angles, **self.noise
        )
        return model if self.device.type == "cpu" else model.to(self.device)

    def measurement(
        self, time: float, rows: np.ndarray, observe: ObservationModel | None = None
    ) -> Measurement:
        """Return some of the `compared` rows as one time's, with their model if it is at hand."""
        if not len(rows):
            return Measurement(time, torch.empty(0))
        return Measurement(
            time,
            torch.from_numpy(self.values[rows]),
            observe=self.model(rows) if observe is None else observe,
            row=torch.from_numpy(rows),
            withheld=torch.from_numpy(self.status[rows] == Status.WITHHELD),
            true_y=None if self.truth is None else torch.from_numpy(self.truth[rows]),
        )


def read_table(job: Job, grid: Grid | None) -> pd.DataFrame:
    """Read `data.observations`, looking for the grid's variables and axes among its columns."""
    data = job.config["data"]
    variables, axes = list(checked_types(data["types"], grid) or ()), []
    if grid is not None:
        variables += [name for name in grid.variables if name not in variables]
        for alias, name in grid.space.aliases.items():
            if (
                grid.space.directions[name].kind != "time"
                and not grid.space.directions[name].labels
            ):
                axes.append(alias)
    options = {key: data[key] for key in ("dayfirst", "decimal", "encoding")}
    path = job.path(data["observations"])
    return read_located(path, variable=data["variable"] or variables, axes=axes, **options)


def build_network(
    job: Job,
    table: pd.DataFrame,
    grid: Grid | None,
    size: int,
    like: Tensor,
    simulated: bool = False,
) -> Network:
    """Place a table's rows in a state of `size` components. Direct observations need no grid.

    Args:
        simulated: The values are still to be made, so that none counts as missing.
    """
    data, node = job.config["data"], dict(job.config["observation"])
    for key in _SET_BY_THE_TABLE:
        if node.pop(key, None) is not None and f"observation.{key}" in job.overridden:
            raise InputError(f"observation.{key} does not apply: {data['observations']} has places")
    values, status = _numbers(table, "value"), np.zeros(len(table), dtype=np.int8)

    def mark(rows: Any, cause: Status) -> None:
        status[(status == Status.USED) & rows] = cause

    mark(_bad_quality(table, data["max_quality"]), Status.BAD_QUALITY)
    with blaming(str(data["observations"])):
        variables, typed, stencils = _placed(table, grid, size, data, status == Status.USED)
        mark(~typed, Status.TYPE_NOT_USED)
        mark(np.isnan(values) & (not simulated), Status.MISSING)
        mark(~stencils.placed, Status.NO_POSITION)
        mark(~stencils.inside, Status.OFF_GRID)
        mark(~stencils.weights.any(1), Status.MASKED)
        if not stencils.weights.any() and (status != Status.BAD_QUALITY).any():
            raise InputError(f"no point is on the grid ({counted(status)}){_extent(grid)}")
    std = _noise_levels(job, node, table, variables, status == Status.USED)
    mark(std == 0, Status.ZERO_STD)
    if "use" in table:
        mark(~table["use"].to_numpy(bool), Status.WITHHELD)

    period = _by_row("period", node.pop("period", None), variables)
    truth = _numbers(table, "truth") if "truth" in table else None
    operator = node.pop("operator", None)
    if operator is not None:
        operator = build_module("observation.operator", operator, job, like)
    noise = {key: value for key, value in node.items() if value is not None}
    call("observation", ObservationModel, {"std": 1.0, **noise})
    parts = status, variables, stencils, values, std, truth, period
    return Network(table, *parts, operator, noise, like.device)


def _placed(
    table: pd.DataFrame, grid: Grid | None, size: int, data: Mapping[str, Any], wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Stencils]:
    """Return each row's variable, whether its type is used, and the stencils of `wanted` rows."""
    variables, parts = np.full(len(table), None, dtype=object), []
    direct = (table["variable"] == DIRECT).to_numpy(bool) & ("index" in table)
    if len(rows := np.flatnonzero(direct & wanted)):
        variables[rows], stencils = direct_stencils(_numbers(table, "index")[rows], grid, size)
        parts.append((rows, stencils))
    if len(rows := np.flatnonzero(~direct & wanted)):
        if grid is None:
            raise InputError("its observations have places, but the model has no grid")
        variables[rows] = variables_of(table.iloc[rows], grid, data)
        if len(rows := rows[pd.notna(variables[rows])]):
            points = points_of(table.iloc[rows], variables[rows], grid)
            parts.append((rows, grid.locate(variables[rows], points)))
    whole = Stencils.gathered(parts, len(table), 0 if grid is None else len(grid.axes))
    return variables, direct | pd.notna(variables), whole


def _numbers(table: pd.DataFrame, column: str) -> np.ndarray:
    try:
        return table[column].to_numpy(np.float64, copy=True, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"the column {column} of data.observations must hold numbers") from None


def _bad_quality(table: pd.DataFrame, limit: Any) -> Any:
    """An obs_seq is screened by its provider's quality value; any other table on request."""
    if "obs_seq" in table.attrs:
        columns = [name for name in table.attrs["obs_seq"]["qualities"] if name != DART_QUALITY]
    else:
        columns = [name for name in table if limit is not None and _QUALITY.fullmatch(str(name))]
        if limit is not None and not columns:
            raise InputError("data.max_quality needs a column qc or quality in data.observations")
    limit = checks.number("data.max_quality", _MAX_QUALITY if limit is None else limit)
    return _numbers(table, columns[0]) > limit if columns else False


def _noise_levels(
    job: Job, node: dict[str, Any], table: pd.DataFrame, variables: np.ndarray, needed: np.ndarray
) -> np.ndarray:
    """Return each row's own std or else the config's, which is taken out of `node`."""
    std, variance = (_by_row(key, node.pop(key, None), variables) for key in ("std", "covariance"))
    if variance is not None:
        if std is not None and "observation.std" in job.overridden:
            raise InputError("give only one of observation.std and observation.covariance")
        std = np.sqrt(variance)
    own = _numbers(table, "std")
    std = own if std is None else np.where(np.isnan(own), std, own)
    if (unknown := needed & np.isnan(std)).any():
        raise InputError(
            f"{job.config['data']['observations']} has no std for {unknown.sum()} observations, "
            f"the first of {variables[unknown.argmax()]}; give observation.std"
        )
    return std


def _by_row(key: str, given: Any, variables: np.ndarray) -> np.ndarray | None:
    """Spread a positive setting over the rows: one number, or one for each variable."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        if isinstance(given, list):
            raise InputError(f"observation.{key} must be one number, or map variables to numbers")
        return np.full(len(variables), checks.number(f"observation.{key}", given, above=0))
    rows = np.full(len(variables), np.nan)
    for name, number in given.items():
        rows[variables == name] = checks.number(f"observation.{key}.{name}", number, above=0)
    return rows


def _extent(grid: Grid | None) -> str:
    if grid is None:
        return ""
    along = {name: x for field in grid.fields.values() for name, x in field.along.items()}
    spans = (f"{name} {np.nanmin(x):g} to {np.nanmax(x):g}" for name, x in along.items())
    return f"; it covers {', '.join(spans)}"
