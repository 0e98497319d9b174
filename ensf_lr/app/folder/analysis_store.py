"""Storing the members of one analysis, and its maps."""

import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ensf_lr.app.build.network import Network
from ensf_lr.diagnostics.recorder import Cycle
from ensf_lr.formats.ensembles.analysis_files import copy_file, update_file
from ensf_lr.formats.ensembles.member_files import MemberFiles
from ensf_lr.geometry.grid import Grid
from ensf_lr.observations.operators import Identity
from ensf_lr.placement.status import Outcomes
from ensf_lr.runtime import memory, progress
from ensf_lr.runtime.gather import from_every_rank
from ensf_lr.runtime.shard import Shard


def write_members(
    files: MemberFiles, grid: Grid, cycle: Cycle, stage: Path, shard: Shard
) -> dict[str, int]:
    """Write this rank's members, and return how many values all ranks had to clip."""
    memory.make_room_for(cycle.analysis)
    prior, analysis = cycle.forecast.cpu().numpy(), cycle.analysis.cpu().numpy()
    clipped, outputs, is_shared = Counter[str](), files.outputs, len(files.paths) == 1
    for turn in range(shard.ranks if is_shared else 1):  # One file takes one writer at a time.
        from_every_rank(None)
        if is_shared and turn != shard.rank:
            continue
        for number, inside, rows in progress.counted(files.holding(shard.take(files.members))):
            path = stage / outputs[number]
            if not turn:
                copy_file(files.paths[number], path, files.member_dim, files.members)
            clipped += update_file(path, grid, inside, prior[rows], analysis[rows])
    total = sum(from_every_rank(clipped), Counter[str]())
    for name, count in total.items():
        warnings.warn(
            f"{count} values of {name} were clipped to the range that its packing or valid_range "
            f"allows; set bounds.{name}, or store it as floating point",
            stacklevel=1,
        )
    return dict(total)


def draw(path: Path, grid: Grid, moments: Any, network: Network, outcomes: Outcomes) -> None:
    from ensf_lr.plotting.maps import Observed, draw_maps  # matplotlib is slow to import.

    rows = network.compared
    stencils, is_direct = network.stencils, isinstance(network.operator, Identity | None)
    nearest = stencils.components[rows, stencils.weights[rows].argmax(1)]
    values = network.values[rows] if is_direct else np.full(len(rows), np.nan)
    seen = (
        nearest,
        stencils.positions[rows],
        values,
        outcomes.moments[0, rows],
        outcomes.status[rows],
    )
    try:
        draw_maps(path, grid, moments, Observed(*seen))
    except Exception as error:  # No figure is worth the analysis that it shows.
        warnings.warn(f"{path.name} could not be drawn: {error!r}", stacklevel=1)
