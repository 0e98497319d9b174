"""What an overview needs of a stored run. It is bounded, whatever the size of the run."""

import math
from typing import Any

import numpy as np
import xarray as xr

from ensf_lr.store.results import state_series

DETAIL_CYCLES = 200
_MOST_CYCLES, _MOST_COLUMNS, _MOST_VALUES = 2000, 200, 400_000
_OF_A_COMPONENT = ("analysis_mean", "analysis_spread", "smoothed_mean", "truth")
# Each series of a fixed network, with its name in the long table of a changing network.
_OBSERVED = {
    "observations": "record_value",
    "observation_std": "record_std",
    "predicted_mean": "record_prior_mean",
    "predicted_spread": "record_prior_spread",
}


class Excerpt:
    """Reads from an open result, whether its state is flat or gridded and its network fixed or not.

    Attributes:
        scores: The series with one value a cycle, or one a parameter, thinned.
        smoothed: Whether a smoother changed the analyses.
    """

    def __init__(self, stored: xr.Dataset) -> None:
        self.stored, self.attrs = stored, stored.attrs
        self.times = stored.time.to_numpy()
        self.dim: int = state_series(stored, "analysis_mean").shape[1]
        self._thinned = slice(None, None, math.ceil(len(self.times) / _MOST_CYCLES))
        self._recent = slice(-DETAIL_CYCLES, None)
        small = [name for name in stored if set(stored[name].dims) <= {"time", "parameter"}]
        self.scores = stored[small].isel(time=self._thinned).load()
        self.smoothed = False
        if self.has("smoothed_mean"):
            later, first = (self.sample(n, most=1)[1] for n in ("smoothed_mean", "analysis_mean"))
            self.smoothed = not np.array_equal(later, first, equal_nan=True)

    def has(self, name: str) -> bool:
        return state_series(self.stored, name) is not None

    def component(self, number: int) -> xr.Dataset:
        """Return the last cycles of one state component."""
        series = {
            name: ("time", state_series(self.stored, name)[self._recent, number])
            for name in _OF_A_COMPONENT
            if self.has(name)
        }
        return xr.Dataset(series, {"time": self.times[self._recent]}, self.attrs)

    def sample(
        self, name: str, since: Any = None, most: int = _MOST_VALUES
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return evenly spaced times, and the `(time, state)` values of a series at them."""
        first = 0 if since is None else min(np.searchsorted(self.times, since), len(self.times) - 1)
        rows = min(_MOST_CYCLES, max(3, most // self.dim))
        times = slice(first, None, math.ceil((len(self.times) - first) / rows))
        values = state_series(self.stored, name)[times]
        return self.times[times], values[:, :: math.ceil(self.dim / _MOST_VALUES)]

    def best_observed(self) -> xr.Dataset | None:
        """Return the last cycles of the fullest series, or None if the network changes."""
        if "observations" not in self.stored:
            return None
        recent = self._network(self._recent)
        column = int(np.argmax(recent.observations.notnull().sum("time").to_numpy()))
        return recent.isel(observation=column).assign_attrs(column=column)

    def records(self) -> xr.Dataset:
        """Return observations and their forecasts as a table, with `time` and `withheld`."""
        if "observations" in self.stored:
            wide = self._network(self._thinned)
            table = {name: wide[name].to_numpy().ravel() for name in _OBSERVED}
            table["time"] = np.repeat(wide.time.to_numpy(), wide.sizes["observation"])
        else:
            rows = slice(None, None, max(1, self.stored.sizes.get("record", 0) // _MOST_VALUES))
            names = {**_OBSERVED, "time": "record_time", "withheld": "record_withheld"}
            table = {name: np.empty(0) for name in (*_OBSERVED, "time")} | {
                name: self.stored[long][rows].to_numpy()
                for name, long in names.items()
                if long in self.stored
            }
        table.setdefault("withheld", np.zeros(len(table["time"])))
        return xr.Dataset({name: ("record", values) for name, values in table.items()})

    def _network(self, times: slice) -> xr.Dataset:
        return (
            self.stored[list(_OBSERVED)].isel(time=times, observation=slice(_MOST_COLUMNS)).load()
        )
