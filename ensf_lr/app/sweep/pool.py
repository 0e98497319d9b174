"""Giving a sweep's jobs to workers: all of them on this machine, or one for Hydra's launcher."""

import json
import sys
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from ensf_lr.app import resources
from ensf_lr.app.commands.report import one_line
from ensf_lr.app.interruptions import JobFailed
from ensf_lr.app.job import Job
from ensf_lr.app.sweep.worker import Worker
from ensf_lr.runtime.devices import count_gpus, resolve_device

_MOST_OVERVIEWS = 4
_MOST_UNASKED_WORKERS = 8  # More would wait for the disk.


def run_jobs(
    jobs: list[Job], launcher: DictConfig, folder: Path, meanwhile: Callable[[], None]
) -> None:
    """Run all of `jobs`, then raise `JobFailed` if any did.

    Args:
        launcher: Hydra's config of it.
        meanwhile: Work for this process, which would only wait.
    """
    for job in jobs:
        job.device = "cpu" if job.is_faster_on_cpu() else None
    if any(job.device for job in jobs) and count_gpus():
        resolve_device("auto", small=True)  # For its note, which need not come with every job.
    gpus = max(map(count_gpus, {job.device or str(job.config["device"]) for job in jobs}))
    if parallel := "n_jobs" in launcher:
        by_cores = OmegaConf.is_interpolation(launcher, "n_jobs") and all(j.device for j in jobs)
        at_once = resources.count_at_once(-1 if by_cores else launcher.n_jobs)
        count = min(at_once, gpus or len(jobs))
    elif not gpus and all(job.is_small() for job in jobs):
        count = min(resources.count_threads(), _MOST_UNASKED_WORKERS)
    else:
        count = 1
    for job in jobs:
        job.show_progress = count == 1 and not parallel
        job.threads = resources.share_of_cores(at_once) if parallel else None
    _limit_overviews(jobs)
    locks = folder / ".slots" if parallel else None
    if failed := _work_through(jobs, min(count, len(jobs)), locks, meanwhile):
        raise _failure(min(failed, key=jobs.index))


def run_launched(job: Job, launcher: DictConfig, folder: Path) -> dict[str, Any]:
    """Run the job that Hydra's launcher has brought to this process, and return its metrics."""
    job.show_progress = launcher._target_.endswith("BasicLauncher")
    job.reserves_gpu = any(launcher.get(key) for key in ("gpus_per_node", "gpus_per_task"))
    job.reserves_gpu |= "gpu" in str(launcher.get("gres"))
    if parallel := "n_jobs" in launcher:
        job.threads = resources.share_of_cores(launcher.n_jobs)
    metrics = _run_and_report(job, _own_worker(), folder / ".slots" if parallel else None)
    if metrics is None:
        raise _failure(job)
    return metrics


@cache
def _own_worker() -> Worker:
    return Worker(fork=False)  # The launcher may have changed the environment.


def _limit_overviews(jobs: list[Job]) -> None:
    """Draw only the first seed of the first few variants."""
    variants: set[str] = set()
    for job in jobs:
        variant = json.dumps({**job.config, "seed": None})
        job.draw_overview = variant not in variants and len(variants) < _MOST_OVERVIEWS
        variants.add(variant)


def _work_through(
    jobs: list[Job], count: int, gpu_locks: Path | None, meanwhile: Callable[[], None]
) -> list[Job]:
    """Keep `count` workers busy, each from a thread, and return the jobs that failed."""
    waiting, failed = deque(jobs), []
    workers = [Worker(fork=True) for _ in range(count)]

    def work(worker: Worker) -> None:
        while True:
            try:
                job = waiting.popleft()
            except IndexError:
                worker.dismiss()
                return
            if _run_and_report(job, worker, gpu_locks) is None:
                failed.append(job)

    with ThreadPoolExecutor(count) as threads:
        try:
            lanes = [threads.submit(work, worker) for worker in workers]
            meanwhile()
            for lane in as_completed(lanes):
                lane.result()
        finally:
            waiting.clear()
            for worker in workers:
                worker.retire()
    return failed


def _run_and_report(job: Job, worker: Worker, gpu_locks: Path | None) -> dict[str, Any] | None:
    """Run a job, print how it ended, and return its metrics unless it failed.

    Args:
        gpu_locks: The folder through which jobs that run at once share out the GPUs.
    """
    metrics = None
    with ExitStack() as held:
        if gpu_locks is not None and (gpus := count_gpus(job.device or str(job.config["device"]))):
            job.device = held.enter_context(resources.gpu_slot(gpu_locks, gpus, worker.device))
        try:
            metrics = worker.run(job)
            line, stream = one_line(metrics, job.objectives(metrics)), sys.stdout
        except JobFailed as error:
            metrics, line, stream = None, f"failed: {error}", sys.stderr
    # In one piece, since other threads print too.
    print(f"{Path(job.folder).name}: {line}\n", end="", file=stream, flush=True)
    return metrics


def _failure(job: Job) -> JobFailed:
    return JobFailed(f"a job failed; the first was {Path(job.folder).name}")
