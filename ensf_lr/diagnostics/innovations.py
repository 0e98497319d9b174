"""Comparing observations with their forecast, which needs no truth."""

import statistics
import warnings
from collections.abc import Iterable

from ensf_lr.errors import LostTruthWarning

# For a consistent filter with one observation a cycle, a median of 10 ratios passes 6 about
# once in ten million cycles.
_WINDOW, _LOST_RATIO = 10, 6.0


class LostTruthMonitor:
    """Warns once when the innovations stay far above their expected size."""

    def __init__(self) -> None:
        self.recent: list[float] = []
        self.lost_at: int | None = None

    def update(self, ratios: Iterable[float], first_cycle: int) -> None:
        """Take the innovation ratios of consecutive cycles; NaN where nothing was observed."""
        for cycle, ratio in enumerate(ratios, first_cycle):
            if ratio != ratio or self.lost_at is not None:
                continue
            self.recent = [*self.recent[1 - _WINDOW :], ratio]
            median = statistics.median_low(self.recent)
            # A run that starts far from the truth, and has found it by now, has lost nothing.
            if len(self.recent) == _WINDOW and min(median, ratio) > _LOST_RATIO:
                self.lost_at = cycle
                warnings.warn(
                    f"the filter has probably lost the truth by cycle {cycle}: squared "
                    f"innovations are {median:.3g} times what spread and noise explain; "
                    "try inflation, localization, more members or model noise",
                    LostTruthWarning,
                    stacklevel=2,
                )
