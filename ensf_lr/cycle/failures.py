"""Naming the members that failed, and stopping all ranks together."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ensf_lr.errors import DivergenceError, InputError, OperatorError
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks
from ensf_lr.runtime.shard import Shard


def first_member(ensemble: Tensor, shard: Shard) -> int:
    """Return the number, among all ranks' members, of this rank's first."""
    return shard.take(shard.count(ensemble)).start


def require_finite(what: str, ensemble: Tensor, shard: Shard) -> None:
    if not checks.all_finite(ensemble):
        failed = (~ensemble.isfinite().all(1)).nonzero()[:, 0] + first_member(ensemble, shard)
        who = "any member"
        if len(failed) < shard.count(ensemble):
            who = checks.listed("member", failed.tolist())
        raise DivergenceError(f"{what} is not finite for {who}")


def apply_operator(observe: ObservationModel, ensemble: Tensor, shard: Shard) -> Tensor:
    """Return H of the members. If it raises for some of them only, say for which."""
    try:
        return observe(ensemble)
    except InputError as error:
        failed = [k for k in range(len(ensemble)) if _refuses(observe, ensemble[k : k + 1])]
        message = str(error)
        if 0 < len(failed) < shard.count(ensemble):
            first = first_member(ensemble, shard)
            message += f" (for {checks.listed('member', [first + k for k in failed])})"
        raise OperatorError(message) from error


@contextmanager
def on_all_ranks(shard: Shard, device: torch.device) -> Iterator[None]:
    """If the block fails on one rank, raise on each, with one message. It must exchange nothing."""
    failure = None
    try:
        yield
    except (DivergenceError, OperatorError) as error:
        if shard.ranks == 1:
            raise
        failure = error
    if shard.any(failure is not None):
        kind = DivergenceError if shard.any(isinstance(failure, DivergenceError)) else OperatorError
        messages = _gathered(str(failure or ""), shard, device)
        raise kind("; ".join(dict.fromkeys(filter(None, messages)))) from failure


def _refuses(observe: ObservationModel, member: Tensor) -> bool:
    try:
        observe(member)
    except InputError:
        return True
    return False


def _gathered(text: str, shard: Shard, device: torch.device) -> list[str]:
    codes = torch.tensor([*map(ord, text)], dtype=torch.int64, device=device)
    table = codes.new_zeros(shard.ranks, int(shard.max(codes.new_tensor([len(text)]))))
    table[shard.rank, : len(text)] = codes
    return ["".join(map(chr, row)).rstrip("\0") for row in shard.sum(table).tolist()]
