"""What a run has recorded, and the cycles that wait to be scored."""

from collections.abc import Callable
from typing import Any

from ensf_lr.diagnostics.innovations import LostTruthMonitor
from ensf_lr.diagnostics.recorder import Cycle, Recorder, Series


class History:
    """Gathers cycles into blocks of series, which go to `sink` or else stay in `blocks`."""

    def __init__(self, recorder: Recorder, sink: Callable[[Series], None] | None) -> None:
        self.recorder, self.monitor = recorder, LostTruthMonitor()
        self.blocks: list[Series] = []
        self._pending: list[Cycle] = []
        self._sink = self.blocks.append if sink is None else sink

    def add(self, cycle: Cycle, done: int) -> None:
        self._pending.append(cycle)
        if len(self._pending) >= self.recorder.block_length(cycle):
            self.flush(done)

    def flush(self, done: int) -> None:
        if self._pending:
            block = self.recorder.series(self._pending)
            first, self._pending = done - len(self._pending), []
            self._sink(block)
            self.monitor.update(block["innovation_ratio"].tolist(), first)

    def state_dict(self) -> dict[str, Any]:
        return {
            "monitor": dict(vars(self.monitor)),
            "pending": [cycle._asdict() for cycle in self._pending],
            "blocks": list(self.blocks),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self.monitor).update(state["monitor"])
        self._pending = [Cycle(**cycle) for cycle in state["pending"]]
        self.blocks[:] = state["blocks"]
