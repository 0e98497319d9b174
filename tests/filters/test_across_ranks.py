"""Filters that work by tiles, on 2, 3 and 4 gloo ranks with uneven shares."""

import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import ensf_lr as da
from ensf_lr.errors import OperatorError
from ensf_lr.runtime.shard import WHOLE, leave_group
from tests.support import Apply, close, correlated, generator, ring

MEMBERS, DIM, RANKS = 11, 61, (2, 3, 4)


def serial(dim=DIM, parameters=0, **options):
    coordinates = da.Coordinates(range(dim - parameters), period=dim - parameters)
    localization = da.Localization(
        coordinates.extended(parameters) if parameters else coordinates, 2
    )
    return da.SerialEnSFLR(localization=localization, climatological_std=2.0, **options)


FILTERS = {
    "serial": lambda: serial(shrinkage=4, widen="correlated"),
    "random": lambda: serial(transport="sde", rotate=True),
    "parameters": lambda: serial(parameters=2),
    "global": da.SerialEnSFLR,
    "letkf": lambda: da.LETKF(localization=ring(DIM, 2), rotate=True),
    "wrapped": lambda: da.Inflated(serial(), 1.05, 0.3, adaptive=True),
    "hybrid": lambda: da.Hybrid(serial(), correlated(7, DIM, seed=2), 0.4),
}


def analyses(shard):
    ensemble = 0.2 * correlated(MEMBERS, DIM)[shard.take(MEMBERS)]
    observe = da.ObservationModel(da.Arctan(), range(0, 58, 3), 0.1)
    y = 0.5 * correlated(1, 20, seed=1)[0].index_fill(0, torch.tensor([4]), torch.nan)
    # Only rank 0's generator counts.
    arguments = ensemble, y, observe
    return {n: f()(*arguments, generator(shard.rank), shard=shard) for n, f in FILTERS.items()}


def collectives(shard, dim):
    ensemble, observe = torch.randn(MEMBERS, dim)[shard.take(MEMBERS)], da.ObservationModel(std=1.0)
    with (
        mock.patch.object(dist, "all_to_all_single", wraps=dist.all_to_all_single) as exchanges,
        mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reductions,
    ):
        da.Inflated(serial(dim), adaptive=True)(ensemble, torch.zeros(dim), observe, shard=shard)
    return exchanges.call_count + reductions.call_count


def straight_and_resumed(shard):
    def start():
        method = da.Inflated(serial(rotate=True), adaptive=True)
        observe = da.ObservationModel(indices=range(0, DIM, 2), std=0.5)
        members = correlated(MEMBERS, DIM)[shard.take(MEMBERS)]
        return da.Assimilation(da.Lorenz96(DIM), observe, method, members, shard=shard)

    y, straight, resumed = correlated(2, 31), start(), start()
    straight.step(0.0, y[0])
    resumed.load_state_dict(straight.state_dict())
    return straight.step(0.02, y[1]), resumed.step(0.02, y[1])


def failure_in_the_last_region(shard):
    def operator(x):
        if shard.rank == shard.ranks - 1 and x.numel() > 20 * MEMBERS:  # only in a table
            raise OperatorError("out of range")
        return x.atan()

    ensemble = correlated(MEMBERS, DIM)[shard.take(MEMBERS)]
    observe = da.ObservationModel(
        Apply(operator), range(0, 60, 6), 0.1, reads=[[k] for k in range(0, 60, 6)]
    )
    with pytest.raises(OperatorError) as failure:
        serial()(ensemble, torch.zeros(10), observe, shard=shard)
    return str(failure.value)


def one_rank(rank, ranks, folder):
    store = (folder / f"store{ranks}").as_uri()
    dist.init_process_group("gloo", store, rank=rank, world_size=ranks)
    shard = da.DistributedShard(MEMBERS)
    outcome = {
        "analyses": analyses(shard),
        "collectives": [collectives(shard, dim) for dim in (12, 600)],
        "runs": straight_and_resumed(shard),
        "failure": failure_in_the_last_region(shard),
    }
    torch.save(outcome, folder / f"{ranks}.{rank}.pt")
    leave_group()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, "-m", __name__, str(folder)]
    subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], check=True, timeout=300)
    return folder


@pytest.fixture(params=RANKS)
def ranks(request, folder):
    return [torch.load(folder / f"{request.param}.{rank}.pt") for rank in range(request.param)]


def test_the_analysis_is_that_of_one_process(ranks):
    for name, expected in analyses(WHOLE).items():
        close(torch.cat([rank["analyses"][name] for rank in ranks]), expected, 1e-9)


def test_the_collectives_are_few_with_any_number_of_observations(ranks):
    for rank in ranks:
        assert 0 < rank["collectives"][0] == rank["collectives"][1] <= 10


def test_a_run_resumes_exactly(ranks):
    assert all(torch.equal(*rank["runs"]) for rank in ranks)


def test_a_failure_in_one_region_stops_every_rank(ranks):
    assert all("out of range" in rank["failure"] for rank in ranks)


if __name__ == "__main__":
    with da.compilation(False):
        analyses(WHOLE)  # The ranks are forked, so that they need no imports.
        for count in RANKS:
            arguments = count, Path(sys.argv[1])
            torch.multiprocessing.start_processes(one_rank, arguments, count, start_method="fork")
