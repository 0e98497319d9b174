"""Functions that the packaged YAML files call."""

import hashlib
import re
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from ensf_lr.app.config import OPEN_KEY
from ensf_lr.app.resources import count_slots

_LONGEST_NAME = 120


def register_resolvers() -> None:
    OmegaConf.register_new_resolver("ensf_lr.job_folder", job_folder, replace=True)
    OmegaConf.register_new_resolver("ensf_lr.slots", count_slots, replace=True)


def job_folder(overrides: str, _root_: Any = None) -> str:
    """Name a job's folder by its overrides, so that a longer sweep finds the jobs of a shorter one.

    >>> job_folder("filter=enkf,seed=3")
    'filter=enkf,seed=3'
    """
    overrides = re.sub(rf"\+\+(?={OPEN_KEY}=)", "", overrides)
    whole = re.sub(r"[^\w.,=+-]", "_", overrides, flags=re.ASCII)
    if (name := whole[:_LONGEST_NAME]) == overrides:
        return name or "default"
    digest = hashlib.sha256(overrides.encode()).hexdigest()[:8]
    seed = re.search(r",seed=\d{1,40}\b", whole)
    # An earlier release cut the seed off, and its jobs must still be found.
    is_there = _root_ is not None and Path(_root_.hydra.sweep.dir, f"{name}-{digest}").exists()
    if seed and seed.end() > _LONGEST_NAME and not is_there:
        name = name[: _LONGEST_NAME - len(seed[0])] + seed[0]
    return f"{name}-{digest}"
