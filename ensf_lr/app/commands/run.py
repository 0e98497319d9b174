"""Running one job from start to metrics."""

import time
import traceback
import warnings
from contextlib import ExitStack
from pathlib import Path
from signal import SIGTERM
from typing import Any

import torch
from tqdm import tqdm

from ensf_lr.app import ranks
from ensf_lr.app.assembly.assemble import Setup, assemble
from ensf_lr.app.config import CONF
from ensf_lr.app.interruptions import (
    Interrupted,
    JobFailed,
    deferred_signals,
    take_notice,
    uninterrupted,
)
from ensf_lr.app.job import Job
from ensf_lr.cycle.loop import Assimilation
from ensf_lr.errors import InputError, InputNote, OperatorError, naming_config_keys
from ensf_lr.runtime import checks
from ensf_lr.runtime.compiler import compilation
from ensf_lr.runtime.devices import count_gpus, count_ranks
from ensf_lr.runtime.gather import from_every_rank
from ensf_lr.runtime.shard import RankLost
from ensf_lr.runtime.threads import using_threads
from ensf_lr.store.finish import store_run
from ensf_lr.store.identity import SWEEP_PLAN, with_stored_tuning
from ensf_lr.store.resume import Checkpointer, Follower, stopped_on_gpu
from ensf_lr.store.run_folder import RunFolder
from ensf_lr.store.runs import read_config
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
                folder = _keeping_its_tuning(job, claimed)
            if threads := 1 if job.is_small() else job.threads:
                held.enter_context(using_threads(threads))
            name, timeout = _device_name(job, folder), job.config["rank_timeout_seconds"]
            device = held.enter_context(ranks.joined(name, timeout, job.is_faster_on_cpu()))
            job.config = from_every_rank(job.config)[0] if count_ranks() > 1 else job.config
            finished = None if folder is None else folder.finished_metrics()
            if ranks.on_any(bool(finished), device):
                return {**finished, "skipped": True} if finished else None
            _check_options(job.config)
            with compilation(job.config["compile"]), torch.no_grad():
                return _run(job, assemble(job, device), folder, began)
        except Interrupted as stop:
            if folder is not None and count_ranks() > 1:  # So torchrun tells of a dead rank.
                with uninterrupted():
                    folder.note_failure(str(stop))
            raise
        except Exception as error:
            with uninterrupted():
                message = _message(error)
                if folder is not None:
                    folder.note_failure(message)
            raise JobFailed(message) from error


def _keeping_its_tuning(job: Job, folder: RunFolder) -> RunFolder:
    """Let an earlier release's job go on, though its preset has been tuned again since."""
    # A sweep names a folder by its overrides. Elsewhere a result may come from another command.
    is_begun = folder.checkpoint.exists() or (folder.path.parent / SWEEP_PLAN).exists()
    experiment = job.config["names"]["experiment"]
    is_preset = experiment is None or (CONF / "experiment" / f"{experiment}.yaml").exists()
    if folder.overwrite or not (is_begun and is_preset and folder.holds_work()):
        return folder
    stored = read_config(folder.path)["config"]
    if (config := with_stored_tuning(job.config, stored, job.overridden)) is None:
        return folder
    remark = "keeps an earlier release's tuning; overwrite=true runs it anew with today's"
    warnings.warn(f"{folder.path} {remark}", InputNote, stacklevel=1)
    job.config = config
    return RunFolder(folder.path, job.record())


def _device_name(job: Job, folder: RunFolder | None) -> Any:
    """Narrow `device=auto` by the job's checkpoint, and by what its launcher has allotted."""
    if job.config["device"] != "auto":
        return job.device or job.config["device"]
    if job.reserves_gpu and not count_gpus():
        raise InputError(
            "the launcher has reserved a GPU, but torch finds no CUDA device; to run on the CPU, "
            "pass device=cpu"
        )
    on_gpu = stopped_on_gpu(folder) if folder is not None and count_gpus() else None
    if on_gpu is None:
        return job.device or "auto"
    if on_gpu:
        return "cuda" if job.device in (None, "cpu") else job.device
    warnings.warn("running on the CPU, which saved the checkpoint", InputNote, stacklevel=1)
    return "cpu"


def _check_options(config: dict[str, Any]) -> None:
    for key in ("overwrite", "figure"):
        checks.flag(key, config[key])
    if config["checkpoint_seconds"] is not None:
        checks.number("checkpoint_seconds", config["checkpoint_seconds"], at_least=0)
    if config["keep_members"] and count_ranks() > 1:
        raise InputError("keep_members cannot be used under torchrun, where no rank has them all")


def _run(job: Job, setup: Setup, folder: RunFolder | None, began: float) -> dict[str, Any] | None:
    config = job.config
    twin = setup.measurements if isinstance(setup.measurements, StoredTwin) else None
    checkpointer = Follower(twin) if folder is None else Checkpointer(folder, began, twin)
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
        sink=checkpointer.append,
    )
    setup.ensemble.set_(setup.ensemble.new_empty(0).untyped_storage())  # The run has its own copy.
    checkpointer.start(run)
    # When a rank fails, torchrun sends SIGTERM to the others, and rank 0 must still write.
    with deferred_signals() as signals:
        try:
            _advance(job, setup, run, checkpointer, signals)
        except Exception as error:
            if run.cycle:
                _keep_cycles(job, setup, run, checkpointer, error)
            if signals and setup.shard.ranks == 1:
                raise Interrupted(signals[0]) from error
            raise
        run.flush()
        metrics = _store(job, setup, run, checkpointer)
    if signals:
        raise Interrupted(signals[0])
    return metrics


def _keep_cycles(
    job: Job,
    setup: Setup,
    run: Assimilation,
    checkpointer: Checkpointer | Follower,
    error: Exception,
) -> None:
    # Scoring needs every rank, and not every error is raised on them all.
    together = setup.shard.ranks == 1 or isinstance(error, OperatorError)
    together |= getattr(error, "on_all_ranks", False)
    if together:
        run.flush()
    _store(job, setup, run, checkpointer, _message(error, quiet=True))
    if together:
        setup.shard.any(True)  # torchrun would not wait long for rank 0 once another has left.


def _store(
    job: Job,
    setup: Setup,
    run: Assimilation,
    checkpointer: Checkpointer | Follower,
    failure: str | None = None,
) -> dict[str, Any] | None:
    if isinstance(checkpointer, Follower):
        return None
    scoring = setup.measurements.times, setup.first_scored, setup.time_origin, setup.report
    metrics = store_run(run, checkpointer, *scoring, failure)
    if job.config["figure"] and job.draw_overview:
        from ensf_lr.plotting.overview import draw_overview  # Late: matplotlib is slow to load.

        draw_overview(checkpointer.folder.path)
    return metrics


def _advance(
    job: Job,
    setup: Setup,
    run: Assimilation,
    checkpointer: Checkpointer | Follower,
    signals: list[int],
) -> None:
    with ExitStack() as held:
        total = len(setup.measurements.times)
        hidden = None if job.show_progress and ranks.is_writer() else True
        bar = tqdm(total=total, initial=run.cycle, unit="cycle", leave=False, disable=hidden)
        held.enter_context(bar)

        def after_cycle() -> None:
            bar.update()
            due = take_notice() or checkpointer.is_due(job.config["checkpoint_seconds"])
            if not run.shard.any(due or bool(signals)):
                return
            checkpointer.save(run)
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
