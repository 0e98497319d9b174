"""The reverse SDE's steps in native code, for an elementwise operator and independent noise."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from ensf_lr.filters.score.increments import Block
from ensf_lr.observations.likelihood import Likelihood
from ensf_lr.observations.native import likelihood_code, noise_constants
from ensf_lr.runtime.native.expression import trace
from ensf_lr.runtime.native.library import NativeKernel, runs_natively

_kernel = NativeKernel(Path(__file__).with_suffix(".cpp"))


def native_steps(
    prior: Tensor, likelihood: Likelihood, clip: float
) -> Callable[[Tensor, Block], None] | None:
    """Return a function that takes a block's steps in place, or None if torch must do it."""
    if likelihood.whitener.ndim > 1 or not runs_natively(prior):
        return None
    expression = trace(likelihood.operator, prior.shape[1], prior)
    if expression is None or not expression.plain_gradient:
        return None
    if (library := _kernel.load(prior, likelihood_code(expression, likelihood))) is None:
        return None

    def in_memory_order(values: Tensor) -> Tensor:
        return values.mT if prior.shape[0] > prior.shape[1] else values

    def per_element(values: Tensor) -> Tensor:
        spread = values.to(prior)[..., None, :].expand(*values.shape[:-1], *prior.shape)
        return in_memory_order(spread).contiguous()

    df, power = noise_constants(likelihood.noise)
    steps = partial(
        library.steps,
        prior=in_memory_order(prior),
        y=per_element(likelihood.values),
        whitener=per_element(likelihood.whitener),
        period=None if likelihood.period is None else per_element(likelihood.period.flatten()),
        constants=per_element(expression.table(prior.dtype)),
        size=prior.numel(),
        clip=clip,
        df=df,
        power=power,
        threads=torch.get_num_threads(),
    )

    def take(z: Tensor, block: Block) -> None:
        rows, draws = block.rows[block.idle :], in_memory_order(block.draws)
        bits = None if block.bits is None else block.bits[block.idle :]
        steps(z=in_memory_order(z), rows=rows, count=len(rows), draws=draws, bits=bits)

    return take
