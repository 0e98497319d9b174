"""What makes two runs the same run."""

import hashlib
import json
import os
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

# Config keys that cannot change a result.
OPERATIONAL = (
    "overwrite",
    "figure",
    "objective",
    "max_memory",
    "checkpoint_seconds",
    "rank_timeout_seconds",
)
# Reading a larger folder, such as an archive of training data, would outlast many a job.
_LARGEST_FOLDER_READ = 2**30
_TUNED = ("filter", "localization", "inflation", "smoother")
SWEEP_PLAN = "multirun.yaml"
_MARKS_OF_OUTPUT = {".lock", SWEEP_PLAN}


def digest_of(*paths: Path) -> str:
    """Return a digest of what these files or folders hold."""
    digest = hashlib.sha256()
    for path in paths:
        files = list(_files_in(path)) if path.is_dir() else [path]
        is_large = path.is_dir() and sum(f.stat().st_size for f in files) > _LARGEST_FOLDER_READ
        for file in files:
            if file != path:
                name, status = os.fsencode(file.relative_to(path).as_posix()), file.stat()
                digest.update(b"%b %d %d" % (name, status.st_size, is_large * status.st_mtime_ns))
            if not is_large:
                with file.open("rb") as content:
                    while part := content.read(2**20):
                        digest.update(part)
    return digest.hexdigest()[:16]


def _files_in(folder: Path) -> Iterator[Path]:
    """Yield the files at any depth, without caches and the output of runs and sweeps."""
    for parent, folders, files in os.walk(folder):
        if parent != str(folder) and _MARKS_OF_OUTPUT.intersection(files):
            folders[:] = files[:] = []
        folders[:] = sorted(set(folders) - {"__pycache__", ".git"})
        yield from (path for name in sorted(files) if (path := Path(parent, name)).is_file())


def identity(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return, by dotted key, the config of a stored run and the digests of the files it read."""
    config = {key: value for key, value in record["config"].items() if key not in OPERATIONAL}
    digests = {f"content of {key}": digest for key, digest in record.get("digests", {}).items()}
    return {**_flattened(config), **digests}


def differences(stored: Mapping[str, Any], current: Mapping[str, Any]) -> str:
    """Describe how two records differ, or return an empty string."""
    old, new = identity(stored), identity(current)
    if not stored.get("digests_complete"):  # Earlier releases digested fewer kinds of file.
        new = {k: v for k, v in new.items() if k in old or not k.startswith("content of")}
    changes = [
        key if key.startswith("content of") else f"{key}: {old.get(key)} there, {new.get(key)} here"
        for key in {**old, **new}
        if old.get(key) != new.get(key)
    ]
    return "; ".join(changes[:3]) + (f"; {len(changes) - 3} more" if len(changes) > 3 else "")


def with_stored_tuning(
    config: dict[str, Any], stored: dict[str, Any], overridden: Collection[str]
) -> dict[str, Any] | None:
    """Return the config with which an earlier release began this run, if only its tuning differs.

    Args:
        overridden: The keys that the user has set, which are not a preset's tuning.
    """
    if "objective" in stored:  # Only earlier releases lack this key.
        return None
    old, new = identity({"config": stored}), identity({"config": config})
    changed = [key for key in {**old, **new} if old.get(key) != new.get(key)]
    typed = tuple(f"{key}." for key in overridden if key != "filter")
    if not changed or any(
        k.split(".")[0] not in _TUNED or f"{k}.".startswith(typed) for k in changed
    ):
        return None
    tuning = {key: dict.fromkeys(config[key]) | stored.get(key, {}) for key in _TUNED}
    return {key: value for key, value in (config | tuning).items() if key != "objective"}


def _flattened(node: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in node.items():
        if isinstance(value, Mapping):
            flat |= _flattened(value, f"{prefix}{key}.")
        elif value is not None:  # So a later release can add a key whose default is null.
            flat[f"{prefix}{key}"] = _comparable(value)
    return flat


def _comparable(value: Any) -> Any:
    # As in metrics.json, numbers that are not finite are text.
    value = json.loads(json.dumps(value), parse_constant=lambda name: str(float(name)))
    return json.dumps(value) if isinstance(value, list) else value
