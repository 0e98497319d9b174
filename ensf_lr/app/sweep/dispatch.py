"""Hydra's task function: it turns a config into a job, and decides where the job runs."""

import sys
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ensf_lr.app import resources
from ensf_lr.app.commands.report import full_report, one_line
from ensf_lr.app.config import check_keys, check_not_shadowed, with_optional_keys
from ensf_lr.app.interruptions import JobFailed
from ensf_lr.app.job import Job
from ensf_lr.app.resources import check_not_sharded
from ensf_lr.app.startup import importing
from ensf_lr.app.sweep.worker import Worker


def task(composed: DictConfig) -> None:
    hydra = HydraConfig.get()
    job = job_from(composed, hydra)
    if hydra.mode == RunMode.MULTIRUN:
        check_not_sharded()
        job.show_progress = hydra.launcher._target_.endswith("BasicLauncher")
        if "n_jobs" in hydra.launcher:
            job.threads = resources.share_of_cores(hydra.launcher.n_jobs)
        locks = Path(job.cwd, hydra.sweep.dir, ".slots") if "n_jobs" in hydra.launcher else None
        if not run_and_report(job, _own_worker(), locks):
            raise sweep_failure(job)
        return
    with importing():
        from ensf_lr.app.commands.run import execute  # Late, because it imports torch.

    metrics = execute(job)
    if metrics is not None:
        print(full_report(metrics, job.folder))


def job_from(composed: DictConfig, hydra: Any) -> Job:
    sections = {str(key): _plain(composed[key]) for key in composed if key != "hydra"}
    config = with_optional_keys(sections)
    check_keys(config)
    choices = dict(hydra.runtime.choices)
    sources = hydra.runtime.config_sources
    check_not_shadowed(choices, [Path(s.path) for s in sources if s.schema == "file"])
    overridden = [override.lstrip("+~").split("=")[0] for override in hydra.overrides.task]
    option = config["filter"].get("_target_") if "filter._target_" in overridden else None
    config["names"] = {
        "experiment": choices.get("experiment"),
        "filter": option or choices.get("filter"),
    }
    return Job(config, hydra.runtime.output_dir, hydra.runtime.cwd, overridden)


def _plain(node: Any) -> Any:
    if not OmegaConf.is_config(node):
        return node
    return OmegaConf.to_container(node, resolve=True, throw_on_missing=True)


def run_and_report(job: Job, worker: Worker, gpu_locks: Path | None) -> bool:
    """Run a job of a sweep, print how it ended, and return whether it left a result.

    Args:
        gpu_locks: The folder through which jobs that run at once share out the GPUs.
    """
    name = Path(job.folder).name
    with ExitStack() as held:
        if gpu_locks is not None and (gpus := resources.count_gpus(str(job.config["device"]))):
            job.device = held.enter_context(resources.gpu_slot(gpu_locks, gpus, worker.device))
        try:
            line, stream = f"{name}: {one_line(worker.run(job))}\n", sys.stdout
        except JobFailed as error:
            line, stream = f"{name}: failed: {error}\n", sys.stderr
    print(line, end="", file=stream, flush=True)  # In one piece, since other threads print too.
    return stream is sys.stdout


def sweep_failure(job: Job) -> JobFailed:
    return JobFailed(f"a job failed; the first was {Path(job.folder).name}")


@cache
def _own_worker() -> Worker:
    return Worker()
