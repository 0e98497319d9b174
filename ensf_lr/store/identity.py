"""What makes two runs the same run."""

import json
from collections.abc import Mapping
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


def identity(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return, by dotted key, the config of a stored run and the digests of the files it read."""
    config = {key: value for key, value in record["config"].items() if key not in OPERATIONAL}
    digests = {f"content of {key}": digest for key, digest in record.get("digests", {}).items()}
    return {**_flattened(config), **digests}


def differences(stored: Mapping[str, Any], current: Mapping[str, Any]) -> str:
    """Describe how two records differ, or return an empty string."""
    old, new = identity(stored), identity(current)
    changes = [
        key if key.startswith("content of") else f"{key}: {old.get(key)} there, {new.get(key)} here"
        for key in {**old, **new}
        if old.get(key) != new.get(key)
    ]
    return "; ".join(changes[:3]) + (f"; {len(changes) - 3} more" if len(changes) > 3 else "")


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
