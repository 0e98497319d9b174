"""Several filters on one simulated problem."""

import math
import warnings

import ensf_lr as da
from ensf_lr.app.build.modules import build_filter
from experiments.comparison.problems import PROBLEMS
from experiments.configs import job_of, setup_of


def errors(problem: str, seed: int, choices: list[tuple[str, list[str]]]) -> list[float]:
    """Return the RMSE of each filter option with its overrides; infinite if it diverged."""
    warnings.simplefilter("ignore")
    config, setup = setup_of(*PROBLEMS[problem], f"seed={seed}")
    y, truth = setup.measurements.simulate()

    def error(option: str, overrides: list[str]) -> float:
        job = job_of(*PROBLEMS[problem], f"filter={option}", *overrides)
        method = build_filter(job, setup.model, setup.ensemble)
        parts = setup.model, setup.observe, method, setup.ensemble, setup.measurements.times, y
        # Over many runs, compiling the reverse SDE pays even where it would not for one.
        mode = True if option == "ensf_lr" else "auto"
        result = da.assimilate(*parts, truth=truth, start_time=0.0, seed=seed, compile=mode)
        return result.scores(**config["score"])["rmse"] or math.inf

    return [error(*choice) for choice in choices]
