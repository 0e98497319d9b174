"""A stand-in for a GPU, which refuses CPU operands and counts the times that it is waited for."""

import contextlib
import sys
from collections import Counter
from pathlib import Path
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")  # The only other type that every build of torch can name.

# On CUDA these hand a value to the host, have a size that depends on values, or read a status.
_WAITS = {"_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount"}
_WAITS |= {"_unique2", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class OnDevice(torch.Tensor):
    """Says that it is on `DEVICE`, and keeps its values in `held`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), options=None):
        raise RuntimeError("the simulated device is used outside simulated_device()")

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"OnDevice({self.held})"


class _Operations(TorchDispatchMode):
    def __init__(self, waits):
        super().__init__()
        self.waits = waits

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        name, options = function.overloadpacket.__name__, options or {}
        tensors = [t for t in tree_leaves((arguments, options)) if isinstance(t, torch.Tensor)]
        there = any(isinstance(t, OnDevice) for t in tensors)
        target = options.get("device") or (DEVICE if there else None)
        if not there and target != DEVICE:
            return function(*arguments, **options)
        here = any(t.ndim and not isinstance(t, OnDevice) for t in tensors)
        moves = name == "_to_copy" and there != (target == DEVICE)
        masked = name in _INDEXING and any(
            i is not None and i.dtype == torch.bool for i in arguments[1]
        )
        if there and here and name != "copy_" and not (name in _INDEXING and arguments[0].is_meta):
            raise RuntimeError(f"{name} mixes tensors of the CPU and of the device")
        if moves or masked or name in _WAITS or (there and here):
            self._count()
        plain, named = tree_map_only(OnDevice, lambda t: t.held, (arguments, dict(options)))
        if "device" in named:
            named["device"] = torch.device("cpu")
        result = function(*plain, **named)
        if target != DEVICE or (name == "copy_" and arguments[0].is_cpu):
            return result
        result = tree_map_only(torch.Tensor, OnDevice, result)
        return (
            return_and_correct_aliasing(function, arguments, options, result) if there else result
        )

    def _count(self):
        frame = sys._getframe()
        while frame and not frame.f_globals["__name__"].startswith("ensf_lr."):
            frame = frame.f_back
        if frame:
            self.waits[f"{Path(frame.f_code.co_filename).stem}.{frame.f_code.co_name}"] += 1


class _Constructors(TorchFunctionMode):
    """Tensors made from Python values bypass the dispatcher."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        options = options or {}
        if function is torch.Tensor.new_tensor and arguments[0].is_meta:
            options = {"dtype": arguments[0].dtype, "device": DEVICE} | options
            function, arguments = torch.tensor, arguments[1:]
        if function in (torch.tensor, torch.as_tensor) and options.get("device") == DEVICE:
            return function(*arguments, **options | {"device": None}).to(DEVICE)
        return function(*arguments, **options)


@contextlib.contextmanager
def simulated_device():
    """Make `DEVICE` work, and yield the waits and copies of each of the package's functions."""
    waits = Counter()
    # A subclass cannot take views in inference mode.
    ordinary = mock.patch("torch.inference_mode", lambda mode=True: contextlib.nullcontext())
    with ordinary, _Constructors(), _Operations(waits):
        yield waits
