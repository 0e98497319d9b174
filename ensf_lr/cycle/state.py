"""Preparing a saved run for the process that continues it."""

from typing import Any

from torch import Tensor

from ensf_lr.errors import InputError


def restored(state: dict[str, Any], own: Tensor) -> dict[str, Any]:
    """Return a run's `state_dict` with its working tensors on the device of `own`, an ensemble."""
    saved = state["ensemble"]
    if (saved.shape, saved.dtype) != (own.shape, own.dtype):
        raise InputError(
            f"state has a {saved.dtype} ensemble of shape {tuple(saved.shape)}, but this run "
            f"has a {own.dtype} one of shape {tuple(own.shape)}"
        )

    def moved(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: moved(entry) for key, entry in value.items()}
        if isinstance(value, list):
            return [moved(entry) for entry in value]
        return value.to(own.device) if isinstance(value, Tensor) else value

    return state | {key: moved(state[key]) for key in ("ensemble", "climate_std", "pending")}
