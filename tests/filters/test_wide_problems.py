"""Tiled filters and the wrappers, with members on several ranks and with copies of the state."""

import copy
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import ensf_lr as da
from ensf_lr.filters.base import Problem
from ensf_lr.runtime.shard import Shard
from tests.support import LOCALIZED, close, generator

DIM, MEMBERS = 600, 9
LOCALIZATION = da.Localization(da.Coordinates(range(DIM - 1), DIM - 1).extended(1), 2.0)
OBSERVE = da.ObservationModel(indices=range(0, DIM, 2), std=0.5)
ENSEMBLE = torch.randn(MEMBERS, DIM, dtype=torch.float64, generator=generator())
Y = torch.full((DIM // 2,), 1.5, dtype=torch.float64)


class ThreadShard(Shard):
    """One of two threads that exchange through a list."""

    ranks = 2

    def __init__(self, rank, barrier, parts):
        self.rank, self.barrier, self.parts = rank, barrier, parts

    def both(self, partial):
        self.parts[self.rank] = partial
        self.barrier.wait()
        both = torch.stack(self.parts)
        self.barrier.wait()
        return both

    def sum(self, partial):
        return self.both(partial).sum(0)

    def max(self, partial):
        return self.both(partial).amax(0)

    def count(self, local):
        return MEMBERS

    def mean(self, local):
        return self.sum(local.sum(0)) / MEMBERS


def on_two_ranks(make, ensemble):
    meeting = threading.Barrier(2, timeout=60), [None, None]

    def analyse(rank):
        shard, observe = ThreadShard(rank, *meeting), copy.deepcopy(OBSERVE)
        return make()(ensemble[shard.take(MEMBERS)], Y, observe, generator(rank), shard=shard)

    with ThreadPoolExecutor(2) as pool:
        return torch.cat(list(pool.map(analyse, range(2))))


def test_ranks_agree_with_one_process_on_the_tiled_enkfs_mean():
    def make():
        return da.EnKF(center_perturbations=True, localization=copy.deepcopy(LOCALIZATION))

    close(on_two_ranks(make, ENSEMBLE).mean(0), make()(ENSEMBLE, Y, OBSERVE).mean(0))


def test_ranks_agree_with_one_process_on_bounds_and_adaptive_inflation():
    class Halfway(da.Filter):
        shardable, localization = True, copy.deepcopy(LOCALIZATION)

        def analyse(self, problem):
            return (problem.ensemble + problem.shard.mean(problem.ensemble)) / 2

    def make():
        return da.Inflated(da.Bounded(Halfway(), 0), 1.1, 0.3, adaptive=True)

    rain = ENSEMBLE.clamp(min=0)
    expected = make()(rain, Y, OBSERVE)
    close(on_two_ranks(make, rain), expected)


@pytest.mark.parametrize("name", ["enkf", "letkf", "ensf_lr"])
def test_a_copy_of_the_state_is_updated_like_the_state(name):
    method = LOCALIZED[name](LOCALIZATION)
    given = OBSERVE(ENSEMBLE), Y, OBSERVE, OBSERVE.likelihood(Y), generator()
    wide = Problem(torch.cat([ENSEMBLE, 3 * ENSEMBLE + 1], 1), *given, copies=2)
    expected = method(ENSEMBLE, Y, OBSERVE, generator())
    close(method.analyse(wide), torch.cat([expected, 3 * expected + 1], 1), 1e-8)
