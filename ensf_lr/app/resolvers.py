"""Functions that the packaged YAML files call."""

import hashlib
import re

from omegaconf import OmegaConf

from ensf_lr.app.config import OPEN_KEY
from ensf_lr.app.resources import count_slots

_LONGEST_NAME = 120


def register_resolvers() -> None:
    OmegaConf.register_new_resolver("ensf_lr.job_folder", job_folder, replace=True)
    OmegaConf.register_new_resolver("ensf_lr.slots", count_slots, replace=True)


def job_folder(overrides: str) -> str:
    """Name a job's folder by its overrides, so that a longer sweep finds the jobs of a shorter one.

    >>> job_folder("filter=enkf,seed=3")
    'filter=enkf,seed=3'
    """
    overrides = re.sub(rf"\+\+(?={OPEN_KEY}=)", "", overrides)
    name = re.sub(r"[^\w.,=+-]", "_", overrides, flags=re.ASCII)[:_LONGEST_NAME]
    if name == overrides:
        return name or "default"
    return f"{name}-{hashlib.sha256(overrides.encode()).hexdigest()[:8]}"
