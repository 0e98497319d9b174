"""Running one job from start to metrics."""

import time
import traceback
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from ensf_lr.app.build.assemble import Setup, assemble
from ensf_lr.app.folder.resume import Progress
from ensf_lr.app.folder.run_folder import RunFolder
from ensf_lr.app.folder.store import store
from ensf_lr.app.job import Job
from ensf_lr.app.launch import ranks
from ensf_lr.app.outcome import Interrupted, JobFailed, deferred_signals, uninterrupted
from ensf_lr.cycle.loop import Assimilation
from ensf_lr.errors import InputError
from ensf_lr.runtime import checks
from ensf_lr.runtime.compiler import compilation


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
            if job.threads is not None:
                torch.set_num_threads(job.threads)
            device = ranks.choose_device(job.device or job.config["device"])
            held.enter_context(ranks.joined(device, job.config["rank_timeout_seconds"]))
            finished = None if folder is None else folder.finished_metrics()
            if ranks.on_any(bool(finished), device):
                return {**finished, "skipped": True} if finished else None
            _check_options(job.config)
            with compilation(job.config["compile"]), torch.no_grad():
                return _run(job, assemble(job, device), folder, began)
        except Interrupted as stop:
            if folder is not None and ranks.count_ranks() > 1:  # It cannot be resumed.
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
    progress = None if folder is None else Progress(folder, began)
    run = Assimilation(
        setup.model,
        setup.observe,
        setup.filter,
        setup.ensemble,
        start_time=setup.start_time,
        seed=config["seed"],
        reject_beyond=config["reject_beyond"],
        keep_members=config["keep_members"],
        shard=setup.shard,
        sink=(lambda block: None) if progress is None else progress.append,
    )
    setup.ensemble.set_(setup.ensemble.new_empty(0).untyped_storage())  # The run has its own copy.
    if progress is None:
        run.run(setup.measurements)
        run.flush()
        return None
    progress.start(run)
    sharded = setup.shard.ranks > 1
    try:
        _advance(job, setup, run, progress, resumable=not sharded)
    except (Exception, Interrupted) as error:
        # When a rank dies, torchrun sends SIGTERM to this one, which is by then writing.
        with uninterrupted():
            if run.cycle and (sharded or not isinstance(error, Interrupted)):
                if not sharded:  # Scoring would wait for a rank that may be gone.
                    run.flush()
                store(job, setup, run, progress, failure=_message(error, quiet=True))
        raise
    with uninterrupted():
        run.flush()
        return store(job, setup, run, progress)


def _advance(
    job: Job, setup: Setup, run: Assimilation, progress: Progress, resumable: bool
) -> None:
    with ExitStack() as held:
        signals = held.enter_context(deferred_signals()) if resumable else []
        total, hidden = len(setup.measurements.times), None if job.show_progress else True
        bar = tqdm(total=total, initial=run.cycle, unit="cycle", leave=False, disable=hidden)
        held.enter_context(bar)

        def after_cycle() -> None:
            bar.update()
            if resumable and (signals or progress.is_due(job.config["checkpoint_seconds"])):
                progress.save(run)
            if signals:
                advice = f" after {run.cycle} cycles; to resume, run it again into {job.folder}"
                raise Interrupted(signals[0], advice)

        run.run(setup.measurements, after_cycle)


def _message(error: BaseException, quiet: bool = False) -> str:
    """Describe a failure. One that no check foresaw, as in a user's module, gets its traceback."""
    if isinstance(error, InputError | Interrupted):
        return str(error)
    if not quiet and not isinstance(error, OSError | MemoryError | torch.OutOfMemoryError):
        traceback.print_exception(error)
    return f"{type(error).__name__}: {error}"
