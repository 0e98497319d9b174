"""What became of each located observation: observations.csv, obs_seq.final and the scores."""

import re
from collections import Counter
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ensf_lr.formats.dart.writer import write_obs_seq
from ensf_lr.formats.text.spreadsheet import safe_cell
from ensf_lr.runtime.atomic import replacing

OBSERVATIONS, OBS_SEQ_FINAL = "observations.csv", "obs_seq.final"
DART_QUALITY = "DART quality control"
MOMENTS = ("prior_mean", "prior_spread", "posterior_mean", "posterior_spread")
_EARLIER_RUN = re.compile(r"(prior|posterior) ensemble ", re.IGNORECASE)


class Status(IntEnum):
    """The first three are compared with the ensemble; the others are skipped."""

    USED = 0
    WITHHELD = 1
    REJECTED = 2
    MISSING = 3
    OFF_GRID = 4
    MASKED = 5
    NO_POSITION = 6
    ZERO_STD = 7
    TYPE_NOT_USED = 8
    BAD_QUALITY = 9
    NOT_REACHED = 10  # by a run that stopped early

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


_LABELS = np.array([status.label for status in Status], dtype=object)
_DART_CODES = np.array([0, 1, 7, 6, 4, 4, 4, 6, 5, 6, 4], dtype=float)


@dataclass
class Outcomes:
    """One entry for each row of a located table.

    Attributes:
        status: The numbers of `Status`.
        moments: `(4, rows)`, in the order of `MOMENTS`; NaN for a row that was skipped.
    """

    status: np.ndarray
    moments: np.ndarray

    @classmethod
    def pending(cls, status: np.ndarray) -> "Outcomes":
        """Return the outcomes before any row has been compared with the ensemble."""
        waiting = np.where(status <= Status.WITHHELD, Status.NOT_REACHED, status)
        return cls(waiting.astype(np.int8), np.full((len(MOMENTS), len(status)), np.nan))

    def record(self, rows: np.ndarray, status: np.ndarray, moments: Any, rejected: Any) -> None:
        """Note the `(4, len(rows))` moments of rows that had this `status` before screening."""
        self.moments[:, rows] = moments
        self.status[rows] = (
            status if rejected is None else np.where(rejected, Status.REJECTED, status)
        )

    def counts(self) -> dict[str, int]:
        found = Counter(self.status.tolist())
        return {status.label: found[status] for status in Status}

    def scores(self, rows: Any, values: np.ndarray, truth: np.ndarray | None) -> dict[str, Any]:
        """Return the `errors` of the chosen rows, as metrics.json holds them."""
        return {
            "assimilated": self.errors(rows & (self.status == Status.USED), values),
            "withheld": self.errors(rows & (self.status == Status.WITHHELD), values),
            "truth": None if truth is None else self.errors(rows, truth),
        }

    def errors(self, rows: np.ndarray, against: np.ndarray) -> dict[str, Any] | None:
        """Return the RMS error and spread, before and after, of the chosen rows that have both."""
        rows = rows & np.isfinite(against) & np.isfinite(self.moments).all(0)
        if not rows.any():
            return None
        terms = self.moments[:, rows]
        terms[::2] -= against[rows]
        names = (name.replace("mean", "rmse") for name in MOMENTS)
        sizes = np.sqrt(np.square(terms).mean(1)).tolist()
        return {"count": int(rows.sum()), **dict(zip(names, sizes, strict=True))}


def counted(status: np.ndarray) -> str:
    found, counts = np.unique(status, return_counts=True)
    return ", ".join(f"{n:,} {Status(cause).label}" for cause, n in zip(found, counts, strict=True))


def write_outcomes(folder: Path, table: pd.DataFrame, outcomes: Outcomes) -> None:
    """Write observations.csv and, for a table that was read from an obs_seq, obs_seq.final."""
    if facts := table.attrs.get("obs_seq"):
        # What an earlier filter left in the sequence would be taken for this one's.
        stale = [name for name in table if _EARLIER_RUN.match(str(name)) or name == DART_QUALITY]
        table = table.drop(columns=stale)
        table.attrs["obs_seq"] = {
            key: [name for name in fact if name not in stale] if isinstance(fact, list) else fact
            for key, fact in facts.items()
        }
        _write_final(folder / OBS_SEQ_FINAL, table, outcomes)
        table = table.drop(columns=["group", "type_lines"], errors="ignore")
    _write_table(folder / OBSERVATIONS, table, outcomes)


def _write_table(path: Path, table: pd.DataFrame, outcomes: Outcomes) -> None:
    added = dict(zip(MOMENTS, outcomes.moments, strict=True)) | {"status": _LABELS[outcomes.status]}
    table = table.rename(columns=lambda name: f"input_{name}" if name in added else safe_cell(name))
    for name in table.columns:
        if table[name].dtype.kind in "OmM":  # Few of these cells differ, and each is slow.
            codes, distinct = pd.factorize(table[name])
            cells = distinct.map(safe_cell) if distinct.dtype.kind == "O" else distinct.astype(str)
            table[name] = np.array([*cells, ""], dtype=object)[codes]
    with replacing(path) as draft:
        table.assign(**added).to_csv(draft, index=False, lineterminator="\n")


def _write_final(path: Path, table: pd.DataFrame, outcomes: Outcomes) -> None:
    codes = _DART_CODES[outcomes.status]
    codes[(codes <= 1) & np.isnan(outcomes.moments[2])] += 2
    codes[(codes <= 3) & np.isnan(outcomes.moments[0])] = 4
    # DART's diagnostics expect both means before both spreads.
    copies = {MOMENTS[k].replace("_", " ensemble "): outcomes.moments[k] for k in (0, 2, 1, 3)}
    write_obs_seq(path, table.assign(**copies, **{DART_QUALITY: codes}))
