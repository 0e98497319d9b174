"""What one analysis did to the observations and to the state."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ensf_lr.app.build.network import Network
from ensf_lr.diagnostics.recorder import Cycle
from ensf_lr.geometry.grid import Grid
from ensf_lr.io.outcomes import Outcomes, Status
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
    counts = outcomes.counts()
    used, withheld = (counts.pop(status.label) for status in (Status.USED, Status.WITHHELD))
    return {
        "observations": len(outcomes.status),
        "used": used,
        "withheld": withheld,
        "skipped": sum(counts.values()),
        "skipped_because": {cause: count for cause, count in counts.items() if count},
        **_errors(network, outcomes, np.ones(len(outcomes.status), dtype=bool)),
        "variables": {
            name: _errors(network, outcomes, network.variables == name) for name in grid.variables
        },
    }


def _errors(network: Network, outcomes: Outcomes, rows: np.ndarray) -> dict[str, Any]:
    found = {
        status.label: outcomes.errors(rows & (outcomes.status == status), network.values)
        for status in (Status.USED, Status.WITHHELD)
    }
    if network.truth is not None:
        found["truth"] = outcomes.errors(rows, network.truth)
    return {
        f"{group}_{name}": score
        for group, scores in found.items()
        for name, score in (scores or {}).items()
    }
