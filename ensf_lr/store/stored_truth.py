"""A twin's truth and observations, simulated once and kept in the run's folder until it ends.

A chaotic truth that is simulated again, on another processor or by another release, rounds
differently and soon goes elsewhere.
"""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from ensf_lr.cycle.measurements import Measurement
from ensf_lr.store.journal import Journal
from ensf_lr.twin.experiment import TwinExperiment

_BLOCK_ELEMENTS, _BLOCK_ROWS = 2**18, 1024


class StoredTwin:
    """The measurements of a twin. A network that is fixed is taken to be the run's own.

    Attributes:
        journal: On rank 0, the rows of the twin's `history`. Until it is set, they are simulated
            on demand.
    """

    def __init__(self, twin: TwinExperiment) -> None:
        self.twin, self.times, self.check = twin, twin.times, twin.check
        self.journal: Journal | None = None

    def record(self, journal: Journal | None, known: tuple[int, Tensor] | None = None) -> None:
        """Simulate all cycles into rank 0's `journal`. The others keep step, lest they time out."""
        rows = self.twin.shared(self.twin.history(known), 0)
        for first in rows:
            more = min(_BLOCK_ROWS, _BLOCK_ELEMENTS // len(first))
            block = torch.stack([first, *islice(rows, more)])
            if journal is not None:
                journal.append({"rows": block.cpu()})
        self.journal = journal

    def starting_at(self, cycle: int) -> Iterator[Measurement]:
        twin = self.twin
        rows = twin.history() if self.journal is None else _rows_of(self.journal)
        changes = twin.network is not None and twin.network.redraw
        for measurement in twin.measurements(islice(rows, cycle, None), cycle):
            yield measurement if changes else measurement._replace(observe=None)


def _rows_of(journal: Journal) -> Iterator[Tensor]:
    for block in journal.blocks():
        yield from torch.from_numpy(block["rows"])
