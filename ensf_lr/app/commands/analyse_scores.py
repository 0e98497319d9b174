"""What one analysis did to the observations and to the state."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ensf_lr.app.build.network import Network
from ensf_lr.diagnostics.recorder import Cycle
from ensf_lr.geometry.grid import Grid
from ensf_lr.placement.status import Outcomes
from ensf_lr.runtime import memory
from ensf_lr.runtime.shard import Shard


def outcomes_of(network: Network, cycle: Cycle, shard: Shard) -> Outcomes:
    outcomes, rows = Outcomes.pending(network.status), network.compared
    if len(rows):
        assert cycle.posterior is not None
        moments = np.vstack([_moments(part, shard) for part in (cycle.predicted, cycle.posterior)])
        rejected = None if cycle.rejected is None else cycle.rejected.cpu().numpy()
        outcomes.record(rows, network.status[rows], moments, rejected)
    return outcomes


def state_moments(cycle: Cycle, shard: Shard) -> np.ndarray:
    """Return the mean and spread of the prior, and then of the analysis."""
    return np.vstack([_moments(part, shard) for part in (cycle.forecast, cycle.analysis)])


def _moments(members: Tensor, shard: Shard) -> np.ndarray:
    found = np.empty((2, members.shape[1]))
    for part in memory.pieces(members.shape[1], shard.count(members), members.device):
        values = members[:, part].double()
        mean = shard.mean(values)
        found[:, part] = torch.stack([mean, shard.variance(values - mean).sqrt()]).cpu().numpy()
    return found


def scores_of(network: Network, outcomes: Outcomes, grid: Grid) -> dict[str, Any]:
    """Return the counts, and the errors of all the observations and of each variable's."""
    against = network.values, network.truth
    each = {name: outcomes.scores(network.variables == name, *against) for name in grid.variables}
    return {"observations": outcomes.counts(), **outcomes.scores(True, *against), "variables": each}
