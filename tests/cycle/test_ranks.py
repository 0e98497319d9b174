"""The cycle's own exchanges, between ranks that are threads of this process."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import ensf_lr as da
from ensf_lr.errors import OperatorError
from ensf_lr.runtime.shard import DistributedShard
from tests.support import close, correlated, ring, small_twin


class ThreadShard(DistributedShard):
    def __init__(self, rank, members, table, barrier):
        self.rank, self.ranks, self.members = rank, len(table), members
        self.device, self.table, self.barrier = torch.device("cpu"), table, barrier

    def _start(self, partial, operation):
        self.table[self.rank] = partial
        self.barrier.wait()
        parts = torch.stack(self.table)
        self.barrier.wait()
        if operation == torch.distributed.ReduceOp.MAX:
            return lambda: parts.amax(0)
        return lambda: parts.sum(0, dtype=parts.dtype)

    def _exchange(self, sent, sent_sizes, received_sizes):
        self.table[self.rank] = sent.split(sent_sizes)
        self.barrier.wait()
        received = [parts[self.rank] for parts in self.table]
        assert [len(part) for part in received] == received_sizes
        received = torch.cat(received)
        self.barrier.wait()
        return received


def on_ranks(ensemble, work, ranks=3):
    table, barrier = [None] * ranks, threading.Barrier(ranks, timeout=60)
    shards = [ThreadShard(rank, len(ensemble), table, barrier) for rank in range(ranks)]
    with ThreadPoolExecutor(ranks) as pool:
        return list(pool.map(lambda s: work(ensemble[s.take(len(ensemble))], shard=s), shards))


def test_ranks_smooth_through_changing_networks_as_one_process_does():
    model, _, twin = small_twin(cycles=4)
    truth = twin.simulate()[1]

    def work(members, **options):
        method = da.SerialEnSFLR(localization=ring(8, 2), shrinkage=4)
        options |= {"smoother": da.Smoother(2, 2), "reject_beyond": 50, "compile": False}
        run = da.Assimilation(model, None, method, members, **options)
        for cycle, sites in enumerate([[0, 5], [], [3], [1, 1, 6]]):
            observe = da.ObservationModel(indices=sites, std=0.5) if sites else None
            run.step(twin.times[cycle], truth[cycle, sites], observe=observe, truth=truth[cycle])
        return run.result().series, run.state_dict()["climate"]["std"]

    (expected, climate), parts = work(twin.ensemble), on_ranks(twin.ensemble, work)
    for series, std in parts:
        assert torch.equal(std, parts[0][1])
        close(std, climate, 1e-7)
        for name in expected.keys() - {"crps"}:
            close(series[name], expected[name], 1e-7)


@pytest.mark.parametrize(
    ("step", "operator", "kind", "message"),
    [
        (lambda x: x.sqrt(), None, da.DivergenceError, "forecast is not finite for member 7"),
        (lambda x: x, da.Power(0.5), OperatorError, "at observation 1 for member 7"),
    ],
)
def test_every_rank_names_the_member_that_failed_on_one(step, operator, kind, message):
    prior = 5 + 0.1 * correlated(9, 2)
    prior[7, 1] = -1

    def work(members, shard):
        arguments = da.from_torch(step=step), da.ObservationModel(operator, std=1.0), da.EnKF()
        with pytest.raises(kind, match=f"{message}$"):
            da.Assimilation(*arguments, members, start_time=0, shard=shard).step(1, [0.0, 0.0])

    on_ranks(prior, work)


def test_ranks_put_their_angles_on_one_branch():
    # The members point away from y, and each rank's lie on one side of that direction.
    prior = torch.linspace(170, 188, 9, dtype=torch.float64)[:, None].remainder(360)
    observe = da.ObservationModel(std=5.0, period=360)

    def work(members, **options):
        run = da.Assimilation(
            da.from_torch(step=lambda x: x), observe, da.SerialEnSFLR(), members, **options
        )
        run.step(0, [0.0])
        return run.result().series

    expected = work(prior)
    close(expected["predicted_spread"][0], prior.std(0))
    for series in on_ranks(prior, work):
        for name in ("predicted_mean", "predicted_spread", "analysis_mean"):
            close(series[name], expected[name])
