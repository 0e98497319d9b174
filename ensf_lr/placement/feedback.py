"""Observation feedback: each row of a located table with its status, prior and posterior."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ensf_lr.formats import plain_table
from ensf_lr.placement.status import Status, labels

MOMENTS = ("prior_mean", "prior_spread", "posterior_mean", "posterior_spread")


def with_status(rows: pd.DataFrame, status: np.ndarray, **columns: Any) -> pd.DataFrame:
    """Add columns and the status in words. A column that has such a name becomes `input_…`."""
    columns["status"] = labels(status)
    renamed = {name: f"input_{name}" for name in columns}
    return plain_table(rows).rename(columns=renamed).assign(**columns)


@dataclass
class Feedback:
    """One entry for each row of a located table.

    Attributes:
        status: The numbers of `Status`.
        moments: `(4, rows)`, in the order of `MOMENTS`; NaN for a row that was skipped.
        truth: H of the true state, if it is known.
    """

    rows: pd.DataFrame
    status: np.ndarray
    moments: np.ndarray
    values: np.ndarray
    truth: np.ndarray | None

    def table(self) -> pd.DataFrame:
        return with_status(self.rows, self.status, **dict(zip(MOMENTS, self.moments, strict=True)))

    def counts(self) -> dict[str, int]:
        found = np.bincount(self.status, minlength=len(Status)).tolist()
        return {status.label: found[status] for status in Status}

    def scores(self, rows: Any = True) -> dict[str, Any]:
        """Return the errors of the rows that a mask chooses, as metrics.json holds them."""
        return {
            "assimilated": self._errors(rows & (self.status == Status.USED), self.values),
            "withheld": self._errors(rows & (self.status == Status.WITHHELD), self.values),
            "truth": None if self.truth is None else self._errors(rows, self.truth),
        }

    def _errors(self, rows: np.ndarray, against: np.ndarray) -> dict[str, Any] | None:
        """Return the RMS error and spread, before and after, of the chosen rows that have both."""
        rows = rows & np.isfinite(against) & np.isfinite(self.moments).all(0)
        if not rows.any():
            return None
        terms = self.moments[:, rows]
        terms[::2] -= against[rows]
        names = (name.replace("mean", "rmse") for name in MOMENTS)
        sizes = np.sqrt(np.square(terms).mean(1)).tolist()
        return {"count": int(rows.sum()), **dict(zip(names, sizes, strict=True))}
