"""Two gloo ranks on the loopback interface, with 21 members between them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

import ensf_lr as da
from ensf_lr.filters.regression import fit_regression
from ensf_lr.runtime.shard import WHOLE, leave_group
from tests.support import FILTERS, close, correlated, ring, small_twin

MEMBERS = 21
RANDOM = ("ensf", "ensf_lr", "enkf", "enkf_two_step", "serial_kernel_sde")


def deterministic_steps(shard):
    ensemble = correlated(MEMBERS, 8)[shard.take(MEMBERS)]
    observe, y = da.ObservationModel(da.Arctan(), [0, 3, 5], std=0.1), [1.4, torch.nan, 0.2]
    mixing = da.ObservationModel(da.Linear([[1.0, 2.0]]), [1, 2], std=0.1)
    local = da.SerialEnSFLR(localization=ring(8, 1.5), climatological_std=5.0, shrinkage=4)
    centred = da.EnKF(center_perturbations=True)(ensemble, y, observe, shard=shard)
    regress = fit_regression(ensemble[:, :2], ensemble[:, 2:], shard)
    return {
        "regression": regress(ensemble[:, :2].sin()),
        "wide mean": shard.mean(ensemble.repeat(1, 2000)).expand(len(ensemble), -1),
        "serial": da.SerialEnSFLR()(ensemble, y, observe, shard=shard),
        "mixing": da.SerialEnSFLR()(ensemble, [0.5], mixing, shard=shard),
        "kernel": da.SerialEnSFLR(prior="kernel")(ensemble, y, observe, shard=shard),
        "guarded": da.Inflated(local, 1.1, 0.4)(0.2 * ensemble, y, observe, shard=shard),
        "enkf mean": shard.mean(centred).expand_as(ensemble),
    }


def whole_run(name, shard, members):
    model, observe, twin = small_twin(members=members, cycles=5)
    y, truth = twin.simulate()
    arguments = model, observe, FILTERS[name](), twin.ensemble[shard.take(members)], twin.times, y
    return da.assimilate(*arguments, truth=truth, shard=shard).series


def one_rank(rank, folder):
    dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    outcome = {"steps": deterministic_steps(da.DistributedShard(MEMBERS)), "bytes": {}, "runs": {}}
    outcome["runs"]["serial"] = whole_run("serial", da.DistributedShard(MEMBERS), MEMBERS)
    for name in RANDOM:
        for members in (4001, 6001):
            shard = da.DistributedShard(members)
            outcome["runs"][name] = whole_run(name, shard, members)
            outcome["bytes"].setdefault(name, []).append(shard.bytes_exchanged)
    same, observe = torch.zeros(10, 1), da.ObservationModel(std=1.0)
    stepper = da.Assimilation(
        torch.nn.Identity(), observe, FILTERS["ensf"](), same, shard=da.DistributedShard(20)
    )
    outcome["noise"] = stepper.step(0.0, [0.0])
    try:
        da.ParticleFilter()(same, [0.0], observe, shard=shard)
    except da.InputError as error:
        outcome["refusal"] = str(error)
    torch.save(outcome, folder / f"{rank}.pt")
    leave_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, "-m", "tests.runtime.test_shard", str(folder)]
    root = Path(__file__).parents[2]
    processes = [subprocess.Popen([*command, rank], env=environment, cwd=root) for rank in "01"]
    try:
        assert [process.wait(timeout=200) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]


def test_deterministic_steps_match_one_process_to_rounding(ranks):
    for name, expected in deterministic_steps(WHOLE).items():
        close(torch.cat([rank["steps"][name] for rank in ranks]), expected, 1e-9)


def test_a_deterministic_run_records_the_same_series(ranks):
    for name, expected in whole_run("serial", WHOLE, MEMBERS).items():
        # Over ranks, the CRPS is estimated from the pairs within each.
        close(ranks[0]["runs"]["serial"][name], expected, 0.03 if name == "crps" else 1e-8)


@pytest.mark.parametrize("name", RANDOM)
def test_a_random_run_matches_within_sampling_error(ranks, name):
    expected, actual = whole_run(name, WHOLE, 6001), ranks[0]["runs"][name]
    # Errors of the covariances and of five cycles add to that of one mean, 1 / √6001 = 0.013.
    difference = (actual["analysis_mean"] - expected["analysis_mean"]) / expected["forecast_spread"]
    assert difference.square().mean().sqrt() < 0.06
    torch.testing.assert_close(actual["spread"], expected["spread"], rtol=0.03, atol=0)


@pytest.mark.parametrize("name", [name for name in RANDOM if not FILTERS[name]().tileable])
def test_the_bytes_exchanged_do_not_grow_with_the_members(ranks, name):
    fewer, more = ranks[0]["bytes"][name]
    assert fewer == more > 0


def test_ranks_draw_independent_noise(ranks):
    assert (ranks[0]["noise"] != ranks[1]["noise"]).all()


def test_a_filter_that_cannot_shard_says_so(ranks):
    assert "ParticleFilter cannot shard" in ranks[0]["refusal"]


if __name__ == "__main__":
    with da.compilation(False):
        one_rank(int(sys.argv[2]), Path(sys.argv[1]))
