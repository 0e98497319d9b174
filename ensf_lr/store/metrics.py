"""metrics.json: a run's status and scores. It is written last, so it marks a run as over."""

import json
import math
from pathlib import Path
from typing import Any

from ensf_lr.diagnostics.series import SCORES
from ensf_lr.errors import InputError
from ensf_lr.runtime.atomic import write_text
from ensf_lr.store.versions import FLAT_VERSION, RESULT_VERSION, check_version

METRICS = "metrics.json"
STATUSES = ("ok", "diverged", "failed")


def write_metrics(folder: Path, metrics: dict[str, Any]) -> None:
    content = {**_strict(metrics), "format_version": FLAT_VERSION}
    write_text(folder / METRICS, json.dumps(content, indent=2, allow_nan=False) + "\n")


def read_metrics(folder: Path) -> dict[str, Any]:
    path = folder / METRICS
    try:
        metrics = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    if not isinstance(metrics, dict):
        raise InputError(f"{path} is not the metrics of a run")
    check_version(path, metrics.get("format_version"), RESULT_VERSION)
    complete = metrics.get("status") in STATUSES and isinstance(metrics.get("config"), dict)
    if not complete or not all(isinstance(metrics.get(s), int | float | None) for s in SCORES):
        raise InputError(f"{path} is damaged: its status, scores or config are missing or wrong")
    return dict.fromkeys(SCORES) | metrics  # An older file lacks the newer scores.


def _strict(value: Any) -> Any:
    """JSON has no infinity or NaN, so these become text."""
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
