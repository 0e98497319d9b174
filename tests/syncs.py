"""Counting the calls at which a GPU and its host would wait for each other."""

import sys
from collections import Counter
from pathlib import Path

import torch
from torch.overrides import TorchFunctionMode

# These hand a value to Python, have a size that depends on values, or check LAPACK's status.
_READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "equal", "allclose"}
_READS |= {"nonzero", "unique", "masked_select", "bincount"}
_READS |= {f"linalg_{name}" for name in ("eigh", "pinv", "solve", "cholesky", "inv", "svd")}


class Synchronisations(TorchFunctionMode):
    """Counts, by the package's function that makes them, reads of a device and copies to or from it."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_function__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        name, source = function.__name__, arguments[0] if arguments else None
        if name in ("tensor", "as_tensor", "new_tensor") and not result.is_cpu:
            self._count()
        if not isinstance(source, torch.Tensor):
            return result
        copied = name in ("to", "cpu") and result.device != source.device
        index = arguments[1] if name == "__getitem__" else ()
        masked = any(_is_mask(part) for part in (index if type(index) is tuple else [index]))
        if copied or (not source.is_cpu and (name in _READS or masked)):
            self._count()
        return result

    def _count(self):
        frame = sys._getframe()
        while frame.f_back and not frame.f_globals["__name__"].startswith("ensf_lr."):
            frame = frame.f_back
        self.counts[f"{Path(frame.f_code.co_filename).stem}.{frame.f_code.co_name}"] += 1


def _is_mask(index):
    return isinstance(index, torch.Tensor) and index.dtype == torch.bool
