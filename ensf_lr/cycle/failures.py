"""Naming the members that failed."""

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


def _refuses(observe: ObservationModel, member: Tensor) -> bool:
    try:
        observe(member)
    except InputError:
        return True
    return False
