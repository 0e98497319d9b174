"""From the arguments of `analyse` to its filter."""

import copy
import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import nn

from ensf_lr.errors import InputError, option
from ensf_lr.filters.base import Wrapper
from ensf_lr.filters.kalman.enkf import EnKF
from ensf_lr.filters.kalman.etkf import ETKF
from ensf_lr.filters.kalman.letkf import LETKF
from ensf_lr.filters.localization.localization import Localization
from ensf_lr.filters.particle import ParticleFilter
from ensf_lr.filters.score.ensf import EnSF
from ensf_lr.filters.score.ensf_lr import EnSFLR
from ensf_lr.filters.serial.serial_ensf_lr import SerialEnSFLR
from ensf_lr.runtime import boundary, checks

FILTERS: dict[str, Callable[..., nn.Module]] = {
    "serial_ensf_lr": SerialEnSFLR,
    "letkf": LETKF,
    "etkf": ETKF,
    "enkf": EnKF,
    "enkf_two_step": partial(EnKF, two_step=True),
    "ensf_lr": EnSFLR,
    "ensf": EnSF,
    "particle": ParticleFilter,
}
_LOCALIZING = "serial_ensf_lr, letkf, enkf or ensf_lr"
_OBSERVATIONS_A_MEMBER = 2  # Beyond this, chance correlations undo much of an analysis.


def localized(given: Any, localization: Localization | None, dtype: torch.dtype) -> nn.Module:
    """Return the filter that a name, a module or a class stands for, with this localization."""
    cause = option("localization.half_width")
    if localization is not None and localization.half_width is None:
        cause = f"half_width or updates in {option('observation.types')}"
    refusal = InputError(f"{cause} needs a filter that localizes, such as {_LOCALIZING}")
    if isinstance(given, nn.Module):
        method = copy.deepcopy(given)  # The user's own keeps its device and what it has learnt.
        if localization is not None:
            if not hasattr(inner := _innermost(method), "localization"):
                raise refusal
            inner.localization = localization
    else:
        build = given if callable(given) else FILTERS[checks.choice("filter", given, FILTERS)]
        extra = {} if localization is None else {"localization": localization}
        try:
            inspect.signature(build).bind_partial(**extra)
        except TypeError:
            raise refusal from None
        if not isinstance(method := build(**extra), nn.Module):
            raise InputError(f"filter must give an nn.Module, got {type(method).__name__}")
    return method if boundary.all_packaged(method) else method.to(dtype).eval()


def warn_of_chance_correlations(method: nn.Module, members: int, observations: int) -> None:
    is_local = getattr(_innermost(method), "localization", None) is not None
    if not is_local and observations > _OBSERVATIONS_A_MEMBER * members:
        warnings.warn(
            f"{members} members are far fewer than {observations} observations, and there is no "
            f"localization, so chance correlations will spoil the analysis; set "
            f"{option('localization.half_width')}=auto, or to a distance, with the filter "
            f"{_LOCALIZING}",
            stacklevel=1,
        )


def _innermost(method: nn.Module) -> Any:
    while isinstance(method, Wrapper):
        method = method.filter
    return method
