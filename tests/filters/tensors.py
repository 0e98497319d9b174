"""Watching what a filter allocates."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode


class LargestTensor(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        output = function(*arguments, **options or {})
        if isinstance(output, torch.Tensor):
            self.elements = max(self.elements, output.numel())
        return output
