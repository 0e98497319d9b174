"""Working through a sweep's jobs on this machine, with a thread for each worker."""

import json
from collections import deque
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

from ensf_lr.app.job import Job
from ensf_lr.app.launch import slots
from ensf_lr.app.launch.dispatch import run_and_report, sweep_failure
from ensf_lr.app.launch.worker import Worker, first_worker

_MOST_OVERVIEWS = 4
_MOST_UNASKED_WORKERS = 8  # Each holds its own torch, about 300 MiB.


def run_jobs(jobs: list[Job], launcher: Any, folder: Path) -> None:
    """Run all of `jobs`, then raise `JobFailed` if any did.

    Args:
        launcher: Hydra's config of it.
    """
    gpus = max(map(slots.count_gpus, {str(job.config["device"]) for job in jobs}))
    parallel = "n_jobs" in launcher
    if parallel:
        count = min(slots.count_at_once(launcher.n_jobs), gpus or len(jobs))
    elif not gpus and all(job.is_small() for job in jobs):
        count = min(slots.count_threads(), _MOST_UNASKED_WORKERS)
    else:
        count = 1
    for job in jobs:
        job.show_progress = count == 1 and not parallel
        job.threads = slots.share_of_cores(launcher.n_jobs) if parallel else None
    _choose_overviews(jobs)
    workers = [first_worker(), *(Worker() for _ in range(min(count, len(jobs)) - 1))]
    failed = _work_through(jobs, workers, folder / ".slots" if parallel else None)
    if failed:
        raise sweep_failure(min(failed, key=jobs.index))


def _choose_overviews(jobs: list[Job]) -> None:
    """Draw only the first seed of the first few settings."""
    settings: set[str] = set()
    for job in jobs:
        setting = json.dumps({**job.config, "seed": None})
        job.draw_overview = setting not in settings and len(settings) < _MOST_OVERVIEWS
        settings.add(setting)


def _work_through(jobs: list[Job], workers: list[Worker], gpu_locks: Path | None) -> list[Job]:
    waiting, failed = deque(jobs), []
    idle = set(workers)

    def work(worker: Worker) -> None:
        worker.wait_until_ready()  # Until then, the others take the jobs.
        idle.discard(worker)
        while True:
            try:
                job = waiting.popleft()
            except IndexError:
                return
            if not run_and_report(job, worker, gpu_locks):
                failed.append(job)

    for worker in workers:
        worker.start()
    with ThreadPoolExecutor(len(workers)) as threads:
        lanes = [threads.submit(work, worker) for worker in workers]
        try:
            running = set(lanes)
            while running:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                for lane in done:
                    lane.result()
                for worker in list(idle):  # Nothing is left for those that are still starting.
                    worker.retire()
        finally:
            waiting.clear()
            for worker in workers:
                worker.retire()
    return failed
