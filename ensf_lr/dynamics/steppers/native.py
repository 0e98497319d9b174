"""RK4 steps of the packaged Lorenz models in native code."""

from pathlib import Path

import torch
from torch import Tensor

from ensf_lr.dynamics.base import Dynamics
from ensf_lr.runtime.compiler import needs_graph
from ensf_lr.runtime.native.library import NativeKernel, runs_natively


class NativeRK4:
    """The steps in the C++ file `name` beside this one."""

    def __init__(self, name: str) -> None:
        self._kernel = NativeKernel(Path(__file__).with_name(name))

    def advance(
        self,
        model: Dynamics,
        constants: Tensor,
        state: Tensor,
        h: float,
        steps: int,
        generator: torch.Generator | None,
    ) -> Tensor | None:
        """Return the state `steps` steps later, or None if torch must do it.

        Args:
            constants: The model's, in a shape that broadcasts to the state's.
        """
        if needs_graph(state, constants) or not runs_natively(constants):
            return None
        if (library := self._kernel.load(state)) is None:
            return None
        constants = constants.to(state).contiguous()
        member_stride, component_stride = constants.expand_as(state).stride()
        stride = model._steps_at_once(steps)
        for _ in range(0, steps, stride):
            stepped = state.new_empty(state.shape)
            library.advance(
                start=state.contiguous(),
                end=stepped,
                members=len(state),
                dim=state.shape[1],
                constants=constants,
                member_stride=member_stride,
                component_stride=component_stride,
                step=h,
                steps=stride,
                threads=torch.get_num_threads(),
            )
            state = model._end_step(stepped, model._noise(state, h, generator)).to(state.dtype)
        return state
