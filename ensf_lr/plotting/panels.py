"""The panels of an overview that are not maps. Each takes its data, a colour and the axes."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ensf_lr.diagnostics.calibration import (
    normalised_innovations,
    rank_histogram,
    spread_against_error,
)
from ensf_lr.plotting import style
from ensf_lr.plotting.excerpt import DETAIL_CYCLES

_MOST_DOTS = 3000


def observation(run: xr.Dataset, colour: str, axes: Axes) -> None:
    _band(axes, run, "predicted", colour, "forecast")
    axes.plot(run.time, run.observations, ".", color=style.TRUTH, ms=3, label="observed")
    if run.attrs["status"] == "diverged":
        style.keep_in_view(axes, run.observations)
    axes.set_ylabel(f"observation {run.attrs['column']}")
    _legend_above(axes)


def component(run: xr.Dataset, number: int, smoothed: bool, colour: str, axes: Axes) -> None:
    _band(axes, run, "analysis", colour, "analysis")
    if smoothed:
        axes.plot(run.time, run.smoothed_mean, color=style.SECOND, lw=1, label="smoothed")
    if "truth" in run:
        axes.plot(run.time, run.truth, ".", color=style.TRUTH, ms=3, label="truth")
        if run.attrs["status"] == "diverged":
            style.keep_in_view(axes, run.truth)
    axes.set_ylabel(f"$x_{{{number}}}$")
    if number == 0:
        _legend_above(axes)


def errors(run: xr.Dataset, records: xr.Dataset, smoothed: bool, colour: str, axes: Axes) -> None:
    if "rmse" in run and run.rmse.notnull().any():
        lines = {"analysis RMSE": (run.rmse, colour), "spread": (run.spread, style.TRUTH)}
        if smoothed and "smoothed_rmse" in run:
            lines["smoothed"] = run.smoothed_rmse, style.SECOND
    else:
        error = run.get("forecast_rmse", np.nan * run.spread)
        lines = {"forecast error": (error, colour), "expected": (_expected(records), style.TRUTH)}
    dense = run.sizes["time"] > DETAIL_CYCLES
    for label, (series, ink) in lines.items():
        known = series.dropna("time")
        width = 0.5 if dense else 0.8 if ink == style.TRUTH else None
        axes.plot(known.time, known, color=ink, lw=width, label=label)
    if any((series > 0).any() for series, _ in lines.values()):
        style.log_scale(axes)
    axes.set_xlabel("model time")
    _legend_above(axes)


def _expected(records: xr.Dataset) -> xr.DataArray:
    """Return the size that spread and noise predict for each cycle's innovations."""
    variance = (records.predicted_spread.astype(float) ** 2 + records.observation_std**2).to_numpy()
    known = np.isfinite(variance)
    times, cycle = np.unique(records["time"].to_numpy()[known], return_inverse=True)
    mean = np.bincount(cycle, variance[known]) / np.bincount(cycle)
    return xr.DataArray(np.sqrt(mean), {"time": times})


def against_forecast(records: xr.Dataset, colour: str, axes: Axes) -> None:
    for flag, label, ink in ((0, "assimilated", colour), (1, "withheld", style.SECOND)):
        rows = np.flatnonzero(records.withheld == flag)
        if len(rows):
            some = records.isel(record=rows[:: math.ceil(len(rows) / _MOST_DOTS)])
            axes.plot(some.predicted_mean, some.observations, ".", color=ink, ms=2, label=label)
    low, high = axes.get_xlim()
    axes.plot([low, high], [low, high], color=style.TRUTH, lw=0.8)
    axes.set(xlabel="forecast", ylabel="observed")
    if records.withheld.any():
        _legend_above(axes)


def innovations(run: xr.Dataset, colour: str, axes: Axes) -> None:
    values = normalised_innovations(
        run.observations, run.predicted_mean, run.predicted_spread, run.observation_std
    )
    values = values[np.isfinite(values)].clip(-5, 5)
    grid = np.linspace(-5, 5, 201)
    if values.size:
        heights, edges = np.histogram(values, bins=31, range=(-5, 5), density=True)
        axes.stairs(heights, edges, fill=True, color=colour, alpha=0.7)
    axes.plot(grid, np.exp(-(grid**2) / 2) / math.sqrt(2 * math.pi), color=style.TRUTH, lw=0.8)
    axes.set(xlabel="innovation / expected size", ylabel="density")


def ranks(truth_rank: np.ndarray, members: int, colour: str, axes: Axes) -> None:
    heights = rank_histogram(truth_rank, members)
    axes.stairs(heights, np.linspace(0, 1, len(heights) + 1), fill=True, color=colour, alpha=0.7)
    axes.axhline(1, color=style.TRUTH, lw=0.8)
    axes.set(xlabel="share of members below the truth", ylabel="relative frequency")


def calibration(spread: np.ndarray, error: np.ndarray, colour: str, axes: Axes) -> None:
    axes.plot(*spread_against_error(spread, error), "o-", color=colour, ms=3)
    axes.axline((0, 0), slope=1, color=style.TRUTH, lw=0.8)
    axes.set(xlabel="spread", ylabel="RMSE at that spread")


def inflation(times: np.ndarray, factors: np.ndarray, colour: str, axes: Axes) -> None:
    low, high = np.percentile(factors, [5, 95], axis=1)
    axes.fill_between(times, low, high, color=colour, alpha=0.25, lw=0, label="90% of state")
    width = 0.5 if len(times) > DETAIL_CYCLES else None
    axes.plot(times, factors.mean(1), color=colour, lw=width, label="mean")
    axes.set(xlabel="model time", ylabel="adaptive inflation")
    _legend_above(axes)


def parameter(run: xr.Dataset, colour: str, axes: Axes) -> None:
    _band(axes, run, "parameter", colour, "mean")
    axes.set(xlabel="model time", ylabel=style.plain(run.parameter.item()))


def _band(axes: Axes, run: xr.Dataset, name: str, colour: str, label: str) -> None:
    mean, spread = run[f"{name}_mean"].to_numpy(), run[f"{name}_spread"].to_numpy()
    axes.fill_between(
        run.time, mean - 2 * spread, mean + 2 * spread, color=colour, alpha=0.25, lw=0
    )
    axes.plot(run.time, mean, color=colour, label=f"{label} ± 2 spreads")


def _legend_above(axes: Axes) -> None:
    spacing = {"borderaxespad": 0, "borderpad": 0, "handlelength": 1.2, "columnspacing": 1}
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, handletextpad=0.4, **spacing)
