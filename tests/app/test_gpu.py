"""Whole commands on the simulated GPU, and on a real one where there is one."""

import contextlib
import os
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
import xarray as xr
from omegaconf import OmegaConf

from ensf_lr import compilation
from ensf_lr.app.commands.run import execute
from ensf_lr.app.interruptions import Interrupted, JobFailed
from ensf_lr.app.ranks import joined
from ensf_lr.app.sweep import pool
from ensf_lr.errors import InputNote
from ensf_lr.filters.score import reverse_sde
from experiments.configs import job_of
from tests.app.support import TINY, contents, metrics, run_here, series, succeed, two_ranks
from tests.simulated_device import DEVICE, simulated_device

RING = (
    "experiment=nl96_small",
    "dynamics.dim=12",
    "ensemble.size=9",
    "ensemble.start.steps=50",
    "+ensemble.start.settle=10",
    "twin.cycles=3",
    "twin.interval=0.02",
    "score.last=2",
    "dtype=float64",
    "compile=false",
    "figure=false",
)
# With a filter of the user's own, the job does not count as small.
TROUBLED = *TINY, "filter._target_=mine.Troubled", "dynamics.noise_std=0.1", "compile=false"


@pytest.fixture(params=["simulated", pytest.param("real", marks=pytest.mark.cuda)])
def gpu(request):
    """Returns a context in which the machine has a GPU, and the name of that device."""
    if request.param == "real":
        return contextlib.nullcontext, "cuda:0"
    return simulated_device, str(DEVICE)


@pytest.mark.parametrize(
    "options",
    [
        ("smoother.lag=1", "keep_members=true", "bounds.state=[-30,30]", "reject_beyond=9"),
        ("filter=letkf", "filter.rotate=false", "twin.share=0.5", "twin.redraw=true"),
    ],
)
def test_a_run_on_a_gpu_has_the_truth_and_the_result_of_the_cpu(here, gpu, options):
    with_gpu, name = gpu
    with with_gpu():
        assert run_here(here, *RING, *options, "device=cuda")["device"] == name
    assert run_here(here, *RING, *options, "device=cpu", output="cpu")["device"] == "cpu"
    there, expected = series(here / "out"), series(here / "cpu")
    xr.testing.assert_equal(there.truth, expected.truth)
    xr.testing.assert_allclose(there.analysis_mean, expected.analysis_mean, rtol=1e-6, atol=1e-6)
    assert there.device == name


def test_auto_leaves_a_gpu_to_the_jobs_that_can_use_it(here, gpu):
    with_gpu, name = gpu
    with with_gpu():
        with pytest.warns(InputNote, match="running on the CPU.*device=cuda"):
            assert run_here(here, *TINY)["device"] == "cpu"
        large = run_here(here, *TINY, "ensemble.size=5000", "twin.cycles=2", output="large")
    assert large["device"] == name


@pytest.mark.parametrize(("members", "is_small"), [(20, True), (20_000, False)])
def test_an_ensemble_from_a_file_counts_by_its_own_size(here, members, is_small):
    np.save(here / "start.npy", np.zeros((members, 3)))
    assert job_of(*TINY, f"data.ensemble='{here}/start.npy'").is_faster_on_cpu() == is_small


def test_nccl_is_told_to_raise_at_a_timeout():
    """PyTorch reads these two when the group is made. By default it ends the process instead."""
    names, seen = ("TORCH_NCCL_BLOCKING_WAIT", "TORCH_NCCL_ASYNC_ERROR_HANDLING"), []
    environment = {"RANK": "0", "WORLD_SIZE": "2", names[1]: "1"}  # as torchrun leaves them
    with (
        mock.patch.dict(os.environ, environment),
        mock.patch("ensf_lr.app.ranks.resolve_device", return_value=torch.device("cuda", 0)),
        mock.patch.multiple(
            torch.distributed,
            rendezvous=lambda *_, **__: iter([(torch.distributed.HashStore(), 0, 2)]),
            init_process_group=lambda name, **_: seen.extend([name, *map(os.environ.get, names)]),
            destroy_process_group=lambda: None,
        ),
        joined("cuda", 60),
    ):
        assert seen == ["nccl", "1", "0"]


def interrupt(here, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        patch.setenv("TROUBLE", "SIGINT")
        run_here(here, *TROUBLED)


@pytest.mark.filterwarnings("ignore:.*to a meta parameter")
def test_a_run_resumes_exactly_on_a_gpu(here, gpu, monkeypatch, capsys):
    with_gpu, name = gpu
    with with_gpu():
        interrupt(here, monkeypatch)
        assert run_here(here, *TROUBLED)["device"] == name
        run_here(here, *TROUBLED, output="whole")
    assert "after 5 cycles" in capsys.readouterr().err
    xr.testing.assert_equal(series(here / "out"), series(here / "whole"))


def test_a_checkpoint_stays_with_the_kind_of_device_that_wrote_it(here, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    interrupt(here, monkeypatch)
    with simulated_device():
        with pytest.warns(InputNote, match="the CPU, which saved the checkpoint"):
            assert run_here(here, *TROUBLED)["device"] == "cpu"
        (here / "out").rename(here / "cpu")
        interrupt(here, monkeypatch)
    before = contents(here / "out")
    with pytest.raises(JobFailed, match="was saved on a GPU"):
        run_here(here, *TROUBLED)
    assert contents(here / "out") == before


def test_a_job_with_a_reserved_gpu_does_not_fall_back_to_the_cpu(here, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    launcher = OmegaConf.create({"_target_": "SlurmLauncher", "gpus_per_node": 1})
    monkeypatch.setattr(pool, "_run_and_report", lambda job, *_: execute(job))
    jobs = {device: job_of(*TINY, f"device={device}") for device in ("auto", "cpu")}
    for device, job in jobs.items():
        job.folder = str(here / device)
    with pytest.raises(JobFailed, match="reserved a GPU, but torch finds no CUDA device"):
        pool.run_launched(jobs["auto"], launcher, here)
    assert pool.run_launched(jobs["cpu"], launcher, here)["status"] == "ok"


def test_a_gpu_compiles_for_its_launches_where_the_cpu_would_not():
    """The reverse SDE of `make run`: 60 analyses of 1,000 members at 10 observations."""
    operations, prior = 500 * reverse_sde._OPERATIONS_PER_STEP, torch.empty(1000, 10)
    pays = partial(reverse_sde._compiled_block.pays, operations)
    with compilation("auto", calls=60):
        assert (pays(prior), pays(prior.to(DEVICE))) == (False, True)
    with compilation("auto"):
        assert not pays(prior.to(DEVICE))


def test_two_ranks_on_gpus_resume_and_match_the_cpu(here):
    on_gpus = {"command": (*TROUBLED, "dtype=float64", "device=cuda"), "SIMULATED_GPU": "1"}
    stopped = two_ranks(here, TROUBLE="SIGTERM", **on_gpus)
    assert "after 5 cycles; to resume" in stopped[0].stderr, stopped
    assert [done.returncode for done in two_ranks(here, **on_gpus)] == [0, 0]
    assert metrics(here / "out")["device"] == str(DEVICE)
    two_ranks(here, *TROUBLED, "dtype=float64", "hydra.run.dir=cpu")
    xr.testing.assert_allclose(series(here / "out"), series(here / "cpu"), rtol=1e-8)


@pytest.mark.parametrize("is_real", [False, pytest.param(True, marks=pytest.mark.cuda)])
def test_the_serial_filter_on_two_gpus_matches_one_process(here, is_real):
    if is_real and torch.cuda.device_count() < 2:
        pytest.skip("needs a GPU for each rank")
    environment = {} if is_real else {"SIMULATED_GPU": "1"}
    ended = two_ranks(here, command=(*RING, "device=cuda"), **environment)
    assert [done.returncode for done in ended] == [0, 0], ended
    run_here(here, *RING, "device=cpu", output="cpu")
    sharded, whole = (series(here / name).analysis_mean for name in ("out", "cpu"))
    xr.testing.assert_allclose(sharded, whole, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("ranks", "is_real"),
    [(1, False), (2, False), *(pytest.param(n, True, marks=pytest.mark.cuda) for n in (1, 2))],
)
def test_analyse_on_gpus_matches_the_cpu(here, ranks, is_real):
    if is_real and torch.cuda.device_count() < ranks:
        pytest.skip("needs a GPU for each rank")
    values = 15 + np.random.default_rng(0).normal(size=(9, 2, 5, 6))
    values[..., 0, 0] = np.nan
    axes = {"depth": [5.0, 50], "lat": np.arange(5.0), "lon": np.arange(6.0)}
    xr.Dataset({"temp": (("member", *axes), values)}, axes).to_netcdf(here / "prior.nc")
    (here / "obs.csv").write_text("lat,lon,depth,temp\n1.5,2,5,16\n3,4.2,20,14\n3,1,50,15\n")
    command = "analyse", "data.ensemble=prior.nc", "data.observations=obs.csv", "figure=false"
    command += "observation.std=0.3", "localization.half_width=300", "compile=false"
    succeed(here, *command, "device=cpu", "hydra.run.dir=cpu")
    command, environment = (*command, "device=cuda"), {} if is_real else {"SIMULATED_GPU": "1"}
    if ranks == 1:
        succeed(here, *command, "hydra.run.dir=out", **environment)
    else:
        ended = two_ranks(here, command=command, **environment)
        assert [done.returncode for done in ended] == [0, 0], ended
    there, expected = (xr.load_dataset(here / name / "analysis.nc") for name in ("out", "cpu"))
    assert np.nanmax(abs(expected.temp - values)) > 0.1
    xr.testing.assert_allclose(there, expected)
    assert metrics(here / "out")["device"] == ("cuda:0" if is_real else str(DEVICE))
