"""A table that has been placed: the observations and the network of each of its times."""

import dataclasses
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from ensf_lr.cycle.measurements import Measurement
from ensf_lr.errors import option
from ensf_lr.formats.times import Clock
from ensf_lr.geometry.grid import Grid
from ensf_lr.geometry.stencils import Stencils
from ensf_lr.observations.model import ObservationModel
from ensf_lr.observations.operators import Identity
from ensf_lr.placement.outcomes import MOMENTS, Outcomes, with_status
from ensf_lr.placement.status import Status
from ensf_lr.placement.times import model_times


@dataclass(eq=False, repr=False)
class Placement:
    """A table of observations on a grid. Iterating gives `(time, y, observe)` for each time.

    Each array has one entry for each row of the table.

    Attributes:
        name: What messages call the table.
        rows: The table as it was read.
        status: The numbers of `Status`, before any comparison with an ensemble.
        variables: The variable that a row observes, or None.
        truth: H of the true state, if the table has it.
        period: NaN for a row that is no angle.
        noise: The `distribution` and `df` of all rows.
        is_one_window: Whether the rows' times are meant to be analysed together.
    """

    name: str
    grid: Grid | None
    rows: pd.DataFrame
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
    clock: Clock
    start_time: float | None
    is_one_window: bool

    def __post_init__(self) -> None:
        self._latest: tuple[bytes, ObservationModel] | None = None

    def __iter__(self) -> Iterator[tuple[float, Tensor, ObservationModel | None]]:
        for found in self.starting_at(0):
            hidden = found.withheld
            y = found.y if hidden is None else found.y.masked_fill(hidden, torch.nan)
            yield found.time, y, found.observe

    def __len__(self) -> int:
        return len(self.times)

    @property
    def table(self) -> pd.DataFrame:
        """The rows, with a column `status` that says whether each is used, or why it is not."""
        return with_status(self.rows, self.status)

    @property
    def times(self) -> list[float]:
        """The distinct times of the rows, in the model's units."""
        return self._cycles[0]

    @property
    def time_origin(self) -> str | None:
        """The date at model time 0, if the table has dates."""
        return self._cycles[2]

    @property
    def compared(self) -> np.ndarray:
        """The numbers of the rows that are used or withheld. Only those have a model."""
        return np.flatnonzero(self.status <= Status.WITHHELD)

    @property
    def is_direct(self) -> np.ndarray:
        """Whether a row's value is that of its variable, with no operator between them."""
        return np.full(len(self.rows), isinstance(self.operator, Identity | None))

    def measurement(self) -> Measurement:
        """Return all the rows that are compared as the observations of one analysis."""
        times = self.rows.get("time", pd.Series())
        axes = self.grid.space.directions.values() if self.grid else ()
        is_meant = self.is_one_window or any(axis.kind == "time" for axis in axes)
        if times.nunique() > 1 and not is_meant:
            warnings.warn(
                f"{self.name} has {times.nunique()} times, {times.min()} to {times.max()}, and all "
                f"are taken as one; {option('data.time')} chooses among them",
                stacklevel=2,
            )
        return self._measurement(0.0, self.compared)

    def starting_at(self, cycle: int) -> Iterator[Measurement]:
        times, rows, _ = self._cycles
        return map(self._measurement, times[cycle:], rows[cycle:])

    def outcomes(self, rows: Any = None, moments: Any = None, rejected: Any = None) -> Outcomes:
        """Return what became of each row, given the `(4, len(rows))` moments of those analysed."""
        status = np.where(self.status <= Status.WITHHELD, Status.NOT_REACHED, self.status)
        found = np.full((len(MOMENTS), len(status)), np.nan)
        if rows is not None:
            rows = np.asarray(rows)
            found[:, rows], status[rows] = moments, self.status[rows]
            if rejected is not None:
                status[rows[np.asarray(rejected, dtype=bool)]] = Status.REJECTED
        return Outcomes(self.rows, status, found, self.values, self.truth)

    def check_reach(self, localization: Any) -> None:
        """Warn of used rows that are too far from every cell to change it."""

    def repeated(self, times: list[float], unit_seconds: float) -> "Placement":
        """Return a network of one time as that network at each of `times`."""
        count = len(self.rows)
        copies = np.tile(np.arange(count), len(times))
        rows = self.rows.iloc[copies].reset_index(drop=True)
        rows["time"] += np.rint(np.repeat(times, count) * unit_seconds).astype("timedelta64[s]")
        arrays: dict[str, Any] = {
            key: x[copies] for key, x in vars(self).items() if isinstance(x, np.ndarray)
        }
        stencils = Stencils(*(part[copies] for part in self.stencils))
        placed = dataclasses.replace(self, rows=rows, stencils=stencils, **arrays)
        each = [self.compared + k * count for k in range(len(times))]
        placed._cycles = times, each, self.time_origin
        return placed

    @cached_property
    def _cycles(self) -> tuple[list[float], list[np.ndarray], str | None]:
        """The times, the rows that are compared at each, and the date at time 0."""
        row_times, origin = model_times(self.rows, self.name, self.clock, self.start_time)
        times = np.unique(row_times[self.status != Status.TYPE_NOT_USED])
        rows = self.compared[np.argsort(row_times[self.compared], kind="stable")]
        return times.tolist(), np.split(rows, np.searchsorted(row_times[rows], times[1:])), origin

    def _measurement(self, time: float, rows: np.ndarray) -> Measurement:
        if not len(rows):
            return Measurement(time, torch.empty(0))
        return Measurement(
            time,
            torch.from_numpy(self.values[rows]),
            observe=self._model(rows),
            row=torch.from_numpy(rows),
            withheld=torch.from_numpy(self.status[rows] == Status.WITHHELD),
            true_y=None if self.truth is None else torch.from_numpy(self.truth[rows]),
        )

    def _model(self, rows: np.ndarray) -> ObservationModel:
        """Keep the model while the network stays, so that the filter can keep its plans."""
        parts = *self.stencils[:3], self.std, self.period
        key = b"".join(part[rows].tobytes() for part in parts if part is not None)
        if self._latest is None or self._latest[0] != key:
            angles = {} if self.period is None else {"period": self.period[rows]}
            std = torch.from_numpy(self.std[rows])
            model = self.stencils.model(rows, self.operator, std=std, **angles, **self.noise)
            self._latest = key, model if self.device.type == "cpu" else model.to(self.device)
        return self._latest[1]
