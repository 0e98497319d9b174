"""Turning a run's journal into result.nc, the overview figure and metrics.json."""

import json
import platform
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.metadata import version
from typing import Any

import torch

import ensf_lr
from ensf_lr.app.assembly.assemble import Setup
from ensf_lr.app.job import Job
from ensf_lr.cycle.loop import Assimilation
from ensf_lr.cycle.notes import observed_components
from ensf_lr.diagnostics.window import average
from ensf_lr.geometry.grid import Grid
from ensf_lr.store.metrics import METRICS
from ensf_lr.store.results import RESULT, write_result
from ensf_lr.store.resume import Progress

_PACKAGES = ("torchdiffeq", "numpy", "scipy", "hydra-core", "xarray")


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
        "config": folder.config_text,
        "versions": json.dumps(_versions()),
    }
    (folder.path / METRICS).unlink(missing_ok=True)  # It must never describe another result.
    blocks, grid = progress.journal.blocks(), getattr(setup.model, "grid", None)
    grid = grid if isinstance(grid, Grid) else None
    observed = observed_components(run.observe, run.ensemble)
    series = write_result(
        folder.path / RESULT, blocks, attributes, run.parameters, grid, observed=observed
    )
    finished = outcome["status"] == "ok"
    fields: dict[str, Any] = {
        **(average(series, setup.first_scored) if finished else {}),
        "cycles": len(series["time"]),
        "rejected": int(series["rejected_count"]) if "rejected_count" in series else None,
        "parameters": _estimates(run.parameters, series) if finished else {},
    }
    if setup.report is not None:
        fields |= setup.report(folder.path, setup.first_scored)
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


def _estimates(names: Sequence[str], series: Mapping[str, Any]) -> dict[str, dict[str, float]]:
    """Return each parameter's mean and spread in the last analysis."""
    return {
        name: {part: float(series[f"parameter_{part}"][-1, k]) for part in ("mean", "spread")}
        for k, name in enumerate(names)
    }
