"""Statistics across seeds."""

from typing import Any

import numpy as np


def mean_and_interval(values: Any) -> tuple[Any, Any, Any]:
    """Return the mean along the first axis and its 95% Student-t interval, NaN for one seed.

    >>> [round(float(end), 2) for end in mean_and_interval([1.0, 2.0, 3.0])]
    [2.0, -0.48, 4.48]
    """
    from scipy.special import stdtrit  # Late: only a sweep needs it.

    values = np.asarray(values, dtype=np.float64)
    count, mean = len(values), values.mean(0)
    half = stdtrit(count - 1, 0.975) * values.std(0, ddof=1) / count**0.5 if count > 1 else np.nan
    return mean, mean - half, mean + half
