"""Runs of one setting on one seed, which are remembered so that tuning can go on later."""

import json
import math
import time
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import ensf_lr as da
from ensf_lr.app.build.modules import build_filter
from experiments.configs import job_of, setup_of

PATIENCE, _RECENT, _HOPELESS = 20, 10, 1.4
_CLIMATE_STD = 8.0  # K


class Run(NamedTuple):
    """The RMSE of each cycle, infinite once the run has diverged or is hopeless, and its spread."""

    errors: list[float]
    spreads: list[float]


class Trials:
    """The runs so far, in a file with one line for each."""

    def __init__(self, path: Path) -> None:
        self.path = path
        path.parent.mkdir(parents=True, exist_ok=True)
        lines = map(json.loads, path.read_text().splitlines()) if path.exists() else []
        self.runs = {line["overrides"]: Run(line["errors"], line["spreads"]) for line in lines}

    def run(self, preset: str, seed: int, setting: Sequence[str], rival: list[float]) -> Run:
        """Take the errors of the best setting so far on this seed, if there is one, as `rival`."""
        name = " ".join([f"experiment={preset}", f"seed={seed}", *setting])
        if name not in self.runs:
            started = time.process_time()
            self.runs[name] = run = _run(preset, seed, setting, rival)
            line = {"overrides": name, "seconds": time.process_time() - started, **run._asdict()}
            with self.path.open("a") as file:
                print(json.dumps(line), file=file)
        return self.runs[name]


@lru_cache(maxsize=4)
def _problem(preset: str, seed: int) -> tuple[Any, list[Any]]:
    _, setup = setup_of(f"experiment={preset}", "~tuning", "filter=etkf", f"seed={seed}")
    return setup, list(setup.measurements.starting_at(0))


def _run(preset: str, seed: int, setting: Sequence[str], rival: list[float]) -> Run:
    setup, measurements = _problem(preset, seed)
    job = job_of(f"experiment={preset}", "~tuning", *setting)
    method = build_filter(job, setup.model, setup.ensemble)
    run = da.Assimilation(
        setup.model, setup.observe, method, setup.ensemble, start_time=0.0, seed=seed
    )
    errors, spreads = [], []
    for measurement in measurements:
        try:
            analysis = run.step(measurement.time, measurement.y)
        except da.DivergenceError:
            break
        errors.append(
            round((analysis.mean(0) - measurement.truth).square().mean().item() ** 0.5, 4)
        )
        spreads.append(round(analysis.var(0).mean().item() ** 0.5, 4))
        if _is_hopeless(errors, rival):
            break
    return Run(errors + [math.inf] * (len(measurements) - len(errors)), spreads)


def _is_hopeless(errors: list[float], rival: list[float]) -> bool:
    if len(errors) < PATIENCE:
        return False
    # A rival that is still converging is no yardstick, nor is one that will get worse.
    recent = slice(len(errors) - _RECENT, len(errors))
    limit = _HOPELESS * max(np.mean(rival[recent]), score(rival)) if rival else math.inf
    return np.mean(errors[recent]) > min(limit, _CLIMATE_STD)


def score(errors: list[float]) -> float:
    return float(np.mean(errors[len(errors) // 2 :]))
