"""Observations at places between the components of a state."""

from typing import Any

from torch import nn

from ensf_lr.errors import InputError
from ensf_lr.observations.model import ObservationModel, checked_operator
from ensf_lr.observations.operators import Interpolated
from ensf_lr.runtime import checks


def located(
    components: Any,
    weights: Any,
    positions: Any = None,
    operator: nn.Module | None = None,
    **noise: Any,
) -> ObservationModel:
    """Return the model of y = h(Σ w x) + noise.

    Args:
        components: The `(p, k)` state components around each observation.
        weights: w, `(p, k)`. Zero marks padding.
        positions: Where each observation lies, for localization.
        operator: h. Default: the identity.
        noise: `std` and the other arguments of `ObservationModel`.
    """
    components = checks.tensor("components", components)
    interpolated = Interpolated(weights, checked_operator(operator))
    if components.shape != interpolated.weights.shape:
        raise InputError(
            f"components has shape {tuple(components.shape)}, but weights has "
            f"{tuple(interpolated.weights.shape)}"
        )
    return ObservationModel(interpolated, components.flatten(), positions=positions, **noise)
