"""The result of a run."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ensf_lr.diagnostics.series import SERIES, Rows, Series, filler
from ensf_lr.diagnostics.window import Window, average


@dataclass
class Result:
    """What a run recorded. Each series is also an attribute, as in `result.analysis_mean`.

    A series that the run could not record, such as `rmse` without a truth, is None.

    Attributes:
        series: CPU tensors by name.
        ensemble: The last finite analysis.
        status: "ok", "diverged", or "failed" if the operator was undefined at an observation.
        diverged_at: The cycle that diverged, counted from 0.
        message: What went wrong.
        lost_at: The cycle by which the innovations showed that the truth was lost.
        parameters: The names of the columns of `parameter_mean`.
    """

    series: dict[str, Tensor] = field(repr=False)
    ensemble: Tensor = field(repr=False)
    status: str = "ok"
    diverged_at: int | None = None
    message: str | None = None
    lost_at: int | None = None
    parameters: tuple[str, ...] = ()

    def __getattr__(self, name: str) -> Tensor | None:
        if name not in SERIES:
            raise AttributeError(f"Result has no {name}; the series are {', '.join(SERIES)}")
        return self.series.get(name)

    @property
    def times(self) -> Tensor:
        return self.series["time"]

    def scores(
        self,
        *,
        last: int | None = None,
        after: float | None = None,
        last_fraction: float | None = None,
    ) -> dict[str, float | None]:
        """Average the scores over the `last` cycles, those `after` a time, or a final share.

        The default is every cycle. A run that stopped early has no scores, only series.
        """
        window = Window(last, after, last_fraction)
        if self.status != "ok":
            return average({}, 0)
        series = {name: values.detach().numpy() for name, values in self.series.items()}
        return average(series, window.first(series["time"]))


def join_blocks(blocks: Sequence[Series]) -> Series:
    """Join blocks of series. A cycle that lacks one, such as the truth, gets NaN, and rank −1."""
    rows = Rows()
    pieces = list(rows.place(blocks))
    joined: Series = {}
    for name, start, values in pieces:
        if name not in joined:
            joined[name] = values.new_full((rows.length(name), *values.shape[1:]), filler(values))
        joined[name][start : start + len(values)] = values
    ordered = {name: joined[name] for name in SERIES if name in joined}
    return {"time": torch.empty(0, dtype=torch.float64)} | ordered
