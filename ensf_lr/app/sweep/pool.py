"""Working through a sweep's jobs on this machine, with a thread for each worker."""

import json
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from ensf_lr.app import resources
from ensf_lr.app.job import Job
from ensf_lr.app.sweep.dispatch import run_and_report, sweep_failure
from ensf_lr.app.sweep.nursery import close_nursery
from ensf_lr.app.sweep.worker import Worker

_MOST_OVERVIEWS = 4
_MOST_UNASKED_WORKERS = 8  # More would wait for the disk.


def run_jobs(jobs: list[Job], launcher: Any, folder: Path, meanwhile: Callable[[], None]) -> None:
    """Run all of `jobs`, then raise `JobFailed` if any did.

    Args:
        launcher: Hydra's config of it.
        meanwhile: Work for this process, which would only wait.
    """
    gpus = max(map(resources.count_gpus, {str(job.config["device"]) for job in jobs}))
    parallel = "n_jobs" in launcher
    if parallel:
        count = min(resources.count_at_once(launcher.n_jobs), gpus or len(jobs))
    elif not gpus and all(job.is_small() for job in jobs):
        count = min(resources.count_threads(), _MOST_UNASKED_WORKERS)
    else:
        count = 1
    for job in jobs:
        job.show_progress = count == 1 and not parallel
        job.threads = resources.share_of_cores(launcher.n_jobs) if parallel else None
    _choose_overviews(jobs)
    locks = folder / ".slots" if parallel else None
    if failed := _work_through(jobs, min(count, len(jobs)), locks, meanwhile):
        raise sweep_failure(min(failed, key=jobs.index))


def _choose_overviews(jobs: list[Job]) -> None:
    """Draw only the first seed of the first few settings."""
    settings: set[str] = set()
    for job in jobs:
        setting = json.dumps({**job.config, "seed": None})
        job.draw_overview = setting not in settings and len(settings) < _MOST_OVERVIEWS
        settings.add(setting)


def _work_through(
    jobs: list[Job], count: int, gpu_locks: Path | None, meanwhile: Callable[[], None]
) -> list[Job]:
    """Return the jobs that failed."""
    waiting, failed = deque(jobs), []
    workers = [Worker() for _ in range(count)]

    def work(worker: Worker) -> None:
        while True:
            try:
                job = waiting.popleft()
            except IndexError:
                return worker.retire()
            if not run_and_report(job, worker, gpu_locks):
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
            close_nursery()
    return failed
