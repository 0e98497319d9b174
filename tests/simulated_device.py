"""A stand-in for a GPU. It refuses what CUDA and NCCL refuse, and counts what is slow on them."""

import contextlib
import sys
import weakref
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

from ensf_lr.runtime import devices, randomness

DEVICE = torch.device("meta")  # The only other type that every build of torch can name.

# On CUDA these hand a value to the host, have a size that depends on values, or read a status.
_WAITS = {"_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount"}
_WAITS |= {"_unique2", "unique_dim", "unique_consecutive"}
_WAITS |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# Like views, these launch nothing.
_BOOKKEEPING = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_BOOKKEEPING |= {"_unsafe_view", "_local_scalar_dense", "_linalg_check_errors"}
_generators = weakref.WeakValueDictionary()  # By address: the dispatcher may wrap one anew.


@dataclass
class Counts:
    """What the package has asked of the device, by `file.function`."""

    launches: Counter = field(default_factory=Counter)
    waits: Counter = field(default_factory=Counter)  # copies to and from the host included
    collectives: Counter = field(default_factory=Counter)

    def clear(self):
        for counter in vars(self).values():
            counter.clear()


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

    def __format__(self, specification):
        return format(self.cpu(), specification)

    def __reduce_ex__(self, protocol):
        """Be saved as what `map_location="cpu"` would load."""
        return self.held.__reduce_ex__(protocol)

    def __repr__(self):
        return f"OnDevice({self.held})"


class DeviceGenerator(torch.Generator):
    """Draws on `DEVICE` what a CPU's generator would. As with CUDA, their states do not mix."""

    device = DEVICE

    def __init__(self):
        _generators[self._cdata] = self

    def get_state(self):
        return super().get_state().repeat(2)

    def set_state(self, state):
        return super().set_state(state[: len(state) // 2].clone())


class _AnyGenerator(type):
    """The type of a stand-in for `torch.Generator` that knows `DEVICE`."""

    def __call__(cls, device="cpu"):
        return DeviceGenerator() if torch.device(device) == DEVICE else torch._C.Generator(device)

    def __instancecheck__(cls, instance):
        return isinstance(instance, torch._C.Generator)


class _Operations(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Skipping it would import it, which takes seconds.

    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        name, options = function.overloadpacket.__name__, options or {}
        leaves = tree_leaves((arguments, options))
        tensors = [t for t in leaves if isinstance(t, torch.Tensor)]
        if any(t.is_meta and not isinstance(t, OnDevice) for t in tensors):
            raise NotImplementedError(f"{name} got a tensor that bypassed the simulated device")
        there = any(t.is_meta for t in tensors)
        target = options.get("device") or (DEVICE if there else None)
        for generator in (each for each in leaves if isinstance(each, torch.Generator)):
            if (generator._cdata in _generators) != (target == DEVICE):
                raise RuntimeError(f"{name} draws with a generator of another device")
        if function.namespace == "c10d":
            return self._collective(function, arguments, options, tensors)
        if not there and target != DEVICE:
            return function(*arguments, **options)
        if name == "set_":
            return _set(function, *arguments)
        here = any(t.ndim and t.is_cpu for t in tensors)
        if there and here and name != "copy_" and not (name in _INDEXING and arguments[0].is_meta):
            raise RuntimeError(f"{name} mixes tensors of the CPU and of the device")
        moves = name == "_to_copy" and there != (target == DEVICE)
        masked = name in _INDEXING and any(
            i is not None and i.dtype == torch.bool for i in arguments[1]
        )
        if moves or masked or name in _WAITS or (there and here):
            _count(self.counts.waits)
        if not (
            function.is_view or torch.Tag.inplace_view in function.tags or name in _BOOKKEEPING
        ):
            _count(self.counts.launches)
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

    def _collective(self, function, arguments, options, tensors):
        # For these, torch itself chooses the device that the backend needs.
        by_torch = any(
            frame.f_globals["__name__"].startswith("torch.distributed")
            and ("object" in frame.f_code.co_name or "barrier" in frame.f_code.co_name)
            for frame in _frames()
        )
        if not by_torch and any(t.is_cpu for t in tensors):
            raise RuntimeError(f"NCCL has no {function} for a tensor of the CPU")
        if not all(t.is_contiguous() for t in tensors):
            raise RuntimeError(f"NCCL has no {function} for a tensor that is not contiguous")
        _count(self.counts.collectives)
        plain, named = tree_map_only(OnDevice, lambda t: t.held, (arguments, options))
        return function(*plain, **named)


def _set(function, tensor, source=None):
    if isinstance(source, OnDevice):
        tensor.held = source.held.view(source.shape)
    elif source is None or not source.nbytes():
        tensor.held = tensor.held.new_empty(0)
    else:
        raise NotImplementedError("the simulated device has no storage to share")
    with no_dispatch():
        return function(tensor) if source is None else function(tensor, source)


def _frames():
    frame = sys._getframe()
    while frame := frame.f_back:
        yield frame


def _count(counter):
    for frame in _frames():
        if frame.f_globals.get("__name__", "").startswith("ensf_lr."):
            counter[f"{Path(frame.f_code.co_filename).stem}.{frame.f_code.co_name}"] += 1
            return


class _Constructors(TorchFunctionMode):
    """Tensors made from Python values bypass the dispatcher, and so do lists used as indices."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        options = options or {}
        is_there = bool(arguments) and isinstance(arguments[0], OnDevice)
        if is_there and function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
            tensor, index, *value = arguments
            index = tuple(map(_as_index, index if isinstance(index, tuple) else (index,)))
            value = [
                v if torch.is_tensor(v) else torch.tensor(v, dtype=tensor.dtype) for v in value
            ]
            arguments = tensor, index, *value
        if is_there and function is torch.Tensor.new_tensor:
            options = {"dtype": arguments[0].dtype, "device": DEVICE} | options
            function, arguments = torch.tensor, arguments[1:]
        makes = function in (torch.tensor, torch.as_tensor, torch.asarray)
        if makes and options.get("device") in (DEVICE, DEVICE.type):
            return function(*arguments, **options | {"device": None}).to(DEVICE)
        return function(*arguments, **options)


def _as_index(index):
    if not isinstance(index, list | tuple | range | np.ndarray):
        return index
    return torch.as_tensor(index, dtype=None if np.size(index) else torch.long)


@contextlib.contextmanager
def simulated_device():
    """Make `DEVICE` work, also as the GPU that `device=cuda` chooses, and yield its `Counts`."""
    counts, generator = Counts(), _AnyGenerator("Generator", (), {})
    with (
        # A subclass cannot take views in inference mode.
        mock.patch("torch.inference_mode", lambda mode=True: contextlib.nullcontext()),
        mock.patch("torch.Generator", generator),
        mock.patch.object(randomness, "_new_generator", generator),
        mock.patch.multiple(devices, _usable_gpus=lambda: 8, _select_gpu=lambda index: DEVICE),
        _Constructors(),
        _Operations(counts),
    ):
        yield counts
