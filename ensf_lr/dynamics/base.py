"""What all forecast models share."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ensf_lr.errors import InputError
from ensf_lr.geometry.coordinates import Coordinates
from ensf_lr.runtime import boundary, checks, introspection
from ensf_lr.runtime.buffers import like, register
from ensf_lr.runtime.isolation import isolated
from ensf_lr.runtime.randomness import normal_like


class Dynamics(nn.Module):
    """A model that carries an ensemble from one time to another.

    Subclass `ODE` or `DiscreteModel` rather than this class.

    Args:
        dt: The time step.
        dim: The number of state components, if it is fixed.
        noise_std: Additive model noise per square root of unit time, a scalar or one value per
            component. A step of length h adds `noise_std * sqrt(h)` times a standard normal.
        clip: Limit every component to ±`clip` at the end of a forecast.
        coordinates: Where the components lie, for localization.
    """

    noise_std: Tensor | None
    _time_levels = 1

    def __init__(
        self,
        *,
        dt: float,
        dim: int | None = None,
        noise_std: Any = None,
        clip: float | None = None,
        coordinates: Coordinates | None = None,
    ) -> None:
        super().__init__()
        self.dt = checks.number("dt", dt, above=0)
        self.dim = None if dim is None else checks.integer("dim", dim)
        self.clip = None if clip is None else checks.number("clip", clip, above=0)
        self._coordinates = coordinates
        if noise_std is not None:
            noise_std = checks.scale("noise_std", noise_std, allow_zero=True)
            if self.dim is not None:
                checks.fits("noise_std", noise_std, self.dim, "state components")
            if not (noise_std.requires_grad or noise_std.any()):
                noise_std = None
        register(self, "noise_std", noise_std)

    @property
    def coordinates(self) -> Coordinates | None:
        return self._coordinates

    @isolated
    def forward(
        self, ensemble: Tensor, t0: float, t1: float, generator: torch.Generator | None = None
    ) -> Tensor:
        """Return the `(members, state)` ensemble, or one `(state,)` vector, at time `t1`."""
        self.check_state(ensemble)
        if ensemble.ndim == 1:
            return self.forward(ensemble[None], t0, t1, generator)[0]
        t0, t1 = checks.number("t0", t0), checks.number("t1", t1)
        if t1 < t0:
            raise InputError(f"t1 must not be before t0, got t0={t0:g} and t1={t1:g}")
        steps = self._count_steps(t0, t1)
        if steps == 0:
            return ensemble.clone()
        forecast = self._advance(ensemble, t0, (t1 - t0) / steps, steps, generator)
        return forecast if self.clip is None else forecast.clamp(-self.clip, self.clip)

    def constrain(self, state: Tensor) -> Tensor:
        """Override to map the state back onto its domain after each step."""
        return state

    def check_state(self, state: Tensor) -> None:
        checks.state("ensemble", state)
        if state.ndim not in (1, 2):
            raise InputError(f"ensemble must have shape (members, state), got {tuple(state.shape)}")
        columns, levels = state.shape[-1], self._time_levels
        if levels > 1 and (self.dim not in (None, columns) or columns % levels):
            size = "state" if self.dim is None else self.dim // levels
            raise InputError(
                f"ensemble has {columns} components, but with history={levels} its shape must be "
                f"(members, {levels} × {size}), with the newest time first"
            )
        if self.dim not in (None, columns):
            raise InputError(
                f"ensemble has {columns} components, but {type(self).__name__} has "
                f"dim={self.dim}; the shape must be (members, state)"
            )
        if self.dim is None and self.noise_std is not None:
            checks.fits("noise_std", self.noise_std, columns // levels, "state components")

    def check_times(self, times: Sequence[float]) -> None:
        """Raise if the model cannot stop at each of `times`."""

    def _count_steps(self, t0: float, t1: float) -> int:
        raise NotImplementedError

    def _advance(
        self, state: Tensor, t0: float, h: float, steps: int, generator: torch.Generator | None
    ) -> Tensor:
        raise NotImplementedError

    def _noise(self, state: Tensor, h: float, generator: torch.Generator | None) -> Tensor | None:
        if self.noise_std is None:
            return None
        newest = state[:, : state.shape[1] // self._time_levels]
        noise = normal_like(newest, generator) * (like(self.noise_std, state) * h**0.5)
        older = state.shape[1] - newest.shape[1]
        return nn.functional.pad(noise, (0, older)) if older else noise

    def _end_step(self, state: Tensor, noise: Tensor | None) -> Tensor:
        return self._constrained(state if noise is None else state + noise)

    def _constrained(self, state: Tensor) -> Tensor:
        if not self._overrides_constrain():
            return state
        return call_method(self, "constrain", self.constrain, state)

    def _overrides_constrain(self) -> bool:
        return type(self).constrain is not Dynamics.constrain or "constrain" in self.__dict__

    def _steps_at_once(self, steps: int) -> int:
        """Return how many steps may be taken before noise or `constrain` must be applied."""
        return steps if self.noise_std is None and not self._overrides_constrain() else 1


def time_levels(model: nn.Module) -> int:
    """Return how many times a model's ensemble holds side by side, the newest first."""
    return model._time_levels if isinstance(model, Dynamics) else 1


def forecast_with(
    model: nn.Module, ensemble: Tensor, t0: float, t1: float, generator: torch.Generator | None
) -> Tensor:
    """Run any module that is called like a model."""
    if isinstance(model, Dynamics) and type(model).forward is Dynamics.forward:
        return model(ensemble, t0, t1, generator)
    takes_generator = any(each.name == "generator" for each in introspection.parameters(model))
    named = {"generator": generator} if takes_generator else {}
    if boundary.is_packaged(model):
        return model(ensemble, t0, t1, **named)
    return call_method(model, "forward", lambda x: model(x, t0, t1, **named), ensemble)


def call_method(
    model: nn.Module,
    name: str,
    function: Callable[..., Any],
    state: Tensor,
    time: Tensor | None = None,
    shape: tuple[int, ...] | None = None,
) -> Tensor:
    """Run a user's method `name` through the boundary, and check the shape of its output.

    Args:
        shape: The right one. Default: that of `state`.
    """
    output, given = boundary.call(model, function, state, time), tuple(state.shape)
    if not isinstance(output, Tensor) or output.shape != (shape or given):
        wanted = f"the state's shape {given}"
        if shape not in (None, given):
            wanted = f"shape {shape} for an input of shape {given}"
        raise InputError(
            f"the {name} of {boundary.name_of(model)} must return a tensor of {wanted}, got "
            f"{boundary.shape_of(output)}"
        )
    return output


def is_packaged_method(model: nn.Module, name: str) -> bool:
    """Return whether the package defines this method, so that it can be called directly."""
    defined_in = getattr(type(model), name).__module__
    return defined_in.startswith("ensf_lr.") and name not in model.__dict__
