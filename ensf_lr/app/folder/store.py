"""Turning a run's journal into result.nc, the overview figure and metrics.json."""

import json
import platform
from functools import cache
from importlib.metadata import version
from typing import Any

import torch
import xarray as xr

import ensf_lr
from ensf_lr.app.build.assemble import Setup
from ensf_lr.app.folder.resume import Progress
from ensf_lr.app.folder.run_folder import as_yaml
from ensf_lr.app.job import Job
from ensf_lr.cycle.loop import Assimilation
from ensf_lr.diagnostics.window import average
from ensf_lr.io.metrics import METRICS
from ensf_lr.io.results import RESULT, open_result, write_result

_PACKAGES = ("torchdiffeq", "numpy", "scipy", "hydra-core", "xarray")
_ROWS_AT_ONCE = 64


def store(
    job: Job, setup: Setup, run: Assimilation, progress: Progress, failure: str | None = None
) -> dict[str, Any]:
    """Write what `run` has recorded, and return its metrics."""
    folder, config = progress.folder, job.config
    outcome = {
        "status": "failed" if failure else "diverged" if run.failure else "ok",
        "message": failure or run.failure,
        "diverged_at": run.cycle if run.failure else None,
        "lost_at": run.lost_at,
    }
    attributes = {
        **outcome,
        **{key: str(name) for key, name in config["names"].items()},
        "seed": config["seed"],
        "members": setup.shard.count(run.ensemble),
        "ranks": setup.shard.ranks,
        "device": str(run.ensemble.device),
        "scored_from": setup.measurements.times[setup.first_scored],
        "time_origin": setup.time_origin,
        "config": as_yaml(config),
        "versions": json.dumps(_versions()),
    }
    (folder.path / METRICS).unlink(missing_ok=True)  # It must never describe another result.
    write_result(folder.path / RESULT, progress.journal.blocks(), attributes, run.parameters)
    with open_result(folder.path) as stored:
        finished = outcome["status"] == "ok"
        fields = {
            **(average(stored.variables, setup.first_scored) if finished else {}),  # type: ignore[arg-type]
            "cycles": stored.sizes["time"],
            "rejected": _count_rejected(stored),
            "parameters": _estimates(stored) if finished else {},
        }
    metrics = folder.end(**outcome, **fields, seconds=progress.seconds)
    if config["figure"] and job.draw_overview:
        from ensf_lr.plotting.overview import draw_overview  # Late: matplotlib is slow to load.

        draw_overview(folder.path)
    return metrics


@cache
def _versions() -> dict[str, str]:
    own = {"ensf_lr": ensf_lr.__version__, "python": platform.python_version()}
    own["torch"] = str(torch.__version__)  # Unlike the metadata, this names the CUDA build.
    return own | {name: version(name) for name in _PACKAGES}


def _count_rejected(stored: xr.Dataset) -> int | None:
    if "rejected" not in stored:
        return None
    marks, starts = stored.variables["rejected"], range(0, stored.sizes["time"], _ROWS_AT_ONCE)
    return sum(int(marks[k : k + _ROWS_AT_ONCE].to_numpy().sum()) for k in starts)


def _estimates(stored: xr.Dataset) -> dict[str, dict[str, float]]:
    """Return each parameter's mean and spread in the last analysis."""
    if "parameter_mean" not in stored:
        return {}
    columns = stored.parameter, stored.parameter_mean[-1], stored.parameter_spread[-1]
    rows = zip(*(column.to_numpy().tolist() for column in columns), strict=True)
    return {name: {"mean": mean, "spread": spread} for name, mean, spread in rows}
