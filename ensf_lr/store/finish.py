"""Turning a run's journal into result.nc and metrics.json."""

import json
import platform
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

import ensf_lr
from ensf_lr.cycle.loop import Assimilation
from ensf_lr.diagnostics.window import average
from ensf_lr.geometry.grid import Grid
from ensf_lr.observations.operators import is_known_pointwise
from ensf_lr.store.metrics import METRICS
from ensf_lr.store.results import RESULT, write_result
from ensf_lr.store.resume import Checkpointer

_PACKAGES = ("torchdiffeq", "numpy", "scipy", "hydra-core", "xarray")


def store_run(
    run: Assimilation,
    checkpointer: Checkpointer,
    times: Sequence[float],
    first_scored: int,
    time_origin: str | None = None,
    report: Callable[[Path, int], dict[str, Any]] | None = None,
    failure: str | None = None,
) -> dict[str, Any]:
    """Write what `run` has recorded, and return its metrics.

    Args:
        times: Those of all the cycles that were planned.
        first_scored: The first cycle that counts towards the scores.
        time_origin: The date at model time 0, if the data had dates.
        report: Writes further files into the folder, and returns further metrics.
        failure: The message of the error that ended the run.
    """
    folder, config = checkpointer.folder, checkpointer.folder.record["config"]
    ending = {
        "status": "failed" if failure else "diverged" if run.failure else "ok",
        "message": failure or run.failure,
        "diverged_at": run.cycle if run.failure else None,
        "lost_at": run.lost_at,
    }
    attributes = {
        **ending,
        **{key: str(name) for key, name in config["names"].items()},
        "seed": config["seed"],
        "members": run.shard.count(run.ensemble),
        "ranks": run.shard.ranks,
        "device": str(run.ensemble.device),
        "scored_from": times[first_scored],
        "time_origin": time_origin,
        "config": folder.config_text,
        "versions": json.dumps(_versions()),
    }
    (folder.path / METRICS).unlink(missing_ok=True)  # It must never describe another result.
    blocks, grid = checkpointer.journal.blocks(), getattr(run.model, "grid", None)
    grid = grid if isinstance(grid, Grid) else None
    observed = None  # The component that each observation reads, if the operator's class tells.
    if run.observe is not None and is_known_pointwise(run.observe.operator):
        observed = run.observe.components(run.ensemble).cpu().numpy()
    series = write_result(
        folder.path / RESULT, blocks, attributes, run.parameters, grid, observed=observed
    )
    finished = ending["status"] == "ok"
    fields: dict[str, Any] = {
        **(average(series, first_scored) if finished else {}),
        "cycles": len(series["time"]),
        "rejected": int(series["rejected_count"]) if "rejected_count" in series else None,
        "parameters": _estimates(run.parameters, series) if finished else {},
    }
    if report is not None:
        fields |= report(folder.path, first_scored)
    return folder.end(**ending, **fields, seconds=checkpointer.seconds, device=attributes["device"])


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
