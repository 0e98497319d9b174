"""One filter with one setting on one simulated problem."""

import json
import math
import warnings
from functools import lru_cache
from typing import Any

import ensf_lr as da
from ensf_lr.app.build.modules import build_filter
from experiments.comparison.problems import FILTERS, PROBLEMS, Choice
from experiments.configs import job_of, setup_of


def error(problem: str, seed: int, option: str, choice: Choice) -> float:
    """Return the RMSE, or infinity if the run diverged."""
    warnings.simplefilter("ignore")
    setup, y, truth = _simulated(problem, seed)
    overrides = (f"{key}={json.dumps(value)}" for key, value in choice.items())
    job = job_of(*PROBLEMS[problem], *FILTERS[option], *overrides)
    method = build_filter(job, setup.model, setup.ensemble)
    parts = setup.model, setup.observe, method, setup.ensemble, setup.measurements.times, y
    smoother = da.Smoother(rounds=choice["smoother.rounds"])
    # Over many runs, compiling a model pays even where it would not for one.
    result = da.assimilate(
        *parts, truth=truth, start_time=0.0, seed=seed, smoother=smoother, compile=True
    )
    return result.scores(**job.config["score"])["rmse"] or math.inf


@lru_cache(8)
def _simulated(problem: str, seed: int) -> tuple[Any, ...]:
    setup: Any = setup_of(*PROBLEMS[problem], f"seed={seed}")[1]
    return setup, *setup.measurements.twin.simulate()
