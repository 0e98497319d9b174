"""The names, axes and meanings of everything that a run records."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor

Series = dict[str, "Tensor"]

_STATE, _OBSERVATION = ("time", "state"), ("time", "observation")
_MEMBERS, _RECORD = ("kept_time", "member", "state"), ("record",)

SERIES: dict[str, tuple[tuple[str, ...], str]] = {
    "time": (("time",), "model time of each cycle"),
    "analysis_mean": (_STATE, "mean of the analysis"),
    "analysis_spread": (_STATE, "standard deviation of the analysis"),
    "forecast_mean": (_STATE, "mean of the forecast"),
    "forecast_spread": (_STATE, "standard deviation of the forecast"),
    "smoothed_mean": (_STATE, "mean of the analysis after the observations of later cycles"),
    "smoothed_spread": (_STATE, "standard deviation of the smoothed analysis"),
    "inflation_factor": (_STATE, "factor of adaptive inflation"),
    "truth": (_STATE, "true state"),
    "truth_rank": (_STATE, "analysis members below the truth; -1 where it is unknown"),
    "observations": (_OBSERVATION, "observed values; NaN where missing"),
    "observation_std": (_OBSERVATION, "standard deviation of the observation noise"),
    "predicted_mean": (_OBSERVATION, "mean of H(forecast)"),
    "predicted_spread": (_OBSERVATION, "standard deviation of H(forecast)"),
    "rejected": (_OBSERVATION, "1 where an observation was rejected as a gross error"),
    "record_cycle": (_RECORD, "number of the observation's cycle, from 0"),
    "record_time": (_RECORD, "model time of the observation"),
    "record_value": (_RECORD, "observed value; NaN where missing"),
    "record_std": (_RECORD, "standard deviation of the observation noise"),
    "record_prior_mean": (_RECORD, "mean of H(forecast)"),
    "record_prior_spread": (_RECORD, "standard deviation of H(forecast)"),
    "record_posterior_mean": (_RECORD, "mean of H(analysis)"),
    "record_posterior_spread": (_RECORD, "standard deviation of H(analysis)"),
    "record_rejected": (_RECORD, "1 where the observation was rejected as a gross error"),
    "record_withheld": (_RECORD, "1 where the observation was scored but not assimilated"),
    "record_truth": (_RECORD, "H of the true state"),
    "record_row": (_RECORD, "row of the observation in its source; -1 where there is none"),
    "record_component": (_RECORD, "state component that was observed; -1 if not just one"),
    "record_position": (("record", "axis"), "where the observation lies"),
    "parameter_mean": (("time", "parameter"), "mean of each estimated parameter"),
    "parameter_spread": (("time", "parameter"), "standard deviation of each estimated parameter"),
    "rmse": (("time",), "RMSE of the analysis mean"),
    "rmse_observed": (("time",), "RMSE over the components in indices"),
    "rmse_unobserved": (("time",), "RMSE over the other components"),
    "smoothed_rmse": (("time",), "RMSE of the smoothed mean"),
    "spread": (("time",), "root of the mean analysis variance"),
    "crps": (("time",), "mean CRPS of the analysis"),
    "forecast_rmse": (("time",), "root mean square of observations minus predicted_mean"),
    "innovation_ratio": (("time",), "mean squared innovation over its expected variance"),
    "observation_count": (("time",), "number of observations that are not missing"),
    "kept_time": (("kept_time",), "model time of each cycle whose members were kept"),
    "forecast_members": (_MEMBERS, "forecast ensemble"),
    "analysis_members": (_MEMBERS, "analysis ensemble"),
}

# The series whose time means are the scores of a run.
SCORES = (
    "rmse",
    "rmse_observed",
    "rmse_unobserved",
    "spread",
    "crps",
    "forecast_rmse",
    "innovation_ratio",
    "smoothed_rmse",
)

# The smoothed series of a block lag behind its others. This entry is the cycle of their first row.
SMOOTHED_FROM = "smoothed_from"

# The axes along which blocks follow one another, each with a series that a block always has on it.
_GROWING = {"time": "time", "kept_time": "kept_time", "record": "record_time"}


class Rows:
    """Tells where the rows of consecutive blocks belong.

    Attributes:
        lengths: That of each growing axis so far.
    """

    def __init__(self) -> None:
        self.lengths = dict.fromkeys(_GROWING, 0)

    def place(self, blocks: Iterable[Mapping[str, Any]]) -> Iterator[tuple[str, int, Any]]:
        """Yield each series' name, first row and values. Later rows replace earlier ones."""
        for block in blocks:
            for name, values in block.items():
                if not name.startswith("smoothed_"):
                    yield name, self.length(name), values
                elif name != SMOOTHED_FROM:
                    yield name, int(block[SMOOTHED_FROM]), values
            for axis, name in _GROWING.items():
                self.lengths[axis] += len(block.get(name, ()))

    def length(self, name: str) -> int:
        return self.lengths[SERIES[name][0][0]]


def filler(values: Any) -> float:
    """Return what stands for no value in an array or tensor like this: NaN, −1, or 0 for a flag."""
    if "float" in str(values.dtype):
        return float("nan")
    return 0 if values.dtype.itemsize == 1 else -1
