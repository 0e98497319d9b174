"""What the record of a cycle holds beyond its ensembles and observations."""

import numpy as np
import torch
from torch import Tensor, nn

from ensf_lr.cycle import screening
from ensf_lr.cycle.history import History
from ensf_lr.cycle.measurements import Measurement
from ensf_lr.diagnostics.recorder import Cycle
from ensf_lr.filters.inflation import Inflated
from ensf_lr.observations.model import ObservationModel
from ensf_lr.observations.operators import is_known_pointwise
from ensf_lr.runtime import checks
from ensf_lr.runtime.shard import Shard


def with_network(
    cycle: Cycle,
    measurement: Measurement,
    observe: ObservationModel,
    history: History,
    shard: Shard,
) -> Cycle:
    """Note what `observe` reads. All is copied, since the network may change before it is scored.

    The run's own network, while it keeps its size, has an axis. Any other goes to the long table.
    """
    size = len(cycle.y)
    components = observe.components(cycle.forecast).clone()
    given = {"row": measurement.row, "withheld": measurement.withheld, "truth": measurement.true_y}
    table = {name: values.clone() for name, values in given.items() if values is not None}
    if not table and measurement.observe is None and history.fits("observation", size):
        return cycle._replace(observe=observe, components=components)
    if is_known_pointwise(observe.operator):
        table["component"] = components
    if observe.positions is not None and size:
        positions = checks.tensor("positions", observe.positions).detach()
        if len(positions) == size and history.fits("axis", positions[0].numel()):
            table["position"] = positions.reshape(size, -1).to(torch.float64, copy=True)
    posterior = cycle.predicted
    if cycle.analysis is not cycle.forecast:
        posterior = screening.posterior(observe, cycle.analysis, cycle.y, shard)
    return cycle._replace(observe=observe, components=components, table=table, posterior=posterior)


def observed_components(observe: ObservationModel | None, ensemble: Tensor) -> np.ndarray | None:
    """Return the component that each observation reads, if the operator's class tells."""
    if observe is None or not is_known_pointwise(observe.operator):
        return None
    return observe.components(ensemble).cpu().numpy()


def adaptive_inflation(filter: nn.Module) -> Inflated | None:
    """Return the part of `filter` whose factors are to be recorded."""
    wrappers = (module for module in filter.modules() if isinstance(module, Inflated))
    return next((wrapper for wrapper in wrappers if wrapper.adaptive), None)


def inflation_factors(inflation: Inflated | None, analysis: Tensor) -> Tensor | None:
    if inflation is None:
        return None
    factors = inflation.factors
    return torch.ones_like(analysis[0]) if factors is None else factors.to(analysis, copy=True)
