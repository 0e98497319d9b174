"""What a run has recorded, and the cycles that wait to be scored."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ensf_lr.cycle import screening
from ensf_lr.cycle.measurements import Measurement
from ensf_lr.diagnostics.innovations import LostTruthMonitor
from ensf_lr.diagnostics.recorder import Cycle, Recorder, Smoothed
from ensf_lr.diagnostics.series import Series
from ensf_lr.filters.inflation import Inflated
from ensf_lr.observations.model import ObservationModel
from ensf_lr.observations.operators import is_known_pointwise
from ensf_lr.runtime import checks


class Recording:
    """Gathers cycles into blocks of series, which go to `sink` or else stay in `blocks`."""

    def __init__(
        self, recorder: Recorder, filter: nn.Module, sink: Callable[[Series], None] | None
    ) -> None:
        self.recorder, self.monitor = recorder, LostTruthMonitor()
        self.blocks: list[Series] = []
        self._pending: list[Cycle] = []
        self._smoothed: list[Smoothed] = []
        self._sizes: dict[str, int] = {}
        self._sink = self.blocks.append if sink is None else sink
        wrappers = (module for module in filter.modules() if isinstance(module, Inflated))
        self._adaptive = next((wrapper for wrapper in wrappers if wrapper.adaptive), None)

    def with_network(
        self, cycle: Cycle, measurement: Measurement, observe: ObservationModel
    ) -> Cycle:
        """Add to a cycle what is recorded of its observation network.

        Observations by the run's fixed network become `(time, observation)` series. Those that
        change from cycle to cycle become rows of a long table, with their positions and H of the
        analysis. All is copied, since the user may change the network before the block is scored.
        """
        size = len(cycle.y)
        components = observe.components(cycle.forecast).clone()
        given = {
            "row": measurement.row,
            "withheld": measurement.withheld,
            "truth": measurement.true_y,
        }
        table = {name: values.clone() for name, values in given.items() if values is not None}
        if not table and measurement.observe is None and self._fits("observation", size):
            return cycle._replace(observe=observe, components=components)
        if is_known_pointwise(observe.operator):
            table["component"] = components
        if observe.positions is not None and size:
            positions = checks.tensor("positions", observe.positions).detach()
            if len(positions) == size and self._fits("axis", positions[0].numel()):
                table["position"] = positions.reshape(size, -1).to(torch.float64, copy=True)
        posterior = cycle.predicted
        if cycle.analysis is not cycle.forecast:
            posterior = screening.posterior(observe, cycle.analysis, cycle.y, self.recorder.shard)
        return cycle._replace(
            observe=observe, components=components, table=table, posterior=posterior
        )

    def _fits(self, axis: str, size: int) -> bool:
        """Return whether `size` is the length of `axis`, which the first call sets."""
        return self._sizes.setdefault(axis, size) == size

    def inflation_factors(self, analysis: Tensor) -> Tensor | None:
        """Return a copy of the factors of adaptive inflation, if the filter has any."""
        if self._adaptive is None:
            return None
        factors = self._adaptive.factors
        return torch.ones_like(analysis[0]) if factors is None else factors.to(analysis, copy=True)

    def add(self, cycle: Cycle, number: int, smoothed: Smoothed | None) -> None:
        """Take cycle `number`, and any state that has left the smoother's window."""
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
