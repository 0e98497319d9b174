"""From the command line to a run, a sweep, an analysis or a summary."""

import os
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_loader import ConfigLoader
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from ensf_lr.app.commands.report import full_report
from ensf_lr.app.commands.summarize import load_for_summary, summarize_command, summarize_sweep
from ensf_lr.app.config import CONF, explain, opened
from ensf_lr.app.interruptions import JobFailed
from ensf_lr.app.job import Job
from ensf_lr.app.resolvers import register_resolvers
from ensf_lr.app.resources import check_not_sharded
from ensf_lr.app.startup import importing
from ensf_lr.app.sweep import plan, pool
from ensf_lr.app.sweep.processes import stop_server
from ensf_lr.errors import InputError, naming_config_keys

_FORESEEN = (InputError, HydraException, OmegaConfBaseException, YAMLError, OSError)
_sweeps: list[tuple[DictConfig, Path]] = []


class _PlainSweep(BaseException):
    """Takes a sweep out of Hydra's hands. Hydra would swallow an `Exception` from a callback."""

    def __init__(self, loader: ConfigLoader) -> None:
        self.loader = loader


class NoteSweepFolder(Callback):
    """Tells the command of a sweep. Hydra's own end-of-sweep call is skipped on a failure."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        # Reading the folder also fixes the time in its name for the jobs.
        _sweeps.append((config, Path(config.hydra.sweep.dir).absolute()))
        if plan.is_plain(config):
            raise _PlainSweep(GlobalHydra.instance().config_loader())
        stop_server()  # Hydra's launcher may change the jobs' environment, or their machine.


@naming_config_keys()
def run_command(arguments: list[str]) -> int:
    """Return the exit code."""
    primary = "analyse" if arguments[:1] == ["analyse"] else "config"
    try:
        if arguments[:1] == ["summarize"]:
            summarize_command(arguments[1:])
        elif primary == "analyse":
            from ensf_lr.app.commands.analyse import task as analyse

            _run_hydra(primary, analyse, arguments[1:])
        else:
            _run_or_sweep(arguments)
    except JobFailed as error:
        message = str(error)
    except _FORESEEN as error:
        message = explain(error, primary)
    except Exception as error:
        if not _is_from_submitit(error):
            raise
        message = f"submitit: {str(error).strip()}"
    else:
        return 0
    print(f"error: {message}", file=sys.stderr, flush=True)
    return 1


def task(composed: DictConfig) -> float | list[float] | None:
    """Run one job for Hydra. In a sweep, return its `objective` to the sweeper."""
    launch = HydraConfig.get()
    job = Job.composed(composed, launch)
    if launch.mode == RunMode.MULTIRUN:
        check_not_sharded()
        metrics = pool.run_launched(job, launch.launcher, Path(job.cwd, launch.sweep.dir))
        scores = list(job.objectives(metrics).values())
        return scores if isinstance(job.config["objective"], list) else scores[0]
    with importing():
        from ensf_lr.app.commands.run import execute  # Late, because it imports torch.

    if (ended := execute(job)) is not None:
        print(full_report(ended, job.folder))
    return None


def _run_or_sweep(arguments: list[str]) -> None:
    plain = None
    try:
        try:
            _run_hydra("config", task, arguments)
        except _PlainSweep as sweep:
            plain = sweep
        if plain is not None:
            check_not_sharded()
            master, folder = _sweeps[-1]
            jobs = plan.plan_jobs(master, plain.loader)
            plan.save_plan(master, folder)
            pool.run_jobs(jobs, master.hydra.launcher, folder, meanwhile=load_for_summary)
    finally:
        stop_server()
        if _sweeps:
            summarize_sweep(_sweeps.pop()[1])


def _run_hydra(primary: str, task: Callable[[DictConfig], Any], arguments: list[str]) -> None:
    register_resolvers()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then leaves errors to us.
    sys.argv[1:] = _overrides_last([opened(argument) for argument in arguments])
    if os.environ.get("RANK", "0") != "0":
        sys.argv.append("hydra.run.dir=.")  # Hydra makes the folder, and only rank 0 needs one.
    hydra.main(str(CONF), primary, version_base="1.3")(task)()


def _overrides_last(arguments: list[str]) -> list[str]:
    # Hydra's parser takes only one unbroken run of overrides.
    def is_override(argument: str) -> bool:
        return argument.startswith("~") or ("=" in argument and not argument.startswith("-"))

    return sorted(
        arguments, key=lambda argument: is_override(argument) and "~/" not in argument[:2]
    )


def _is_from_submitit(error: Exception) -> bool:
    """It reports a missing Slurm, a refused job and a lost job by exceptions of several kinds."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return frame.f_globals.get("__name__", "").startswith("submitit.")
