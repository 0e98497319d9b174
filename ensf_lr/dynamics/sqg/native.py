"""Calling the native form of the SQG step."""

from pathlib import Path

import torch
from torch import Tensor

from ensf_lr.runtime.native.library import NativeKernel

_KERNEL = NativeKernel(*map(Path(__file__).with_name, ("fourier.hpp", "steps.cpp")))
_LARGEST = 512  # The kernel keeps its lines on a thread's stack.


def native_steps(
    spectrum: Tensor, tables: tuple[Tensor, ...], relaxation: Tensor, h: float, steps: int
) -> Tensor | None:
    """Return the stepped spectrum, or None if torch is to do the work.

    Args:
        tables: The real factors `own`, `other`, `jet` and `damping`.
    """
    members, _, size, _ = spectrum.shape
    sizes = f"constexpr int N = {size}, FINE = {3 * size // 2};"
    if size > _LARGEST or (library := _KERNEL.load(spectrum.real, sizes)) is None:
        return None
    each = torch.zeros((), dtype=torch.int64, device=spectrum.device)
    library.workspace_bytes(bytes=each)
    threads = min(members, torch.get_num_threads())
    stepped = spectrum.clone(memory_format=torch.contiguous_format)
    own, other, jet, damping = (table.expand(spectrum.shape).contiguous() for table in tables)
    library.steps(
        spectra=torch.view_as_real(stepped),
        own=own,
        other=other,
        jet=jet,
        damping=damping,
        relaxation=relaxation.flatten().expand(members).contiguous(),
        members=members,
        h=h,
        count=steps,
        memory=spectrum.new_zeros(threads, int(each), dtype=torch.uint8),
        threads=threads,
    )
    return stepped
