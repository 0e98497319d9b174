"""The likelihood of one vector of observations."""

import dataclasses
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ensf_lr.errors import DivergenceError, InputError, OperatorError
from ensf_lr.observations.angles import on_one_branch, whole_turns
from ensf_lr.observations.noise import Gaussian, Noise, StudentT
from ensf_lr.runtime import boundary, checks
from ensf_lr.runtime.boundary import call_operator, name_of
from ensf_lr.runtime.compiler import needs_graph
from ensf_lr.runtime.randomness import keeping_global_state, normal_like, stream
from ensf_lr.runtime.shard import WHOLE, Shard

# `check_gradient` tries this many members, and confirms this many observations one by one.
_PROBED_MEMBERS, _MOST_CONFIRMED = 16, 256


class Likelihood(NamedTuple):
    """p(y | x), with missing observations weighted by zero so that no shape depends on them.

    Attributes:
        values: y, with zero where it is missing.
        present: Which observations are not missing.
        whitener: W with WᵀW = R⁻¹ on the present observations and zero elsewhere; a vector when
            R is diagonal.
        period: That of each observation, if some are angles.
    """

    operator: nn.Module
    noise: Noise
    values: Tensor
    present: Tensor
    whitener: Tensor
    period: Tensor | None = None

    def whiten(self, residual: Tensor) -> Tensor:
        whitener = self.whitener.to(residual.dtype)
        return residual * whitener if whitener.ndim == 1 else residual @ whitener.T

    def residual(self, predicted: Tensor, shard: Shard = WHOLE) -> Tensor:
        """Return y − H for `(members, p)` predictions, with all ranks' angles on one branch."""
        if self.period is not None:
            predicted = on_one_branch(predicted, self.values, self.period, shard)
        return self.values - predicted

    def log_prob(self, predicted: Tensor) -> Tensor:
        """Return log p(y | H(x)), up to a constant, for `(..., p)` predictions."""
        residual = torch.where(self.present, self.values - predicted, 0.0)
        if self.period is not None:
            residual = residual - whole_turns(residual, self.period)
        return self.noise.log_density(self.whiten(residual)).sum(-1)

    def tempered(self, power: float) -> "Likelihood":
        """Return this likelihood raised to `power`."""
        if isinstance(self.noise, StudentT):
            noise = dataclasses.replace(self.noise, power=self.noise.power * power)
            return self._replace(noise=noise)
        scale = power**0.5 if isinstance(self.noise, Gaussian) else power
        return self._replace(whitener=self.whitener * scale)

    def score(self, components: Tensor, *, shield: bool = False) -> Tensor:
        """Return ∇ log p(y | x) at `(members, len(indices))` points, in any autograd mode.

        Args:
            shield: Keep out the NaN of an operator that is undefined at a missing observation.
        """
        keep_graph = needs_graph(components, self.operator, self.values, self.whitener)
        with torch.inference_mode(False), torch.enable_grad():
            point = components
            if not (keep_graph and point.requires_grad):
                point = _ordinary(components.detach()).requires_grad_()
            predicted = _call_with_ordinary_tensors(self.operator, point)
            fields: Any = (_ordinary(v) if isinstance(v, Tensor) else v for v in self)
            ordinary = Likelihood(*fields)
            gradient = None
            if predicted.requires_grad:
                log_prob = ordinary.log_prob(predicted)
                if shield:
                    _drop_nan_gradients(predicted.grad_fn, point.grad_fn)
                (gradient,) = torch.autograd.grad(
                    log_prob.sum(), point, create_graph=keep_graph, allow_unused=True
                )
                if shield and gradient is not None:
                    gradient = gradient.masked_fill(log_prob.isnan()[:, None], torch.nan)
        if gradient is None:
            raise InputError(
                f"operator {name_of(self.operator)} breaks the autograd graph, so the "
                "likelihood score is unknown; remove detach(), item() and NumPy calls from it, "
                "or use a filter that needs no gradient, such as SerialEnSFLR"
            )
        return gradient

    def traced_score(self, components: Tensor) -> Tensor:
        """`score` in the functional form that `torch.compile` can fuse."""
        operator = self.operator
        return torch.func.grad(lambda x: self.log_prob(call_operator(operator, x)).sum())(
            components
        )

    def check_gradient(self, components: Tensor) -> None:
        """Raise if H has no gradient, and warn of observations whose gradient is always 0.

        A filter that follows the likelihood score would ignore them.

        Args:
            components: The members' `(members, len(indices))` inputs.
        """
        users = [part for part in self.operator.modules() if not boundary.is_packaged(part)]
        if not users:
            return
        with keeping_global_state():
            self.score(components[:2])
            flat = _without_gradient(self.operator, components[:_PROBED_MEMBERS], self.present)
        if flat:
            message = (
                f"the gradient of operator {name_of(self.operator)} is 0 wherever it was tried for "
                f"{checks.listed('observation', flat)}, which this filter therefore ignores; "
                "replace rounding, thresholds and detach() by smooth functions, or use a filter "
                "that needs no gradient, such as SerialEnSFLR"
            )
            boundary.warn_once(users[0], "gradient", message)


def check_finite(operator: nn.Module, states: Tensor, output: Tensor, first_member: int) -> None:
    """Raise unless `output` is finite, blaming the operator only if the states were moderate."""
    if checks.all_finite(output):
        return
    wrong = ~output.detach().reshape(-1, output.shape[-1]).isfinite()
    observations = wrong.any(0).nonzero()[:, 0].tolist()
    members = (wrong[:, observations[0]].nonzero()[:, 0] + first_member).tolist()
    where = f"at observation {observations[0]} for {checks.listed('member', members)}"
    if len(observations) > 1:
        where += f", and at {checks.listed('observation', observations[1:])}"
    name = name_of(operator)
    moderate = states.detach().abs().max() < torch.finfo(states.dtype).max ** 0.25
    if moderate and output.isnan().any():
        raise OperatorError(f"operator {name} returned NaN {where}")
    raise DivergenceError(f"operator {name} overflowed {where}")


def _without_gradient(operator: nn.Module, members: Tensor, present: Tensor) -> list[int]:
    """List the present observations whose gradient is 0 at the members, and far from them."""
    with torch.inference_mode(False), torch.enable_grad():
        members, generator = _ordinary(members.detach()), stream(0, "probe", members.device)
        draws = normal_like(members, generator)
        points = torch.cat([members, draws, members * (1 + draws)]).requires_grad_()
        predicted = _call_with_ordinary_tensors(operator, points)
        suspects = present
        # The derivative along a random direction tests all observations at once. It takes a
        # second backward pass, which not every operation has.
        with suppress(RuntimeError):
            weights = torch.zeros_like(predicted, requires_grad=True)
            (pulled,) = torch.autograd.grad(predicted, points, weights, create_graph=True)
            direction = normal_like(points, generator)
            (slopes,) = torch.autograd.grad(pulled, weights, direction, retain_graph=True)
            suspects = present & (slopes == 0).all(0)

        def is_flat(observation: int) -> bool:
            # A new graph, because a compiled one can be passed backwards only once.
            total = _call_with_ordinary_tensors(operator, points)[:, observation].sum()
            return not torch.autograd.grad(total, points)[0].any()

        return list(filter(is_flat, suspects.nonzero()[:_MOST_CONFIRMED, 0].tolist()))


def _drop_nan_gradients(last: Any, first: Any) -> None:
    """Make 0 × NaN count as 0 in each step of the backward pass from node `last` to `first`."""

    def cleaned(gradients: tuple[Tensor | None, ...], _: Any) -> tuple[Tensor | None, ...]:
        return tuple(g if g is None else g.masked_fill(g.isnan(), 0.0) for g in gradients)

    waiting, seen = [last], {None, first}
    while waiting:
        if (node := waiting.pop()) not in seen and node.next_functions:
            seen.add(node)
            node.register_hook(cleaned)
            waiting += [following for following, _ in node.next_functions]


def _ordinary(value: Tensor) -> Tensor:
    # Autograd cannot save a tensor that was made in inference mode, but it can save a copy.
    return value.clone() if value.is_inference() else value


def _call_with_ordinary_tensors(operator: nn.Module, point: Tensor) -> Tensor:
    held = (*operator.named_parameters(), *operator.named_buffers())
    copies = {name: value.clone() for name, value in held if value.is_inference()}
    function = partial(torch.func.functional_call, operator, copies) if copies else None
    return call_operator(operator, point, function=function)
