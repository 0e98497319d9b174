"""Two ranks on the loopback interface: under torchrun itself, and started as it starts them."""

import signal
import sys

import pytest
import xarray as xr

from ensf_lr.app.interruptions import JobFailed
from tests.app.support import (
    LOOPBACK,
    TINY,
    contents,
    free_port,
    metrics,
    run,
    run_here,
    series,
    two_ranks,
)

# With 30,000 members a checkpoint falls inside a block of series, and both generators are in use.
TROUBLED = "filter._target_=mine.Troubled", "ensemble.size=30001", "dynamics.noise_std=0.1"


def test_two_ranks_match_one_process_and_only_one_writes(here):
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={free_port()}"]
    choice = *TINY, "filter=serial_ensf_lr", "dtype=float64", "device=cpu"
    done = run(here, "-m", "ensf_lr", *choice, command=command, **LOOPBACK)
    assert done.returncode == 0, done.stderr
    (folder,) = (here / "outputs").glob("*/*")
    assert done.stdout.count("status") == 1
    run_here(here, *choice)
    sharded, whole = (series(path).drop_vars("crps") for path in (folder, here / "out"))
    xr.testing.assert_allclose(sharded, whole, rtol=1e-8)


def test_ranks_on_different_processors_follow_one_truth(here):
    choice = "dynamics._target_=mine.Rounding", "filter=serial_ensf_lr"
    two_ranks(here, *choice, second={"ROUNDING": "0.01"})
    run_here(here, *TINY, *choice, "device=cpu", output="whole")
    sharded, whole = (series(here / name) for name in ("out", "whole"))
    xr.testing.assert_allclose(sharded.analysis_mean, whole.analysis_mean, atol=1e-3)


def test_a_filter_that_cannot_shard_says_so(here):
    for done in two_ranks(here, "filter=particle"):
        assert done.returncode == 1
        assert "ParticleFilter cannot shard" in done.stderr


def test_a_warning_appears_once_whichever_ranks_give_it(here):
    text = "".join(done.stderr for done in two_ranks(here, TROUBLED[0], TROUBLE="warn"))
    assert sorted(text.splitlines()) == ["warning: from every rank", "warning: from one rank"]


def test_a_dead_rank_ends_the_run_and_costs_at_most_one_interval(here):
    two_ranks(here, *TROUBLED, "hydra.run.dir=whole")
    for name, trouble, seconds, cycles in [
        ("dead", "rank 1 dies", 0, 4),
        ("dead_writer", "rank 0 dies", 0, 4),
        ("stopped", "SIGTERM", "null", 5),
    ]:
        arguments = *TROUBLED, f"hydra.run.dir={name}", f"checkpoint_seconds={seconds}"
        ended = two_ranks(here, *arguments, TROUBLE=trouble)
        codes = [128 + signal.SIGTERM] * 2 if name == "stopped" else [1, 7]
        assert sorted(done.returncode for done in ended) == codes
        assert not any("Traceback" in done.stderr for done in ended)
        if name == "dead":
            assert metrics(here / name)["status"] == "failed"
            # As if the kill had come while the next checkpoint was being written.
            (here / name / "checkpoint-5.rank-1.ckpt").write_text("half")
        resumed = two_ranks(here, *arguments)
        assert [done.returncode for done in resumed] == [0, 0], resumed
        assert f"after {cycles} cycles" in resumed[0].stderr
        xr.testing.assert_equal(series(here / name), series(here / "whole"))
        assert len(contents(here / name)) == 3


def test_a_checkpoint_needs_its_ranks_and_all_its_parts(here):
    two_ranks(here, TROUBLED[0], TROUBLE="SIGTERM")
    names = {"experiment": "sakov2012", "filter": "mine.Troubled"}
    with pytest.raises(JobFailed, match="torchrun with 2 ranks"):
        run_here(here, *TINY, "device=cpu", TROUBLED[0], names=names)
    (here / "out" / "checkpoint-5.rank-1.ckpt").unlink()
    before = contents(here / "out")
    assert "members of rank 1, is missing" in two_ranks(here, TROUBLED[0])[0].stderr
    assert contents(here / "out") == before
