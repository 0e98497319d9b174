"""Observations at places between the components of a state."""

import warnings
from collections.abc import Sequence
from itertools import chain
from typing import Any

import torch
from torch import nn

from ensf_lr.errors import InputError
from ensf_lr.observations.model import ObservationModel, checked_operator
from ensf_lr.observations.operators import Concatenated, Interpolated
from ensf_lr.runtime import boundary, checks
from ensf_lr.runtime.randomness import keeping_global_state


def located(
    components: Any,
    weights: Any,
    positions: Any = None,
    operator: nn.Module | None = None,
    **noise: Any,
) -> ObservationModel:
    """Return the model of y = h(Σ w x) + noise.

    Args:
        components: The `(p, k)` state components around each observation; `(p, *inner, k)` if it
            reads several variables or levels.
        weights: w, of the same shape. Zero marks padding.
        positions: Where each observation lies, for localization.
        operator: h, from `(..., p, *inner)` to `(..., p)`. Default: the identity.
        noise: `std` and the other arguments of `ObservationModel`.
    """
    components = checks.tensor("components", components)
    interpolated = Interpolated(weights, checked_operator(operator))
    if components.shape != interpolated.weights.shape:
        raise InputError(
            f"components has shape {tuple(components.shape)}, but weights has "
            f"{tuple(interpolated.weights.shape)}"
        )
    if components.ndim > 2 and (fault := shape_fault(interpolated.operator, components.shape[:-1])):
        points, *inner = components.shape[:-1]
        raise InputError(
            f"the operator must map shape (..., {points}, {', '.join(map(str, inner))}) to (..., "
            f"{points}): from the variables and levels that each of {points} points reads to one "
            f"value a point. {fault if operator is not None else 'None was given'}"
        )
    return ObservationModel(interpolated, components.flatten(), positions=positions, **noise)


def concatenated(models: Sequence[ObservationModel], **noise: Any) -> ObservationModel:
    """Return the observations of several `located` models, one after another, with new noise."""
    indices = [model.indices for model in models if model.indices is not None]
    positions = [model.positions for model in models if model.positions is not None]
    operator = Concatenated([model.operator for model in models], list(map(len, indices)))
    return ObservationModel(
        operator if len(models) > 1 else models[0].operator,
        torch.cat(indices),
        positions=torch.cat(positions) if positions else None,
        **noise,
    )


def reduces_last_axis(operator: nn.Module, points: int, variables: int) -> bool:
    """Return whether an operator maps `(..., points, variables)` to `(..., points)`."""
    return shape_fault(checked_operator(operator), (points, variables)) is None


def shape_fault(operator: nn.Module, shape: Sequence[int]) -> str | None:
    """Say how an operator fails to map `(members, *shape)` to `(members, shape[0])`, if it does."""
    members = next(count for count in (2, 3, 5, 7) if count not in shape)
    held = next(chain(operator.parameters(), operator.buffers()), torch.empty(0))
    trial = torch.ones(members, *shape, device=held.device)
    # The run makes the boundary's other checks again, on real values.
    with keeping_global_state(), warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")
        modes = {part: part.training for part in operator.modules()}
        try:
            for part in modes:
                part.training = False
            found = boundary.call(operator, operator, trial)
        except Exception as error:  # Any refusal of this shape is the answer.
            return f"On shape {tuple(trial.shape)} it failed: {error}"
        finally:
            for part, training in modes.items():
                part.training = training
            boundary.check_afresh(operator)
    if boundary.shape_of(found) == (members, shape[0]):
        return None
    return f"For shape {tuple(trial.shape)} it returned {boundary.shape_of(found)}"
