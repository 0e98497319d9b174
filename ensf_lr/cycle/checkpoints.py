"""Preparing a saved run for the process that continues it."""

from typing import Any

import torch
from torch import Tensor

from ensf_lr.errors import InputError
from ensf_lr.observations.model import ObservationModel

_ON_DEVICE = ("ensemble", "climate", "pending", "smoothed", "trail")


def restored(
    state: dict[str, Any], own: dict[str, Any], observe: ObservationModel | None
) -> dict[str, Any]:
    """Return a run's `state_dict` in today's format, with its working tensors on the right device.

    Args:
        own: The `state_dict` of the run that takes it.
        observe: That run's own network.
    """
    saved, ensemble = state["ensemble"], own["ensemble"]
    if (saved.shape, saved.dtype) != (ensemble.shape, ensemble.dtype):
        raise InputError(
            f"state has a {saved.dtype} ensemble of shape {tuple(saved.shape)}, but this run "
            f"has a {ensemble.dtype} one of shape {tuple(ensemble.shape)}"
        )
    if "climate" not in state:
        components = None if observe is None else observe.components(ensemble)
        state = _from_format_1(state, own, components)
    if state["smoother"] != own["smoother"]:
        raise InputError(
            f"state is of a run with smoother {state['smoother']}, but this run has "
            f"{own['smoother']}"
        )
    return state | {key: _moved(state[key], ensemble.device) for key in _ON_DEVICE}


def _from_format_1(
    state: dict[str, Any], own: dict[str, Any], components: Tensor | None
) -> dict[str, Any]:
    """Format 1 had one network and no smoother, and took the start's spread as the climate's."""
    std, fresh = state["climate_std"], own["climate"]
    origin, sums = fresh["origin"], torch.zeros_like(fresh["sums"])
    return state | {
        "climate": {"std": std, "floor": std, "origin": origin, "sums": sums},
        "pending": [cycle | {"components": components} for cycle in state["pending"]],
        "smoother": None,
        "smoothed": [],
        "trail": [],
        "sizes": {},
    }


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):
        return {key: _moved(entry, device) for key, entry in value.items()}
    if isinstance(value, list):
        return [_moved(entry, device) for entry in value]
    return value.to(device) if isinstance(value, Tensor) else value
