"""Turning the cycles of a run into series."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ensf_lr.diagnostics.ensemble_scores import crps_and_rank
from ensf_lr.diagnostics.moments import masked_mean, moments, ratio, root, stacked
from ensf_lr.diagnostics.series import SMOOTHED_FROM, filler
from ensf_lr.diagnostics.series import Series as Series
from ensf_lr.runtime.shard import Shard

_BLOCK_ELEMENTS, _BLOCK_CYCLES = 2**18, 64


class Cycle(NamedTuple):
    """What one cycle saw and made.

    Attributes:
        predicted, posterior: H of the forecast and of the analysis; NaN where it is undefined.
        observe: The observation model that was used.
        components: Those that it was given.
        table: Set, like `posterior`, if the observations go to the long table: its further columns.
        factors: Those of adaptive inflation.
    """

    time: float
    forecast: Tensor
    analysis: Tensor
    predicted: Tensor
    y: Tensor
    noise_std: Tensor
    rejected: Tensor | None
    truth: Tensor | None = None
    keep_members: bool = False
    observe: nn.Module | None = None
    components: Tensor | None = None
    table: dict[str, Tensor] | None = None
    posterior: Tensor | None = None
    factors: Tensor | None = None

    @classmethod
    def unobserved(cls, time: float, forecast: Tensor) -> "Cycle":
        nothing, y = forecast.new_empty(len(forecast), 0), forecast.new_empty(0)
        seen = nothing, y, y.double(), None
        return cls(time, forecast, forecast, *seen, table={}, posterior=nothing)


class Smoothed(NamedTuple):
    """The analysis of an earlier cycle, as later observations have left it."""

    cycle: int
    ensemble: Tensor
    truth: Tensor | None


class Recorder:
    """Scores cycles a block at a time, since for a small model that costs little more than one.

    Args:
        dim: The size of the state. Further columns hold older time levels, and then parameters.
        decode: Maps those further columns to the parameters' values.
    """

    def __init__(self, dim: int, shard: Shard, decode: Callable[[Tensor], Tensor] | None) -> None:
        self.dim, self.shard, self.decode = dim, shard, decode

    def block_length(self, cycle: Cycle) -> int:
        width = max(cycle.analysis.shape[1], len(cycle.y))
        elements = self.shard.count(cycle.analysis) * width
        return max(1, min(_BLOCK_CYCLES, _BLOCK_ELEMENTS // elements))

    def series(self, cycles: Sequence[Cycle], first: int) -> Series:
        """Return the series of the cycles from `first` on. All or none of them have a `table`."""
        dim, shard = self.dim, self.shard
        analysis = stacked([cycle.analysis for cycle in cycles]).transpose(0, 1)
        forecast = stacked([cycle.forecast for cycle in cycles]).transpose(0, 1)
        series = {"time": _times(cycles)}
        series |= moments("analysis", analysis[..., :dim], shard)
        series |= moments("forecast", forecast[..., :dim], shard)
        series["spread"] = series["analysis_spread"].double().square().mean(1).sqrt()
        if self.decode is not None:
            series |= moments("parameter", self.decode(analysis[..., dim:]), shard)
        if factors := [cycle.factors[:dim] for cycle in cycles if cycle.factors is not None]:
            series["inflation_factor"] = torch.stack(factors)
        if (truth := self._truth(cycles, analysis)) is not None:
            series |= self._against_truth(cycles, analysis, series["analysis_mean"], truth)
        if kept := [cycle for cycle in cycles if cycle.keep_members]:
            series["kept_time"] = _times(kept)
            series["forecast_members"] = torch.stack([cycle.forecast[:, :dim] for cycle in kept])
            series["analysis_members"] = torch.stack([cycle.analysis[:, :dim] for cycle in kept])
        series = _on_cpu(series)
        seen = self._against_observations(cycles, first)
        if "rmse" in series and "rmse" in seen:
            seen["rmse"] = torch.where(series["rmse"].isnan(), seen["rmse"], series["rmse"])
        return series | seen

    def smoothed_series(self, states: Sequence[Smoothed]) -> Series:
        """Return the series of the smoothed states of consecutive cycles, on the CPU."""
        members = stacked([state.ensemble[:, : self.dim] for state in states]).transpose(0, 1)
        series = moments("smoothed", members, self.shard)
        if (truth := self._truth(states, members)) is not None:
            squared = (series["smoothed_mean"].double() - truth.nan_to_num()).square()
            series["smoothed_rmse"] = root(masked_mean(squared, truth == truth))
        return _on_cpu(series) | {SMOOTHED_FROM: torch.tensor(states[0].cycle)}

    def _truth(self, states: Sequence[Cycle | Smoothed], like: Tensor) -> Tensor | None:
        if all(state.truth is None for state in states):
            return None
        unknown = like.new_full((self.dim,), torch.nan)
        return stacked([unknown if state.truth is None else state.truth for state in states])

    def _against_truth(
        self, cycles: Sequence[Cycle], members: Tensor, mean: Tensor, truth: Tensor
    ) -> Series:
        known, squared = truth == truth, (mean.double() - truth.nan_to_num()).square()
        scores, ranks = crps_and_rank(members[..., : self.dim], truth, self.shard)
        observed = _observed(cycles, members[0])[:, : self.dim]
        return {
            "truth": truth,
            "truth_rank": ranks,
            "rmse": root(masked_mean(squared, known)),
            "rmse_observed": root(masked_mean(squared, known & observed)),
            "rmse_unobserved": root(masked_mean(squared, known & ~observed)),
            "crps": masked_mean(scores, known),
        }

    def _against_observations(self, cycles: Sequence[Cycle], first: int) -> Series:
        """Score the observations of all cycles as one list, which may then be given its axis."""
        table = _on_cpu(self._table(cycles))
        sizes = torch.tensor([len(cycle.y) for cycle in cycles])
        place = torch.arange(len(cycles)).repeat_interleave(sizes)

        def total(values: Tensor) -> Tensor:
            return values.new_zeros(len(cycles)).index_add(0, place, values)

        def mean_square(left: Tensor, right: Tensor, variance: Tensor | float = 1.0) -> Tensor:
            known = (left == left) & (right == right)
            squared = torch.where(known, left.double() - right, 0.0).square() / variance
            return ratio(total(squared), total(known.long()))

        y, mean, std = table["value"], table["prior_mean"], table["std"]
        expected = table["prior_spread"].double().nan_to_num().square() + std.square()
        table["std"] = std.to(y.dtype)
        series = {
            "forecast_rmse": root(mean_square(y, mean)),
            "innovation_ratio": mean_square(y, mean, expected),
            "observation_count": total((y == y).int()),
        }
        if cycles[0].table is None:
            rows = {name: values.view(len(cycles), -1) for name, values in table.items()}
            return series | {_WITH_AXIS[name]: values for name, values in rows.items()}
        if "truth" in table:
            series["rmse"] = root(mean_square(table["truth"], table["posterior_mean"]))
        if len(y):
            table |= {"time": _times(cycles)[place], "cycle": first + place}
            table.setdefault("rejected", torch.zeros(len(y), dtype=torch.int8))
            series |= {f"record_{name}": values for name, values in table.items()}
        return series

    def _table(self, cycles: Sequence[Cycle]) -> Series:
        def pooled(name: str, parts: list[Tensor]) -> Series:
            members = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
            return {k: v[0] for k, v in moments(name, members[:, None], self.shard).items()}

        table = pooled("prior", [cycle.predicted for cycle in cycles])
        if posterior := [cycle.posterior for cycle in cycles if cycle.posterior is not None]:
            table |= pooled("posterior", posterior)
        table["value"] = torch.cat([cycle.y for cycle in cycles])
        table["std"] = torch.cat([cycle.noise_std.expand(len(cycle.y)) for cycle in cycles])
        given = [{**(cycle.table or {}), "rejected": cycle.rejected} for cycle in cycles]
        for name in dict.fromkeys(k for row in given for k, v in row.items() if v is not None):
            table[name] = _column([row.get(name) for row in given], [len(c.y) for c in cycles])
        return table


_WITH_AXIS = {
    "value": "observations",
    "std": "observation_std",
    "prior_mean": "predicted_mean",
    "prior_spread": "predicted_spread",
    "rejected": "rejected",
}


def _column(parts: list[Tensor | None], sizes: list[int]) -> Tensor:
    """Join a column of the long table that some cycles may not have."""
    example = next(part for part in parts if part is not None)
    if example.dtype == torch.bool:
        example = example.to(torch.int8)
    blanks = example.new_full((max(sizes), *example.shape[1:]), filler(example))
    pairs = zip(parts, sizes, strict=True)
    return torch.cat([blanks[:size] if part is None else part.to(example) for part, size in pairs])


def _observed(cycles: Sequence[Cycle], like: Tensor) -> Tensor:
    """Return which columns each cycle's network was given, in the `(cycles, columns)` of `like`."""
    observed = like.new_zeros(like.shape, dtype=torch.bool)
    for row, cycle in enumerate(cycles):
        if cycle.components is not None:
            observed[row].index_fill_(0, cycle.components, True)
    return observed


def _times(cycles: Sequence[Cycle]) -> Tensor:
    return torch.tensor([cycle.time for cycle in cycles], dtype=torch.float64)


def _on_cpu(series: Series) -> Series:
    return {name: values.cpu() for name, values in series.items()}
