"""One analysis from files to files."""

import hashlib
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from ensf_lr.app.build import offline
from ensf_lr.app.build.data_options import changed, printing_notes
from ensf_lr.app.build.network import Network, build_network
from ensf_lr.app.commands.analyse_scores import outcomes_of, scores_of, state_moments
from ensf_lr.app.folder.analysis_folder import MAPS, AnalysisFolder
from ensf_lr.app.folder.analysis_store import draw, write_members
from ensf_lr.app.interruptions import JobFailed, uninterrupted
from ensf_lr.app.job import Job, digest_of
from ensf_lr.app.launch import ranks
from ensf_lr.cycle.loop import Assimilation
from ensf_lr.cycle.validation import require_room
from ensf_lr.diagnostics.recorder import Cycle
from ensf_lr.errors import DivergenceWarning, OperatorError
from ensf_lr.formats.ensembles.member_files import MemberFiles, find_files
from ensf_lr.geometry.grid import Grid
from ensf_lr.placement.status import OBS_SEQ_FINAL, OBSERVATIONS, Status, write_outcomes
from ensf_lr.runtime import checks, progress
from ensf_lr.runtime.compiler import compilation
from ensf_lr.runtime.gather import from_every_rank
from ensf_lr.runtime.shard import Shard

_OBSERVATIONS_A_MEMBER = 2  # Beyond this, chance correlations undo much of an analysis.


def analyse_files(job: Job) -> dict[str, Any] | None:
    """Return the metrics; None on a rank that does not write them."""
    began, config = time.perf_counter(), job.config
    for key in ("overwrite", "figure"):
        checks.flag(key, config[key])
    torch.manual_seed(checks.integer("seed", config["seed"], at_least=0) % 2**64)
    if (size := config["ensemble"]["size"]) is not None:
        checks.integer("ensemble.size", size, at_least=2)
    job.expose_user_modules()
    paths = find_files(config["data"]["ensemble"], Path(job.cwd))
    files = MemberFiles.at(paths, config["data"]["member_dim"], size)
    device = ranks.choose_device(config["device"])
    with ExitStack() as held:
        held.enter_context(ranks.joined(device, config["rank_timeout_seconds"]))
        held.enter_context(compilation(config["compile"]))
        held.enter_context(torch.no_grad())
        held.enter_context(printing_notes())
        shard = ranks.shard_of(files.members, device)
        folder = AnalysisFolder(Path(from_every_rank(job.folder)[0]))
        if not shard.rank:
            held.enter_context(folder.locked())
        with _stage(job, "reading the grid and the observations"):
            grid, dtype = offline.grid_of(job, files, shard)
            like = torch.empty(0, dtype=dtype, device=device)
            network = build_network(job, offline.table_for(job, grid), grid, grid.size, like)
            record = _record(job, files, shard)
        if not shard.rank:
            folder.check(_outputs(job, files, network), [*paths, _table_path(job)], record)
        cycle = _analyse(job, files, grid, network, like, shard)
        with _stage(job, "writing"):
            clipped = write_members(files, grid, cycle, folder.stage, shard)
            outcomes = outcomes_of(network, cycle, shard)
            moments = state_moments(cycle, shard) if config["figure"] else None
            del cycle  # The table and the figure need the room.
            if shard.rank:
                return None
            write_outcomes(folder.stage, network.table, outcomes)
            if moments is not None:
                draw(folder.stage / MAPS, grid, moments, network, outcomes)
        metrics = {"command": "analyse", "status": "ok", "members": files.members}
        metrics |= {"state_size": grid.size, **scores_of(network, outcomes, grid)}
        metrics |= {"clipped": clipped, "seconds": time.perf_counter() - began, **record}
        with uninterrupted():
            return folder.commit(metrics)


def _analyse(
    job: Job, files: MemberFiles, grid: Grid, network: Network, like: Tensor, shard: Shard
) -> Cycle:
    """Read this rank's members, and take one step of a run."""
    config, model = job.config, offline.Standstill(grid)
    method, own = offline.filter_for(job, model, like), shard.take(files.members)
    measurement = network.measurement(0.0, network.compared)
    shape = own.stop - own.start, grid.size
    require_room(like.new_empty(()).expand(shape))
    if measurement.observe is not None:
        method.check(like.new_zeros(()).expand(shape), measurement.observe, shard)
    used = int((network.status == Status.USED).sum())
    if not used:
        warnings.warn("no observation is used, so the analysis is the prior", stacklevel=1)
    elif used > _OBSERVATIONS_A_MEMBER * files.members and not config["localization"]["half_width"]:
        warnings.warn(
            f"{files.members} members are far fewer than {used} observations, and there is no "
            "localization, so chance correlations will spoil the analysis; set "
            "localization.half_width, with filter=serial_ensf_lr, letkf, enkf or ensf_lr",
            stacklevel=1,
        )
    with _stage(job, f"reading {files.members} members of {grid.size:,} values"):
        prior = torch.empty(shape, dtype=like.dtype)
        files.read(grid, own, prior.numpy())
    options = {"seed": config["seed"], "reject_beyond": config["reject_beyond"], "shard": shard}
    run = Assimilation(model, None, method, prior.to(like), sink=lambda block: None, **options)
    del prior  # The run has its own copy.
    with _stage(job, f"analysing {used:,} observations"), warnings.catch_warnings():
        warnings.simplefilter("ignore", DivergenceWarning)
        try:
            run.run(offline.OneTime(measurement))
        except OperatorError as error:  # Its cause has the message without a cycle and a time.
            raise OperatorError(f"{error.__cause__} (counting the rows not skipped)") from error
    if run.latest is None:
        raise JobFailed(f"nothing was written: {str(run.failure).split(': ', 1)[-1]}")
    return run.latest


def _table_path(job: Job) -> Path:
    return job.path(job.config["data"]["observations"])


def _outputs(job: Job, files: MemberFiles, network: Network) -> list[Path]:
    optional = {OBS_SEQ_FINAL: "obs_seq" in network.table.attrs, MAPS: job.config["figure"]}
    return [*files.outputs, Path(OBSERVATIONS), *(Path(n) for n in optional if optional[n])]


def _record(job: Job, files: MemberFiles, shard: Shard) -> dict[str, Any]:
    """Return the config, and digests of all that is read."""
    digests = changed(job, "data", ensemble=None, truth=None).record()["digests"]
    own = [digest_of(path) for path in files.paths[shard.take(len(files.outputs))]]
    every = "".join(digest for part in from_every_rank(own) for digest in part)
    digests["data.ensemble"] = hashlib.sha256(every.encode()).hexdigest()[:16]
    return {"config": job.config, "digests": digests}


@contextmanager
def _stage(job: Job, what: str) -> Iterator[None]:
    """Say what is being done, and on a terminal show a bar for its loops."""
    if not (job.show_progress and ranks.is_writer()):
        yield
        return
    print(f"{what} ...", file=sys.stderr, flush=True)
    with progress.shown_by(partial(tqdm, leave=False, disable=None, delay=0.5, unit="part")):
        yield
