import shutil
import signal

import pytest
import xarray as xr

import ensf_lr as da
from ensf_lr.app.commands.run import execute
from ensf_lr.app.interruptions import Interrupted, JobFailed
from ensf_lr.errors import InputNote
from ensf_lr.store.metrics import write_metrics
from ensf_lr.store.runs import find_variants
from experiments.configs import job_of
from tests.app.support import FORMAT_1, FORMAT_1_RUN, TINY, contents, metrics, run, run_here, series

# With 30,000 members a block of series holds two cycles, so a checkpoint falls inside one.
RUN = (*TINY, "filter._target_=mine.Troubled", "ensemble.size=30000", "dynamics.noise_std=0.1")


@pytest.fixture
def interrupted(here, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        patch.setenv("TROUBLE", "SIGINT")
        run_here(here, *RUN)
    return here / "out"


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_resumed_run_equals_an_uninterrupted_one(here, capsys, name):
    number, period = getattr(signal, name), 0 if name == "SIGKILL" else "null"
    stopped = run(here, *RUN, "hydra.run.dir=out", f"checkpoint_seconds={period}", TROUBLE=name)
    assert stopped.returncode == (-number if name == "SIGKILL" else 128 + number)
    assert "Traceback" not in stopped.stderr
    names = {"experiment": "sakov2012", "filter": "mine.Troubled"}
    run_here(here, *RUN, names=names)
    assert f"after {4 if name == 'SIGKILL' else 5} cycles" in capsys.readouterr().err
    run_here(here, *RUN, output="whole")
    xr.testing.assert_equal(series(here / "out"), series(here / "whole"))
    assert {path.name for path in contents(here / "out")} == {
        "config.yaml",
        "metrics.json",
        "result.nc",
    }


@pytest.mark.parametrize(
    ("overrides", "status", "cycles"),
    [
        ((), "ok", 8),
        (("filter._target_=mine.Troubled", "+filter.trouble=raise"), "failed", 4),
        (("observation.std=0",), "failed", 0),
    ],
)
def test_a_signal_waits_until_the_outcome_is_written(here, monkeypatch, overrides, status, cycles):
    def signalled(*arguments):
        signal.raise_signal(signal.SIGINT)
        write_metrics(*arguments)

    monkeypatch.setattr("ensf_lr.store.run_folder.write_metrics", signalled)
    with pytest.raises(KeyboardInterrupt):
        run_here(here, *TINY, *overrides)
    assert [metrics(here / "out")[key] for key in ("status", "cycles")] == [status, cycles]


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("checkpoint.ckpt", lambda data: data[: len(data) // 2]),
        ("checkpoint.ckpt", lambda data: data[:5000] + bytes([data[5000] ^ 1]) + data[5001:]),
        ("checkpoint.ckpt", lambda data: b""),
        ("checkpoint.ckpt", lambda data: data.replace(b"checkpoint ", b"checkpoint 9", 1)),
        ("series.partial", lambda data: data[:-1]),
        ("series.partial", lambda data: data[::-1]),
        ("truth.partial", lambda data: data[:-1]),
        ("truth.partial", lambda data: data[:300] + bytes([data[300] ^ 1]) + data[301:]),
    ],
)
def test_a_damaged_checkpoint_is_refused_by_name_and_left_in_place(interrupted, name, damage):
    (interrupted / name).write_bytes(damage((interrupted / name).read_bytes()))
    before = contents(interrupted)
    with pytest.raises(JobFailed, match=name):
        run_here(interrupted.parent, *RUN)
    assert contents(interrupted) == before
    assert run_here(interrupted.parent, *RUN, "overwrite=true")["status"] == "ok"


def test_a_checkpoint_of_another_config_is_refused_and_left_in_place(interrupted):
    before = contents(interrupted)
    with pytest.raises(JobFailed, match=r"checkpoint.ckpt is from another config \(seed: 0 there"):
        run_here(interrupted.parent, *RUN, "seed=1")
    assert contents(interrupted) == before


def test_a_run_that_resumes_on_another_processor_keeps_its_truth(here, monkeypatch):
    mine = *TINY, "filter._target_=mine.Troubled", "dynamics._target_=mine.Rounding"
    run_here(here, *mine, output="whole")
    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        patch.setenv("TROUBLE", "SIGINT")
        run_here(here, *mine)
    monkeypatch.setenv("ROUNDING", "0.01")
    run_here(here, *mine)
    xr.testing.assert_equal(series(here / "out"), series(here / "whole"))
    run_here(here, *mine, output="elsewhere")
    assert not series(here / "elsewhere").truth.equals(series(here / "whole").truth)


def test_a_result_of_format_1_opens():
    scores = metrics(FORMAT_1 / "finished")
    with da.open_result(FORMAT_1 / "finished") as stored:
        assert float(stored.rmse.mean()) == pytest.approx(scores["rmse"])
    assert find_variants(FORMAT_1 / "finished")[0].interval("rmse")[0] == scores["rmse"]


@pytest.mark.parametrize("drift", [0, 0.5])
def test_a_checkpoint_of_format_1_resumes_from_its_own_truth(here, capsys, monkeypatch, drift):
    draw = da.GaussianStart.draw
    monkeypatch.setattr(da.GaussianStart, "draw", lambda *arguments: draw(*arguments) + drift)
    shutil.copytree(FORMAT_1 / "interrupted", here / "out")
    run_here(here, *FORMAT_1_RUN)
    assert "after 66 cycles" in capsys.readouterr().err
    expected = series(FORMAT_1 / "finished")
    xr.testing.assert_allclose(series(here / "out")[list(expected)], expected, rtol=1e-7)


def retuned(here, stored, *typed):
    """Run the job of format 1 as if its preset had been given another inflation since."""
    shutil.copytree(FORMAT_1 / stored, here / "out")
    job = job_of(*FORMAT_1_RUN, "inflation.factor=1.5", "inflation.observation_error=2")
    job.cwd, job.folder = str(here), str(here / "out")
    job.overridden = [override.split("=")[0] for override in FORMAT_1_RUN] + list(typed)
    return execute(job)


def test_a_checkpoint_of_an_earlier_release_keeps_its_tuning(here):
    with pytest.warns(InputNote, match="an earlier release's tuning"):
        retuned(here, "interrupted")
    expected = series(FORMAT_1 / "finished")
    xr.testing.assert_allclose(series(here / "out")[list(expected)], expected, rtol=1e-7)


def test_a_sweep_of_an_earlier_release_skips_its_finished_jobs(here):
    (here / "multirun.yaml").touch()
    with pytest.warns(InputNote, match="an earlier release's tuning"):
        assert retuned(here, "finished")["skipped"]


@pytest.mark.parametrize(
    ("stored", "typed"), [("finished", ()), ("interrupted", ("inflation.factor",))]
)
def test_an_earlier_releases_work_is_kept_from_another_tuning(here, stored, typed):
    with pytest.raises(JobFailed, match="inflation.factor: .* there, 1.5 here"):
        retuned(here, stored, *typed)
    assert sorted(contents(here / "out").values()) == sorted(contents(FORMAT_1 / stored).values())
