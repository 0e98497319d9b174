"""Independent random streams from one seed. Every generator is made here."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ensf_lr.runtime import checks

# A stream's place in this tuple enters its seed: append only.
STREAMS = (
    "truth",
    "observations",
    "ensemble",
    "filter",
    "model",
    "parameters",
    "probe",
    "truth noise",
)


def stream(seed: int, name: str, device: torch.device, rank: int = 0) -> torch.Generator:
    """Return the generator of one purpose and rank, able to draw on `device`."""
    seed = checks.integer("seed", seed, at_least=0)
    sequence = np.random.SeedSequence(seed, spawn_key=(STREAMS.index(name), rank))
    return _new_generator(device).manual_seed(int(sequence.generate_state(1, np.uint64)[0]))


def _new_generator(device: torch.device) -> torch.Generator:
    # The lazy and meta devices have no generator of their own.
    return torch.Generator("cpu" if device.type in ("lazy", "meta") else device)


class GlobalState(NamedTuple):
    """The state of the global generators, from which users' modules draw."""

    python: Any
    numpy: Any
    torch: list[tuple[torch.Generator, Tensor]]

    @classmethod
    def now(cls) -> "GlobalState":
        states = [(generator, generator.get_state()) for generator in _torch_generators()]
        return cls(random.getstate(), np.random.get_state(), states)

    def restore(self) -> None:
        random.setstate(self.python)
        np.random.set_state(self.numpy)
        for generator, state in self.torch:
            generator.set_state(state)


@contextmanager
def keeping_global_state() -> Iterator[None]:
    """Take back what the block draws from the global generators, so the next draws the same."""
    before = GlobalState.now()
    try:
        yield
    finally:
        before.restore()


def seed_globally(seed: int) -> None:
    """Seed torch's, NumPy's and Python's own generators, as before building a user's network."""
    torch.manual_seed(seed % 2**64)
    np.random.seed(seed % 2**32)
    random.seed(seed)


@contextmanager
def global_stream(parent: torch.Generator, number: int) -> Iterator[None]:
    """Let users' modules draw part `number` of a stream through the global generators.

    The draws depend only on the seed of `parent` and on `number`, such as the cycle's. So they
    differ between ranks, a checkpoint need not hold them, and the caller's own draws are unchanged.
    """
    sequence = np.random.SeedSequence(parent.initial_seed(), spawn_key=(number,))
    for_torch, for_numpy, for_python = sequence.generate_state(3, np.uint64).tolist()
    with keeping_global_state():
        for generator in _torch_generators():
            generator.manual_seed(for_torch)
        np.random.seed(divmod(for_numpy, 2**32))
        random.seed(for_python)
        yield


def _torch_generators() -> list[torch.Generator]:
    on_gpus = torch.cuda.default_generators if torch.cuda.is_initialized() else ()
    return [torch.default_generator, *on_gpus]


def normal_like(template: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw standard normals. The values do not depend on the template's memory layout."""
    return torch.randn(
        template.shape, dtype=template.dtype, device=template.device, generator=generator
    )
