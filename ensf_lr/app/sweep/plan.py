"""The jobs of a sweep on this machine.

Hydra would compose each job's config twice, which takes longer than a small job runs. Here, jobs
that differ only in numbers share one composition.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hydra._internal.config_loader_impl import get_overrides_dirname
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.config_loader import ConfigLoader
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, OmegaConf, flag_override

from ensf_lr.app.job import Job
from ensf_lr.store.identity import SWEEP_PLAN


def is_plain(master: DictConfig) -> bool:
    """Return whether a sweep is local, and needs nothing that Hydra does around each job."""
    hydra = master.hydra
    return (
        hydra.sweeper._target_.endswith(".BasicSweeper")
        and hydra.launcher._target_.endswith((".BasicLauncher", ".JoblibLauncher"))
        and len(hydra.callbacks) == 1
        and hydra.runtime.choices.get("hydra/job_logging") == "none"
        and hydra.runtime.choices.get("hydra/hydra_logging") == "none"
        and not (hydra.job.chdir or hydra.job.env_set or hydra.output_subdir)
    )


def plan_jobs(master: DictConfig, loader: ConfigLoader) -> list[Job]:
    compositions: dict[tuple[str, ...], DictConfig] = {}
    jobs = []
    for number, overrides in enumerate(_overrides_of_jobs(master, loader)):
        lines = [str(override.input_line) for override in overrides]
        numbers = [each for each in overrides if _sets_a_number(each, overrides, master)]
        kind = tuple(o.get_key_element() if o in numbers else str(o.input_line) for o in overrides)
        if kind not in compositions:
            compositions[kind] = loader.load_sweep_config(master, lines)
        config = compositions[kind]
        with flag_override(config, "readonly", False):
            for override in numbers:
                OmegaConf.update(config, override.key_or_group, override.value())
        jobs.append(_job(config, number, overrides))
    return jobs


def save_plan(master: DictConfig, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    OmegaConf.save(master, folder / SWEEP_PLAN)


def _overrides_of_jobs(master: DictConfig, loader: ConfigLoader) -> Iterator[list[Override]]:
    parser = OverridesParser.create(loader)
    swept = [f"{key}={value}" for key, value in (master.hydra.sweeper.params or {}).items()]
    typed: Any = OmegaConf.to_container(master.hydra.overrides.task)
    (batch,) = BasicSweeper.split_arguments(parser.parse_overrides(swept + typed), None)
    distinct = list({line for lines in batch for line in lines})
    parsed = dict(zip(distinct, parser.parse_overrides(distinct), strict=True))
    for lines in batch:
        yield [parsed[line] for line in lines]


def _sets_a_number(override: Override, overrides: list[Override], master: DictConfig) -> bool:
    """Return whether an override can be made after the others, on the composed config."""
    key = f"{override.key_or_group}."
    others = [f"{other.key_or_group}." for other in overrides if other is not override]
    return (
        isinstance(override.value(), int | float)
        and not (override.is_delete() or override.is_add() or override.is_hydra_override())
        and override.package is None
        and override.key_or_group not in master.hydra.runtime.choices
        and not any(key.startswith(other) or other.startswith(key) for other in others)
    )


def _job(config: DictConfig, number: int, overrides: list[Override]) -> Job:
    """Do for a job's config what Hydra's launcher would."""
    hydra, naming = config.hydra, config.hydra.job.config.override_dirname
    own = [override for override in overrides if not override.is_hydra_override()]
    with flag_override(hydra, ["readonly", "struct"], False):
        hydra.job.id = hydra.job.num = number
        hydra.overrides.task = [override.input_line for override in own]
        hydra.job.override_dirname = get_overrides_dirname(
            own, naming.exclude_keys, naming.item_sep, naming.kv_sep
        )
    current: Any = HydraConfig.instance()
    current.cfg = config  # For `${hydra:…}`. Its `set_config` would make a slow copy.
    folder = os.path.normpath(Path(str(hydra.sweep.dir), str(hydra.sweep.subdir)).absolute())
    with flag_override(hydra, "readonly", False):
        hydra.runtime.output_dir = folder
    return Job.composed(config, hydra)
