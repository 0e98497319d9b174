"""Stopping all ranks together, with the error that one of them met."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import torch

from ensf_lr.errors import DivergenceError

if TYPE_CHECKING:
    from ensf_lr.runtime.shard import Shard


class RankLost(ConnectionError):
    """Another rank has died, or has been silent for too long."""


@contextmanager
def on_all_ranks(shard: "Shard", device: torch.device) -> Iterator[None]:
    """If the block fails on one rank, raise that error on each, marked `on_all_ranks`.

    It costs one collective, and the block itself must make none.
    """
    failure = None
    try:
        yield
    except Exception as error:
        if shard.ranks == 1 or isinstance(error, RankLost):
            raise
        failure = error
    if not shard.any(failure is not None):
        return
    errors = [pickle.loads(each) for each in _gathered(_pickled(failure), shard, device) if each]
    # A member that has diverged makes the operator fail too, so that is the cause.
    first = next((error for error in errors if isinstance(error, DivergenceError)), errors[0])
    messages = dict.fromkeys(str(error) for error in errors if type(error) is type(first))
    if len(messages) > 1:
        first.args = ("; ".join(messages),)
    vars(first)["on_all_ranks"] = True
    raise first from failure


def _pickled(error: Exception | None) -> bytes:
    if error is None:
        return b""
    try:
        pickle.loads(content := pickle.dumps(error))
    except Exception:  # A local class, or one with arguments of its own.
        return pickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))
    return content


def _gathered(content: bytes, shard: "Shard", device: torch.device) -> list[bytes]:
    codes = torch.tensor([*content], dtype=torch.int64, device=device)
    table = codes.new_zeros(shard.ranks, int(shard.max(codes.new_tensor([len(content)]))))
    table[shard.rank, : len(content)] = codes
    return [bytes(row).rstrip(b"\0") for row in shard.sum(table).tolist()]  # A pickle ends in ".".
