"""Hydra's task function: it turns a config into a job, and decides where the job runs."""

import os
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ensf_lr.app.commands.report import full_report, one_line
from ensf_lr.app.config import check_keys, check_not_shadowed, with_optional_keys
from ensf_lr.app.job import Job
from ensf_lr.app.launch import slots, worker
from ensf_lr.app.outcome import JobFailed
from ensf_lr.errors import InputError


def task(composed: DictConfig) -> None:
    hydra = HydraConfig.get()
    job = _job(composed, hydra)
    if hydra.mode == RunMode.MULTIRUN:
        _run_in_sweep(job, hydra)
        return
    from ensf_lr.app.commands.run import execute  # Late, because it imports torch.

    metrics = execute(job)
    if metrics is not None:
        print(full_report(metrics, job.folder))


def _job(composed: DictConfig, hydra: Any) -> Job:
    config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    config = with_optional_keys(config)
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


def _run_in_sweep(job: Job, hydra: Any) -> None:
    if int(os.environ.get("WORLD_SIZE", "1")) > 1 and "TORCHELASTIC_RUN_ID" in os.environ:
        raise InputError("torchrun shards one run; for a sweep, use hydra/launcher=parallel")
    job.show_progress = hydra.launcher._target_.endswith("BasicLauncher")
    with ExitStack() as held:
        if "n_jobs" in hydra.launcher:
            job.threads = slots.share_of_cores(hydra.launcher.n_jobs)
            if gpus := slots.count_gpus(str(job.config["device"])):
                locks = Path(job.cwd, hydra.sweep.dir, ".slots")
                job.device = held.enter_context(slots.gpu_slot(locks, gpus))
        try:
            metrics = worker.run_isolated(job)
        except JobFailed as error:
            print(f"{Path(job.folder).name}: failed: {error}", file=sys.stderr, flush=True)
            raise JobFailed(f"a job failed; the first was {Path(job.folder).name}") from None
    print(f"{Path(job.folder).name}: {one_line(metrics)}", flush=True)
