"""A user's own networks and files on the command line: seeds, identity, and sweeps."""

import json
import math
import sys

import pytest
import torch
import xarray as xr

from ensf_lr.app.interruptions import JobFailed
from ensf_lr.app.resolvers import job_folder
from experiments.configs import job_of
from tests.app.support import TINY, contents, metrics, run, run_here, series, succeed, two_ranks

NETWORKS = '''
import os
import random

import numpy as np
import torch
from torch import nn

import ensf_lr as da

spoilt = False


def load(path, more=None):
    return nn.Identity()


def chain(layers):
    return nn.Sequential(*layers)


def exported():
    shapes = ({0: torch.export.Dim("members")},)
    return torch.export.export(nn.Tanh(), (torch.ones(3, 3),), dynamic_shapes=shapes).module()


def sensor(seed):
    """As after a device-side assert, every later call in this process fails."""
    global spoilt
    spoilt |= seed == 1
    if spoilt:
        raise RuntimeError("CUDA error: device-side assert triggered")
    return nn.Identity()


def draws():
    return [torch.rand(()).item(), np.random.rand(), random.random()]


class Random(da.DiscreteModel):
    """Its weights and its noise come from all three global generators."""

    def __init__(self, gain=0.3):
        super().__init__(dim=3, dt=0.05)
        self.gain, self.weights = gain, nn.Parameter(torch.tensor(draws()))

    def step(self, t, state):
        noise = draws()
        if rank := os.environ.get("RANK"):
            torch.save([self.weights.tolist(), noise], f"rank{rank}.pt")
        return self.gain * state * self.weights + state.new_tensor(noise)
'''
SWEEPER = """
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper


class Scoring(BasicSweeper):
    def sweep(self, arguments):
        scores = [job.return_value for job in super().sweep(arguments)[0]]
        with open("sweep/optimization_results.yaml", "w") as file:
            print("scores:", scores, file=file)
"""
RANDOM = *TINY, "dynamics._target_=networks.Random"


@pytest.fixture(autouse=True)
def networks(here, monkeypatch):
    (here / "networks.py").write_text(NETWORKS)
    monkeypatch.delitem(sys.modules, "networks", raising=False)


def test_the_seed_fixes_every_generator_and_the_truth_keeps_the_models_weights(here):
    for name, more in {"a": (), "named": ("twin.dynamics.gain=0.3",), "b": ("seed=1",)}.items():
        run_here(here, *RANDOM, *more, output=name)
    xr.testing.assert_equal(series(here / "a"), series(here / "named"))
    assert not series(here / "a").truth.equals(series(here / "b").truth)


def test_ranks_build_the_same_weights_and_draw_their_own_noise(here):
    assert [done.returncode for done in two_ranks(here, RANDOM[-1])] == [0, 0]
    (weights, noise), (others, other_noise) = (torch.load(here / f"rank{k}.pt") for k in range(2))
    assert weights == others
    assert all(a != b for a, b in zip(noise, other_noise, strict=True))


@pytest.mark.parametrize(
    "operator",
    [
        "{_target_: networks.exported}",
        "{_target_: networks.chain, layers: [{_target_: torch.nn.Tanh}]}",
    ],
)
def test_an_exported_module_and_targets_in_a_list_are_built(here, operator):
    run_here(here, *TINY, f"++observation.operator={operator}")
    run_here(here, *TINY, "observation.operator._target_=torch.nn.Tanh", output="plain")
    xr.testing.assert_allclose(series(here / "out"), series(here / "plain"))


@pytest.mark.parametrize(
    "argument", ["path=saved/net.pt", "path=saved", "path='saved/*.pt'", "more={a: [saved/net.pt]}"]
)
def test_a_job_is_done_only_while_the_files_that_it_names_are_unchanged(here, argument):
    keys = *TINY, "observation.operator._target_=networks.load", "+observation.operator.path=none"
    keys += (f"++observation.operator.{argument}",)
    (weights := here / "saved" / "net.pt").parent.mkdir()
    weights.write_text("first")
    run_here(here, *keys)
    before = contents(here / "out")
    weights.write_text("first")
    assert run_here(here, *keys)["skipped"]
    weights.write_text("other")
    with pytest.raises(JobFailed, match="another run .content of observation.operator"):
        run_here(here, *keys)
    assert contents(here / "out") == before


def test_the_weights_of_a_twins_truth_count_too(here):
    (here / "weights").write_text("first")
    job = job_of("twin.dynamics.path=weights")
    job.cwd = str(here)
    assert list(job.record()["digests"]) == ["twin.dynamics.path"]


def test_a_spoilt_worker_is_replaced_and_a_users_file_hides_no_library(here):
    for name in ("torch", "numpy", "random", "yaml"):
        (here / f"{name}.py").write_text("raise ImportError('hidden')\n")
    keys = "observation.operator._target_=networks.sensor", "+observation.operator.seed=${seed}"
    script = [str(here.joinpath(sys.executable).with_name("ensf-lr"))]
    done = run(here, "-m", *TINY, *keys, "seed=range(3)", "hydra.sweep.dir=sweep", command=script)
    ended = [metrics(path.parent) for path in here.glob("sweep/*/metrics.json")]
    statuses = {each["config"]["seed"]: each["status"] for each in ended}
    assert statuses == {0: "ok", 1: "failed", 2: "ok"}, done.stderr


def test_a_sweeper_gets_each_jobs_objective(here):
    (here / "hydra_plugins").mkdir()
    (here / "hydra_plugins" / "scoring.py").write_text(SWEEPER)
    keys = "hydra.sweeper._target_=hydra_plugins.scoring.Scoring", "objective=forecast_rmse"
    keys += "filter._target_=mine.Troubled", "+filter.trouble=unhurt,diverge"
    command = [sys.executable, "-m", "ensf_lr"]
    done = succeed(here, "-m", *TINY, *keys, "hydra.sweep.dir=sweep", command=command)
    (finished,) = here.glob("sweep/*unhurt*")
    scores = json.loads(done.stdout.split("scores:")[1].replace("inf", "Infinity"))
    assert scores == [metrics(finished)["forecast_rmse"], math.inf]
    assert "95% interval  forecast_rmse" in done.stdout


def test_the_objective_is_the_rmse_or_without_a_truth_the_forecasts():
    ended = {"status": "ok", "rmse": 1.0, "forecast_rmse": 2.0, "crps": 3.0}
    assert job_of().objectives(ended) == {"rmse": 1}
    assert job_of().objectives(ended | {"rmse": None}) == {"forecast_rmse": 2}
    assert job_of("objective=[crps,rmse]").objectives(ended) == {"crps": 3, "rmse": 1}


def test_a_long_folder_name_keeps_its_seed():
    names = [job_folder(f"data.observations={'x' * 200}.csv,seed={seed}") for seed in (1, 23)]
    assert [name.rsplit(",")[-1].split("-")[0] for name in names] == ["seed=1", "seed=23"]
    assert max(map(len, names)) < 130
