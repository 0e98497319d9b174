"""Whether a row of a located table is used, or why it is not; and how the user is told."""

import warnings
from enum import IntEnum

import numpy as np

from ensf_lr.errors import InputNote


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
    AVERAGED = 11  # into another row of its box

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


def labels(status: np.ndarray) -> np.ndarray:
    return np.array([each.label for each in Status], dtype=object)[status]


def counted(status: np.ndarray) -> str:
    found, counts = np.unique(status, return_counts=True)
    return ", ".join(f"{n:,} {Status(cause).label}" for cause, n in zip(found, counts, strict=True))


def note(remark: str) -> None:
    warnings.warn(remark, InputNote, stacklevel=3)
