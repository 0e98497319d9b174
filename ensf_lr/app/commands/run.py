"""Running one job from start to metrics."""

import time
import traceback
from contextlib import ExitStack
from pathlib import Path
from signal import SIGTERM
from typing import Any

import torch
from tqdm import tqdm

from ensf_lr.app import ranks
from ensf_lr.app.assembly.assemble import Setup, assemble
from ensf_lr.app.commands.store import store
from ensf_lr.app.interruptions import (
    Interrupted,
    JobFailed,
    deferred_signals,
    take_notice,
    uninterrupted,
)
from ensf_lr.app.job import Job
from ensf_lr.cycle.loop import Assimilation
from ensf_lr.errors import InputError, OperatorError, naming_config_keys
from ensf_lr.runtime import checks
from ensf_lr.runtime.compiler import compilation
from ensf_lr.runtime.shard import RankLost
from ensf_lr.runtime.threads import using_threads
from ensf_lr.store.resume import Follower, Progress
from ensf_lr.store.run_folder import RunFolder
from ensf_lr.store.stored_truth import StoredTwin


@naming_config_keys()
def execute(job: Job) -> dict[str, Any] | None:
    """Return the metrics of a run that ended or diverged; None on a rank that does not write.

    Raises:
        JobFailed: Anything else went wrong.
        Interrupted: A signal stopped the run.
    """
    began = time.perf_counter()
    folder = None
    with ExitStack() as held:
        try:
            job.expose_user_modules()
            if ranks.is_writer():
                claimed = RunFolder(Path(job.folder), job.record())
                held.enter_context(claimed.locked())
                folder = claimed
            if threads := 1 if job.is_small() else job.threads:
                held.enter_context(using_threads(threads))
            device = ranks.choose_device(job.device or job.config["device"])
            held.enter_context(ranks.joined(device, job.config["rank_timeout_seconds"]))
            finished = None if folder is None else folder.finished_metrics()
            if ranks.on_any(bool(finished), device):
                return {**finished, "skipped": True} if finished else None
            _check_options(job.config)
            with compilation(job.config["compile"]), torch.no_grad():
                return _run(job, assemble(job, device), folder, began)
        except Interrupted as stop:
            if folder is not None and ranks.count_ranks() > 1:  # So torchrun tells of a dead rank.
                with uninterrupted():
                    folder.note_failure(str(stop))
            raise
        except Exception as error:
            with uninterrupted():
                message = _message(error)
                if folder is not None:
                    folder.note_failure(message)
            raise JobFailed(message) from error


def _check_options(config: dict[str, Any]) -> None:
    for key in ("overwrite", "figure"):
        checks.flag(key, config[key])
    if config["checkpoint_seconds"] is not None:
        checks.number("checkpoint_seconds", config["checkpoint_seconds"], at_least=0)
    if config["keep_members"] and ranks.count_ranks() > 1:
        raise InputError("keep_members cannot be used under torchrun, where no rank has them all")


def _run(job: Job, setup: Setup, folder: RunFolder | None, began: float) -> dict[str, Any] | None:
    config = job.config
    twin = setup.measurements if isinstance(setup.measurements, StoredTwin) else None
    progress = Follower(twin) if folder is None else Progress(folder, began, twin)
    run = Assimilation(
        setup.model,
        setup.observe,
        setup.filter,
        setup.ensemble,
        start_time=setup.start_time,
        seed=config["seed"],
        reject_beyond=config["reject_beyond"],
        smoother=setup.smoother,
        keep_members=config["keep_members"],
        shard=setup.shard,
        sink=progress.append,
    )
    setup.ensemble.set_(setup.ensemble.new_empty(0).untyped_storage())  # The run has its own copy.
    progress.start(run)
    # When a rank fails, torchrun sends SIGTERM to the others, and rank 0 must still write.
    with deferred_signals() as signals:
        try:
            _advance(job, setup, run, progress, signals)
        except Exception as error:
            if run.cycle:
                _keep_cycles(job, setup, run, progress, error)
            if signals and setup.shard.ranks == 1:
                raise Interrupted(signals[0]) from error
            raise
        run.flush()
        metrics = store(job, setup, run, progress) if isinstance(progress, Progress) else None
    if signals:
        raise Interrupted(signals[0])
    return metrics


def _keep_cycles(
    job: Job, setup: Setup, run: Assimilation, progress: Progress | Follower, error: Exception
) -> None:
    # Scoring needs every rank, and only an operator's failure is sure to be raised on them all.
    together = setup.shard.ranks == 1 or isinstance(error, OperatorError)
    if together:
        run.flush()
    if isinstance(progress, Progress):
        store(job, setup, run, progress, failure=_message(error, quiet=True))
    if together:
        setup.shard.any(True)  # torchrun would not wait long for rank 0 once another has left.


def _advance(
    job: Job, setup: Setup, run: Assimilation, progress: Progress | Follower, signals: list[int]
) -> None:
    with ExitStack() as held:
        total = len(setup.measurements.times)
        hidden = None if job.show_progress and ranks.is_writer() else True
        bar = tqdm(total=total, initial=run.cycle, unit="cycle", leave=False, disable=hidden)
        held.enter_context(bar)

        def after_cycle() -> None:
            bar.update()
            due = take_notice() or progress.is_due(job.config["checkpoint_seconds"])
            if not run.shard.any(due or bool(signals)):
                return
            progress.save(run)
            if run.shard.any(bool(signals)):
                advice = f" after {run.cycle} cycles; to resume, run it again into {job.folder}"
                raise Interrupted(signals[0] if signals else SIGTERM, advice * ranks.is_writer())

        run.run(setup.measurements, after_cycle)


def _message(error: BaseException, quiet: bool = False) -> str:
    """Describe a failure. One that no check foresaw, as in a user's module, gets its traceback."""
    if isinstance(error, InputError | RankLost):
        return str(error)
    if not quiet and not isinstance(error, OSError | MemoryError | torch.OutOfMemoryError):
        traceback.print_exception(error)
    return f"{type(error).__name__}: {error}"
