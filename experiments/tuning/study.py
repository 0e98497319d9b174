"""A problem of studies.yaml: what may be tuned, where the winners are kept, and one trial run."""

import json
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from omegaconf import OmegaConf

import ensf_lr as da
from ensf_lr.app.assembly.modules import build_filter
from ensf_lr.app.config import CONF
from experiments.configs import job_of, setup_of

Setting = dict[str, Any]  # config keys and their values

COMPARISON = Path(__file__).with_name("comparison.yaml")
_DECLARED = yaml.safe_load(Path(__file__).with_name("studies.yaml").read_text())
_HEADER = "# Written by python -m experiments.tuning\n"
_OF_THE_FILTER = ("filter", "localization", "inflation", "smoother")
_RECENT, _HOPELESS = 10, 1.4


@dataclass
class Study:
    """Every filter of a study gets the same `space`, `seeds` and number of `trials`.

    Attributes:
        preset: Whether the winners become the packaged tunings of `experiment=name`.
        patience: If set, a run that is far behind the best after this many cycles is given up.
        more: Further keys to search, by filter.
    """

    name: str
    filters: list[str]
    seeds: int
    trials: int
    space: Setting
    overrides: str = ""
    preset: bool = False
    objective: str = "rmse"
    patience: int | None = None
    more: dict[str, Setting] = field(default_factory=dict)

    def space_of(self, option: str) -> Setting:
        own = _DECLARED["filters"][option]
        space = self.space | own.get("space", {}) | self.more.get(option, {})
        return {k: v for k, v in space.items() if own.get("localized", True) or "local" not in k}

    def config(self, option: str, setting: Setting) -> list[str]:
        """Return the overrides of a run with this setting."""
        start = f"experiment={self.name}" if self.preset else "~tuning"
        own = _DECLARED["filters"][option].get("overrides", "")
        chosen = own if own.startswith("filter=") else f"filter={option} {own}"
        values = (f"{key}={json.dumps(value)}" for key, value in setting.items())
        return [start, *chosen.split(), *self.overrides.split(), *values]

    def stored(self, option: str) -> Setting:
        """Return the best setting so far."""
        if not self.preset:
            return yaml.safe_load(COMPARISON.read_text())[self.name][option]
        config = OmegaConf.create(job_of(*self.config(option, {})).config)
        found = {key: OmegaConf.select(config, key) for key in self.space_of(option)}
        return {key: value for key, value in found.items() if value is not None}

    def store(self, option: str, setting: Setting) -> None:
        if self.preset:
            path = CONF / "tuning" / self.name / f"{option}.yaml"
            config = OmegaConf.load(path)
            for key, value in setting.items():
                OmegaConf.update(config, key, value)
            path.write_text(f"# @package _global_\n{_HEADER}{OmegaConf.to_yaml(config)}")
        else:
            tuned = yaml.safe_load(COMPARISON.read_text())
            tuned[self.name][option] = setting
            text = yaml.safe_dump(tuned, sort_keys=False, default_flow_style=None, width=300)
            COMPARISON.write_text(_HEADER + text)

    def run(
        self, option: str, setting: Setting, seed: int, rival: Sequence[float] = ()
    ) -> tuple[float, list[float]]:
        """Return the objective, infinite on divergence, and with `patience` each cycle's RMSE.

        Args:
            rival: Those RMSEs for the best setting. A run that is given up scores its recent ones.
        """
        warnings.simplefilter("ignore")
        overrides = self.config(option, setting)
        job = job_of(*overrides)
        problem = (each for each in overrides if not each.startswith(_OF_THE_FILTER))
        setup, measurements = _problem(*problem, "filter=enkf", f"seed={seed}")
        run = da.Assimilation(
            setup.model,
            setup.observe,
            build_filter(job, setup.model, setup.ensemble),
            setup.ensemble,
            start_time=setup.start_time,
            seed=seed,
            smoother=da.Smoother(rounds=job.config["smoother"]["rounds"] or 1),
        )
        errors = []
        try:
            for each in measurements:
                analysis = run.step(each.time, each.y, truth=each.truth)
                if self.patience:
                    errors.append(float((analysis.mean(0) - each.truth).square().mean().sqrt()))
                    if len(errors) >= self.patience and _is_hopeless(errors, rival):
                        return float(np.mean(errors[-_RECENT:])), errors
        except da.DivergenceError:
            return math.inf, errors
        return run.result().scores(**job.config["score"])[self.objective], errors


def _is_hopeless(errors: list[float], rival: Sequence[float]) -> bool:
    if len(rival) < len(errors):
        return False
    # A rival that is still converging is no yardstick, nor is one that will get worse.
    recent = slice(len(errors) - _RECENT, len(errors))
    yardstick = max(np.mean(rival[recent]), np.mean(rival[len(rival) // 2 :]))
    return np.mean(errors[recent]) > _HOPELESS * yardstick


@lru_cache(maxsize=16)
def _problem(*overrides: str) -> tuple[Any, list[Any]]:
    """Simulate a truth once for all the filters and settings that are tried on it."""
    setup = setup_of(*overrides)[1]
    return setup, list(setup.measurements.starting_at(0))


STUDIES = {name: Study(name, **entry) for name, entry in _DECLARED["studies"].items()}
