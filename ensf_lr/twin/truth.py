"""The run that stands for the truth."""

from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from ensf_lr.dynamics.base import forecast_with
from ensf_lr.errors import DivergenceError, InputError
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import boundary, checks
from ensf_lr.runtime.randomness import global_stream, stream
from ensf_lr.twin.starts import truth_compilation


def history(
    model: nn.Module,
    observe: ObservationModel,
    start: Tensor,
    times: Sequence[float],
    observed: Container[int],
    seed: int,
    known: tuple[int, Tensor] | None = None,
) -> Iterator[Tensor]:
    """Yield a row for each of `times`: the truth, then its observations.

    Args:
        observed: The cycles that have observations. The others get NaN.
        known: A cycle and its truth, which may have been rounded, to go on from.
    """
    truth, now = start[None], 0.0
    model_noise = stream(seed, "truth noise", truth.device)
    observation_noise = stream(seed, "observations", truth.device)
    packaged = boundary.all_packaged(model, observe)
    for cycle, time in enumerate(times):
        seeded = nullcontext() if packaged else global_stream(model_noise, cycle)
        with torch.no_grad(), truth_compilation(len(times)), seeded:
            try:
                if time > now:
                    truth, now = forecast_with(model, truth, now, time, model_noise), time
                if known is not None and cycle == known[0]:
                    # Where the record agrees, ours also has the digits that it lost.
                    agrees = torch.equal(truth[0].to(known[1]), known[1])
                    truth = truth if agrees else known[1].to(truth)[None]
                if not checks.all_finite(truth):
                    raise DivergenceError("it is not finite")
                if cycle in observed:
                    y = observe.sample(truth, observation_noise)[0]
                else:
                    y = torch.full_like(observe(truth)[0], torch.nan)
            except DivergenceError as error:
                raise InputError(f"the truth diverged at time {time:g}: {error}") from error
        yield torch.cat([truth[0], y])


def with_constants(model: nn.Module, constants: Any) -> nn.Module:
    """Give `model` other values for the numbers that it holds, and return it."""
    if not isinstance(constants, Mapping):
        raise InputError(f"dynamics must be a model or a mapping of constants, got {constants!r}")
    held = {**vars(model), **model._buffers, **model._parameters}
    names = [
        name
        for name, value in held.items()
        if isinstance(value, Tensor | float) and not name.startswith("_")
    ]
    for name, value in constants.items():
        if name not in names:
            raise InputError(
                f"dynamics names {name}, but the constants of {type(model).__name__} are "
                f"{', '.join(names) or 'none'}; for another change, give the truth's model itself"
            )
        if isinstance(old := held[name], Tensor):
            new = checks.constant(f"dynamics[{name}]", value).detach().to(old)
            if new.ndim and old.ndim and new.shape != old.shape:
                raise InputError(f"dynamics[{name}] must have shape {tuple(old.shape)}")
            old.data = new if new.ndim else new.expand_as(old).clone()
        else:
            lowest = 0 if name == "dt" else None
            setattr(model, name, checks.number(f"dynamics[{name}]", value, above=lowest))
    return model
