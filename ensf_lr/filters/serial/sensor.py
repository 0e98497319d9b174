"""The function h that lies between an observation's scalar and its value."""

from typing import Any

import torch
from torch import Tensor

from ensf_lr.filters.base import Problem
from ensf_lr.filters.bounded import OnLine
from ensf_lr.filters.line import Line
from ensf_lr.filters.serial.plan import Plan
from ensf_lr.observations.likelihood import checked_output
from ensf_lr.observations.operators import Linear
from ensf_lr.runtime import memory
from ensf_lr.runtime.native.expression import trace


class Sensor:
    """The operator, without any interpolation that comes before it.

    Attributes:
        bounds: The transform under which the state is analysed, or None.
        pointwise: Whether it applies one function to each entry of any shape of input.
        expression: Its formula, if output i is a known function of input i.
    """

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.problem, self.observe = problem, problem.observe
        self.bounds: Line | None = None
        if isinstance(given := problem.observe, OnLine):
            self.observe, self.bounds = given.unbounded, given.bounds
        outer = plan.footprint.outer
        self.interpolates = outer is not None
        whole: Any = self.observe.operator
        self.operator = whole.operator if outer else whole
        self.pointwise = (outer or plan.footprint).pointwise
        sources, self.expression = plan.sources, None
        if len(sources.inputs) == len(sources.corners) and sources.inputs.min() >= 0:
            self.expression = trace(self.operator, len(sources.inputs), problem.ensemble)

    @property
    def affine(self) -> bool:
        if self.expression is None:
            return self.bounds is None and type(self.operator) in (Linear, torch.nn.Linear)
        return self.bounds is None and self.expression.affine

    def __call__(self, points: Tensor, inputs: Tensor, observations: Tensor) -> Tensor:
        """Return `observations` where the `inputs` that they read are `(batch, nodes)` points."""
        # An operator's own tensors may tie it to the ensemble's precision.
        operator, dtype = self.operator, self.problem.ensemble.dtype
        if self.pointwise:
            return operator(points if _is_stateless(operator) else points.to(dtype))
        # Each output of the pass reads its own input only, so the other inputs can be anything.
        member = self.problem.ensemble[:1]
        filler = self.observe.select(member)
        if self.bounds is not None:
            filler = self.bounds.from_line(filler, self.observe.components(member))
        if self.interpolates:
            filler = self.observe.operator.interpolate(filler)  # type: ignore[operator]
        result = torch.empty_like(points)
        for part in memory.pieces(points.shape[1], filler.numel(), points.device):
            columns = points[:, part].T.to(dtype)
            given = filler.repeat(len(columns), 1).index_copy_(1, inputs, columns)
            output = checked_output(operator, given, operator(given))
            result[:, part] = output[:, observations].T
        return result


def _is_stateless(operator: torch.nn.Module) -> bool:
    return not (operator._parameters or operator._modules) and all(
        buffer is None or buffer.ndim == 0 for buffer in operator._buffers.values()
    )
