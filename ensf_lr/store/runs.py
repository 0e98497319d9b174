"""Finding the runs in a folder, and grouping those that differ only in their seed."""

import statistics
import warnings
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from ensf_lr.diagnostics.seeds import mean_and_interval
from ensf_lr.errors import InputError
from ensf_lr.store.identity import identity
from ensf_lr.store.metrics import METRICS, read_metrics

CONFIG = "config.yaml"
JOURNAL = "series.partial"
NAMES = ("experiment", "filter")
LOST = "lost"


@dataclass
class Variant:
    """The runs of one config of a sweep, which differ only in their seed.

    Attributes:
        labels: The experiment, the filter, and each key that tells this variant from others.
        runs: The metrics of each seed, with its `folder`.
    """

    labels: dict[str, Any]
    runs: list[dict[str, Any]] = field(default_factory=list)

    def with_status(self, status: str) -> list[dict[str, Any]]:
        """Take one of `STATUSES`, or "lost" for the finished runs that warned of a lost truth."""
        if status == LOST:
            return [run for run in self.with_status("ok") if run.get("lost_at") is not None]
        return [run for run in self.runs if run["status"] == status]

    def seeds(self, status: str) -> str:
        return " ".join(str(run["config"].get("seed")) for run in self.with_status(status))

    def interval(self, score: str) -> tuple[float, float, float] | None:
        """Return the mean over the finished seeds, and the ends of its 95% interval."""
        if not (values := self._scores(score)):
            return None
        mean, low, high = mean_and_interval(values)
        return mean, 0.0 if low < 0 else low, high  # No score is negative.

    def median(self, score: str) -> float | None:
        return statistics.median(values) if (values := self._scores(score)) else None

    def _scores(self, score: str) -> list[float]:
        return [run[score] for run in self.with_status("ok") if run.get(score) is not None]


def find_variants(folder: Path) -> list[Variant]:
    """Return the variants of every run at any depth. A run that never ended counts as failed."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder")
    folders = {path.parent for name in (METRICS, JOURNAL) for path in folder.rglob(name)}
    by_config: dict[frozenset[Any], dict[Any, dict[str, Any]]] = defaultdict(dict)
    runs = [_read_run(run_folder) for run_folder in sorted(folders)]
    cycled = [run for run in runs if run.get("command") != "analyse"]
    if runs and not cycled:
        raise InputError(f"{folder} holds only output of ensf-lr analyse, and no runs to summarize")
    for run in cycled:
        keys = identity(run)
        seed = keys.pop("seed", run["folder"])
        seeds = by_config[frozenset(keys.items())]
        # A copy of a run is no new sample.
        if seed not in seeds or seeds[seed]["status"] == "failed":
            seeds[seed] = run
    if not by_config:
        raise InputError(f"{folder} holds no results")
    varying = _varying_keys([dict(keys) for keys in by_config])
    variants = [
        Variant(
            {name: dict(keys).get(f"names.{name}") for name in NAMES}
            | {key: dict(keys).get(key) for key in varying},
            [seeds[seed] for seed in sorted(seeds, key=_order)],
        )
        for keys, seeds in by_config.items()
    ]
    return sorted(variants, key=lambda variant: [_order(v) for v in variant.labels.values()])


def _read_run(folder: Path) -> dict[str, Any]:
    if (folder / METRICS).exists():
        try:
            return {**read_metrics(folder), "folder": folder}
        except InputError as error:
            warnings.warn(f"{error}; it counts as failed", stacklevel=2)
    return {"status": "failed", **read_config(folder), "folder": folder}


def read_config(folder: Path) -> dict[str, Any]:
    """Return the `config` and `digests` in a run's config.yaml; empty if it cannot be read."""
    try:
        config = dict(yaml.safe_load((folder / CONFIG).read_bytes()))
    except (OSError, TypeError, ValueError, yaml.YAMLError):
        config = {}
    return {"digests": config.pop("digests", {}), "config": config}


def _varying_keys(configs: list[dict[str, Any]]) -> list[str]:
    """Return the keys that vary for one experiment and filter, not merely along with those."""
    groups = defaultdict(list)
    for config in configs:
        groups[tuple(config.get(f"names.{name}") for name in NAMES)].append(config)
    varying = {
        key
        for group in groups.values()
        for key in set().union(*group)
        if len({config.get(key) for config in group}) > 1
    }
    return sorted(key for key in varying if key.removeprefix("content of ") not in varying - {key})


def _order(value: Any) -> tuple[bool, float, str]:
    is_number = isinstance(value, int | float)
    return not is_number, value if is_number else 0, str(value)
