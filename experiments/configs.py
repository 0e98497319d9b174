"""The packaged configs, for scripts that run in their own process."""

from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from ensf_lr.app.build.assemble import Setup, assemble
from ensf_lr.app.config import CONF, opened
from ensf_lr.app.job import Job
from ensf_lr.app.launch.ranks import choose_device


def job_of(*overrides: str) -> Job:
    with initialize_config_dir(str(CONF), version_base="1.3"):
        composed = compose("config", [opened(override) for override in overrides])
    config: Any = OmegaConf.to_container(composed, resolve=True)
    config["names"] = {"experiment": None, "filter": None}
    return Job(config, folder="", cwd=str(Path.cwd()), overridden=[])


def setup_of(*overrides: str) -> tuple[dict[str, Any], Setup]:
    job = job_of(*overrides)
    return job.config, assemble(job, choose_device(job.config["device"]))
