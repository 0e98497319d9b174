"""The packaged configs, for scripts that run in their own process."""

import copy
from functools import cache
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from ensf_lr.app.assembly.assemble import Setup, assemble
from ensf_lr.app.config import CONF, opened
from ensf_lr.app.job import Job
from ensf_lr.runtime.devices import resolve_device


def job_of(*overrides: str) -> Job:
    options = tuple(each for each in overrides if (CONF / each.lstrip("+~").split("=")[0]).is_dir())
    values = [opened(each) for each in overrides if each not in options]
    # Hydra too sets values last. Composing is what takes the time.
    composed = copy.deepcopy(_composed(options))
    parsed = OverridesParser.create().parse_overrides(values)
    ConfigLoaderImpl._apply_overrides_to_config(parsed, composed)
    config: Any = OmegaConf.to_container(composed, resolve=True)
    config["names"] = {"experiment": None, "filter": None}
    return Job(config, folder="", cwd=str(Path.cwd()), overridden=[])


def setup_of(*overrides: str) -> tuple[dict[str, Any], Setup]:
    job = job_of(*overrides)
    return job.config, assemble(job, resolve_device(job.config["device"]))


@cache
def _composed(options: tuple[str, ...]) -> DictConfig:
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return compose("config", list(options))
