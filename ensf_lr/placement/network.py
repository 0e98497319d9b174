"""A table that has been placed: the observations and the network of each of its times."""

import dataclasses
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from ensf_lr.cycle.measurements import Measurement
from ensf_lr.errors import InputError, option
from ensf_lr.filters.localization.localization import Localization
from ensf_lr.filters.localization.reach import ObservationTypes, reaches_anything
from ensf_lr.formats.times import Clock
from ensf_lr.geometry.coordinates import Coordinates
from ensf_lr.geometry.grid import Grid
from ensf_lr.geometry.stencils import Stencils
from ensf_lr.observations.located import concatenated, shape_fault
from ensf_lr.observations.model import ObservationModel, checked_operator
from ensf_lr.placement.feedback import MOMENTS, Feedback, with_status
from ensf_lr.placement.status import Status, counted
from ensf_lr.placement.times import model_times
from ensf_lr.placement.types import Group, is_identity
from ensf_lr.placement.units import check_misfit
from ensf_lr.runtime.isolation import isolated


@dataclass(eq=False, repr=False)
class Placement:
    """A table of observations on a grid. Iterating gives `(time, y, observe)` for each time.

    `y` is NaN for a row that is withheld. At a time with no row that can be used, `y` is empty and
    `observe` is None.

    Attributes:
        name: What messages call the table.
        rows: The table, with the values and errors that are assimilated.
        status: Each row's `Status`, before any comparison with an ensemble.
        variables: The variable that each row observes, or None.
        groups: The rows that are used or withheld, by type.
        values, std, truth, period: Each row's, as numbers. A period of NaN marks no angle.
        hofx: The `(members, q)` predictions that q rows bring along. Those rows read them as
            further components, after the state.
        noise: The `distribution` and `df` of all rows.
        is_one_window: Whether the rows' times are meant to be analysed together.
        with_positions: Whether a network states where its observations lie.
    """

    name: str
    grid: Grid
    rows: pd.DataFrame
    status: np.ndarray
    variables: np.ndarray
    groups: list[Group]
    values: np.ndarray
    std: np.ndarray
    truth: np.ndarray | None
    period: np.ndarray | None
    hofx: np.ndarray
    noise: dict[str, Any]
    device: torch.device
    clock: Clock
    start_time: float | None
    is_one_window: bool
    with_positions: bool = True

    def __post_init__(self) -> None:
        self._latest: tuple[bytes, ObservationModel] | None = None
        self._group_of, self._part_of = np.full((2, len(self.rows)), -1)
        # Types that apply one operator to one value form one part of a network.
        parts: dict[Any, int] = {}
        for number, group in enumerate(self.groups):
            operator = None if is_identity(group.type.operator) else group.type.operator
            key = operator if group.stencils.weights.ndim == 2 else group
            self._group_of[group.rows] = number
            self._part_of[group.rows] = parts.setdefault(key, len(parts))

    def __iter__(self) -> Iterator[tuple[float, Tensor, ObservationModel | None]]:
        for found in self.starting_at(0):
            hidden = found.withheld
            y = found.y if hidden is None else found.y.masked_fill(hidden, torch.nan)
            yield found.time, y, found.observe

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        return f"Placement({self.name}: {counted(self.status) or 'no rows'})"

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
    def is_network(self) -> bool:
        """Whether the table only says where and when to observe, and has no values yet."""
        return bool(self.rows.attrs.get("network_only"))

    @property
    def has_own_reach(self) -> bool:
        """Whether a type has its own `half_width` or `updates`, which only localization applies."""
        return self._localized is not None

    @property
    def is_direct(self) -> np.ndarray:
        """Whether a row's value is that of its variable, with no operator between them."""
        return self._by_row(lambda group: group.type.is_direct, False)

    @property
    def nearest(self) -> np.ndarray:
        """The component that each row reads with the most weight, or −1."""
        return self._by_row(lambda group: group.nearest() if group.type.reads else -1, -1)

    @property
    def positions(self) -> np.ndarray:
        """Where each row lies along the grid's axes; NaN for one that is skipped."""
        return self._by_row(lambda g: g.stencils.positions, np.full(len(self.grid.axes), np.nan))

    @cached_property
    def coordinates(self) -> Coordinates:
        """Where the state's components lie, and after them those of `hofx`."""
        given = [group.stencils.positions for group in self.groups if group.type.reads is None]
        return self._of_state.extended(np.vstack(given)) if given else self._of_state

    @property
    def _of_state(self) -> Coordinates:
        by_lat_lon = {"lat", "lon"} <= set(self.rows)
        return self.grid.coordinates_in_km if by_lat_lon else self.grid.coordinates

    def measurement(self) -> Measurement:
        """Return all the rows that are compared as the observations of one analysis."""
        times = self.rows.get("time", pd.Series())
        has_axis = any(axis.kind == "time" for axis in self.grid.space.directions.values())
        if times.nunique() > 1 and not (self.is_one_window or has_axis or self.hofx.size):
            warnings.warn(
                f"{self.name} has {times.nunique()} times, {times.min()} to {times.max()}, and all "
                f"are taken as one; {option('data.time')} chooses among them",
                stacklevel=2,
            )
        self._check_operators([self.compared])
        return self._measurement(0.0, self.compared)

    def coordinates_for(self, model: nn.Module, dim: int) -> Coordinates | None:
        """Return where a model's `dim` components lie, for localizing these observations.

        That is in km on a projected grid, if the rows give latitude and longitude.
        """
        own = getattr(model, "coordinates", None)
        if not self.with_positions or (own and self._of_state is self.grid.coordinates):
            return own
        # A history repeats the grid, and estimated parameters follow it.
        states = self._of_state.repeated(getattr(model, "model_dim", dim) // self.grid.size)
        return states.extended(dim - len(states))

    def starting_at(self, cycle: int) -> Iterator[Measurement]:
        times, rows, _ = self._cycles
        return map(self._measurement, times[cycle:], rows[cycle:])

    def first_model(self) -> ObservationModel:
        """Return the network of the first time that has one."""
        return next(found.observe for found in self.starting_at(0) if found.observe is not None)

    def _check_operators(self, batches: Iterable[np.ndarray]) -> None:
        """Try each type's operator on the first batch of rows that has any of that type."""
        waiting = {k for k, group in enumerate(self.groups) if not is_identity(group.type.operator)}
        for rows in batches if waiting else ():
            for number in sorted(waiting.intersection(self._group_of[rows].tolist())):
                waiting.remove(number)
                group, points = self.groups[number], int((self._group_of[rows] == number).sum())
                shape = points, *group.stencils.weights.shape[1:-1]
                if fault := shape_fault(checked_operator(group.type.operator), shape):
                    axes = ["variables"] * isinstance(group.type.reads, tuple)
                    axes = ["points", *axes, *["levels"] * group.type.column]
                    raise InputError(
                        f"the operator of {group.label} must map (..., {', '.join(axes)}) to "
                        f"(..., points), here (..., {', '.join(map(str, shape))}) to (..., "
                        f"{points}). {fault}"
                    )

    def feedback(
        self, rows: Any = None, moments: Any = None, rejected: Any = None, cycles: Any = None
    ) -> Feedback:
        """Return what became of each row, and warn of a type whose unit looks wrong.

        Args:
            rows: The numbers of the rows that were compared with an ensemble.
            moments: Their `(4, len(rows))` moments, in the order of `MOMENTS`.
            rejected: Which of them were too far from their prior.
            cycles: The cycle of each, if there were several.
        """
        status = np.where(self.status <= Status.WITHHELD, Status.NOT_REACHED, self.status)
        found = np.full((len(MOMENTS), len(status)), np.nan)
        if rows is not None:
            rows = np.asarray(rows)
            found[:, rows], status[rows] = moments, self.status[rows]
            if rejected is not None:
                status[rows[np.asarray(rejected, dtype=bool)]] = Status.REJECTED
            for number, group in enumerate(self.groups):
                own = (self._group_of[rows] == number) & np.isfinite(found[0, rows])
                if cycles is not None and own.any():  # Later priors have been drawn to the values.
                    own &= cycles == cycles[own].min()
                own = rows[own]
                field = (
                    self.grid.fields.get(str(group.type.reads)) if group.type.is_direct else None
                )
                unit = field and field.attrs.get("units")
                check_misfit(group.label, self.values[own], self.std[own], found[:2, own], unit)
        return Feedback(self.rows, status, found, self.values, self.truth)

    def check_reach(self, localization: Localization | None) -> None:
        """Warn of used rows that are too far from every cell to change it."""
        if localization is None or not self.with_positions:
            return
        for group in self.groups:
            key = f"observation.types.{group.label}" if group.type.half_width else "localization"
            if not (half_width := group.type.half_width or localization.half_width):
                continue
            own = Localization(self._of_state, half_width, localization.taper)
            positions, doubtful = group.stencils.positions, self.status[group.rows] == Status.USED
            if group.type.reads is not None:  # Most reach the nearest cell, which is quick to see.
                reads = np.count_nonzero(
                    group.stencils.weights.reshape(len(group.rows), -1), axis=1
                )
                doubtful &= reads > 1  # A row always reaches the only cell that it reads.
                doubtful &= own.weights(positions, self._of_state.at(group.nearest())) <= 0
            if doubtful.any() and (count := (~reaches_anything(own, positions[doubtful])).sum()):
                warnings.warn(
                    f"{count:,} of the {len(group.rows):,} observations of {group.label} reach no "
                    f"cell, and so change nothing: {option(f'{key}.half_width')} is less than half "
                    "their distance from the nearest",
                    stacklevel=2,
                )

    def repeated(self, times: list[float], unit_seconds: float) -> "Placement":
        """Return a network of one time as that network at each of `times`."""
        count = len(self.rows)
        copies, shifts = (
            np.tile(np.arange(count), len(times)),
            count * np.arange(len(times))[:, None],
        )
        rows = self.rows.iloc[copies].reset_index(drop=True)
        rows["time"] += np.rint(np.repeat(times, count) * unit_seconds).astype("timedelta64[s]")
        names = "status", "variables", "values", "std", "truth", "period"
        arrays = {name: x[copies] for name in names if (x := getattr(self, name)) is not None}
        groups = [
            Group(g.name, g.type, (g.rows + shifts).ravel(), g.take(np.tile(g.rows, len(times))))
            for g in self.groups
        ]
        placed = dataclasses.replace(self, rows=rows, groups=groups, **arrays)
        placed._cycles = times, list(self.compared + shifts), self.time_origin
        return placed

    @cached_property
    def _cycles(self) -> tuple[list[float], list[np.ndarray], str | None]:
        """The times, the rows that are compared at each, and the date at time 0."""
        row_times, origin = model_times(self.rows, self.name, self.clock, self.start_time)
        times = np.unique(row_times[self.status != Status.TYPE_NOT_USED])
        rows = self.compared[np.argsort(row_times[self.compared], kind="stable")]
        batches = np.split(rows, np.searchsorted(row_times[rows], times[1:]))
        self._check_operators(batches)  # Now, and not in the middle of a run.
        return times.tolist(), batches, origin

    def _by_row(self, of_group: Any, otherwise: Any) -> np.ndarray:
        found = np.repeat([otherwise], len(self.rows), axis=0)
        for group in self.groups:
            found[group.rows] = of_group(group)
        return found

    @isolated
    def _measurement(self, time: float, rows: np.ndarray) -> Measurement:
        if not len(rows):
            return Measurement(time, torch.empty(0))
        rows = rows[np.argsort(self._part_of[rows], kind="stable")]
        return Measurement(
            time,
            torch.from_numpy(self.values[rows]),
            observe=self._model(rows),
            row=torch.from_numpy(rows),
            withheld=torch.from_numpy(self.status[rows] == Status.WITHHELD),
            true_y=None if self.truth is None else torch.from_numpy(self.truth[rows]),
        )

    def _model(self, rows: np.ndarray) -> ObservationModel:
        """Return the network of rows that are sorted by their part."""
        parts = np.split(rows, np.flatnonzero(np.diff(self._part_of[rows])) + 1)
        stencils = list(map(self._stencils, parts))
        by_row = {"std": self.std, "period": self.period}
        noise = {name: values[rows] for name, values in by_row.items() if values is not None}
        arrays = self._group_of[rows], *noise.values(), *(x for part in stencils for x in part[:3])
        key = b"".join(array.tobytes() for array in arrays)
        # The same object while the network stays, so that the filter can keep its plans.
        if self._latest is None or self._latest[0] != key:
            operators = [self.groups[self._group_of[part[0]]].type.operator for part in parts]
            pairs = list(zip(stencils, operators, strict=True))
            noise = {name: torch.from_numpy(values) for name, values in noise.items()} | self.noise
            if len(pairs) == 1:
                model = stencils[0].model(slice(None), operators[0], **noise)
            else:
                model = concatenated([s.model(slice(None), h, std=1.0) for s, h in pairs], **noise)
            if self._localized is not None:
                model.types = ObservationTypes(self._group_of[rows], *self._localized)
            self._latest = key, model if self.device.type == "cpu" else model.to(self.device)
        return self._latest[1]

    def _stencils(self, rows: np.ndarray) -> Stencils:
        of = self._group_of[rows]
        own = [(of == k, self.groups[k].take(rows[of == k])) for k in np.unique(of)]
        found = (
            own[0][1] if len(own) == 1 else Stencils.gathered(own, len(rows), len(self.grid.axes))
        )
        return found if self.with_positions else found._replace(positions=np.empty((len(rows), 0)))

    @cached_property
    def _localized(self) -> tuple[list[Any], list[list[range]]] | None:
        """Each group's half-width and the components that it leaves alone, if any has such."""
        grid, types = self.grid, [group.type for group in self.groups]
        if not any(own.half_width or own.updates for own in types):
            return None
        spans = {name: range(grid.size)[grid.columns(name)] for name in grid.variables}
        spared = [[spans[v] for v in spans if v not in (own.updates or spans)] for own in types]
        return [own.half_width for own in types], spared
