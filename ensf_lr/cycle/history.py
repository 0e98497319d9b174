"""What a run has recorded, and the cycles that wait to be scored."""

from collections.abc import Callable, Sequence
from typing import Any

from ensf_lr.diagnostics.innovations import LostTruthMonitor
from ensf_lr.diagnostics.recorder import Cycle, Recorder, Smoothed
from ensf_lr.diagnostics.series import Series


class History:
    """Gathers cycles into blocks of series, which go to `sink` or else stay in `blocks`."""

    def __init__(self, recorder: Recorder, sink: Callable[[Series], None] | None) -> None:
        self.recorder, self.monitor = recorder, LostTruthMonitor()
        self.blocks: list[Series] = []
        self._pending: list[Cycle] = []
        self._smoothed: list[Smoothed] = []
        self._sizes: dict[str, int] = {}
        self._sink = self.blocks.append if sink is None else sink

    def fits(self, axis: str, size: int) -> bool:
        """Return whether values of this size go along `axis`, whose size is that of its first."""
        return self._sizes.setdefault(axis, size) == size

    def add(self, cycle: Cycle, number: int, smoothed: Smoothed | None) -> None:
        if self._pending and (cycle.table is None) != (self._pending[0].table is None):
            self.flush(number)
        self._pending.append(cycle._replace(observe=None))
        if smoothed is not None:
            self._smoothed.append(smoothed)
        if len(self._pending) >= self.recorder.block_length(cycle):
            self.flush(number + 1)

    def flush(self, done: int, unfinished: Sequence[Smoothed] = ()) -> None:
        """Score what is waiting, after `done` cycles.

        Args:
            unfinished: The smoothed states that later observations would still change. Their rows
                are then written again.
        """
        first = done - len(self._pending)
        block = self.recorder.series(self._pending, first) if self._pending else {}
        if smoothed := [*self._smoothed, *unfinished]:
            block |= self.recorder.smoothed_series(smoothed)
        self._pending, self._smoothed = [], []
        if block:
            self._sink(block)
        if first < done:
            self.monitor.update(block["innovation_ratio"].tolist(), first)

    def state_dict(self) -> dict[str, Any]:
        return {
            "monitor": dict(vars(self.monitor)),
            "pending": [cycle._asdict() for cycle in self._pending],
            "smoothed": [state._asdict() for state in self._smoothed],
            "sizes": dict(self._sizes),
            "blocks": list(self.blocks),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self.monitor).update(state["monitor"])
        self._pending = [Cycle(**cycle) for cycle in state["pending"]]
        self._smoothed = [Smoothed(**entry) for entry in state["smoothed"]]
        self._sizes = dict(state["sizes"])
        self.blocks[:] = state["blocks"]
