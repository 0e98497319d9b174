import json
import os
import struct
import subprocess
import sys
from importlib.metadata import version

import pytest
import torch
import xarray as xr
import yaml

from ensf_lr.app.config import CONF
from ensf_lr.app.interruptions import JobFailed
from experiments.configs import job_of
from tests.app.support import COMMAND, TINY, contents, metrics, run, run_here, series, succeed


def options(group):
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def test_a_run_prints_its_scores_and_writes_its_files(here):
    done = succeed(here, *TINY, "figure=true", "score.last=3", "hydra.run.dir=out")
    scores, stored = metrics(here / "out"), series(here / "out")
    assert f"{scores['rmse']:.4g}" in done.stdout
    assert str(here / "out") in done.stdout
    assert done.stderr == ""
    error = ((stored.analysis_mean - stored.truth) ** 2).mean("state") ** 0.5
    assert scores["rmse"] == pytest.approx(float(error[-3:].mean()), rel=1e-5)
    assert (scores["status"], scores["rmse_unobserved"]) == ("ok", None)
    assert stored.analysis_mean.dims == ("time", "state")
    assert yaml.safe_load(stored.attrs["config"])["ensemble"]["size"] == 11
    assert json.loads(stored.attrs["versions"])["torch"] == torch.__version__
    assert (here / "out" / "overview.png").read_bytes().startswith(b"\x89PNG")


def test_a_terminal_gets_a_progress_bar(here):
    import fcntl
    import pty
    import termios

    reader, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    subprocess.run([*COMMAND, *TINY], cwd=here, stderr=terminal, check=True)
    os.set_blocking(reader, False)
    assert b"0/8" in os.read(reader, 4096)


def test_help_imports_no_large_library(here):
    done = succeed(here, "--help", command=[sys.executable, "-X", "importtime", *COMMAND[1:]])
    assert "nl96_small" in done.stdout
    assert " hydra" in done.stderr
    assert " torch" not in done.stderr
    assert " pandas" not in done.stderr


@pytest.mark.parametrize("command", [(), ("analyse",), ("summarize",)])
def test_the_version_is_the_packages(here, command):
    assert succeed(here, *command, "--version").stdout == f"ensf-lr {version('ensf_lr')}\n"


def test_the_seed_decides_the_result_and_every_filter_sees_the_same_problem(here):
    for name, override in {"a": "seed=0", "b": "seed=0", "c": "seed=1", "d": "filter=etkf"}.items():
        run_here(here, *TINY, override, output=name)
    a, b, c, d = (series(here / name) for name in "abcd")
    xr.testing.assert_equal(a, b)
    assert not a.truth.equals(c.truth)
    assert a.observations.equals(d.observations)


@pytest.mark.parametrize("experiment", options("experiment"))
def test_every_experiment_runs(here, experiment):
    short = ["twin.cycles=2", "ensemble.size=20", "score.after=null", "figure=false"]
    short += ["compile=false", "data.time_unit=null", "data.start_time=null"]
    start = job_of(f"experiment={experiment}").config["ensemble"]["start"]
    if start is None or start["_target_"].endswith("ClimatologyStart"):
        short.append("++ensemble.start={_target_: ensf_lr.ClimatologyStart, steps: 99, settle: 9}")
    if experiment.startswith("sqg"):
        short += ["dynamics.size=8", "ensemble.start.truth_spinup=6"]
    assert run_here(here, f"experiment={experiment}", *short)["status"] == "ok"


@pytest.mark.parametrize("name", options("filter"))
def test_every_filter_runs(here, name):
    assert run_here(here, *TINY, f"filter={name}", "twin.cycles=3")["rmse"] < 3


def test_the_forcing_is_estimated_from_config(here):
    guess = "+estimate.dynamics.forcing={mean: 6, std: 1, positive: true}"
    scores = run_here(here, "experiment=nl96", "filter=serial_ensf_lr", "ensemble.size=1000", guess)
    assert scores["parameters"]["forcing"]["mean"] == pytest.approx(8, rel=0.02)


def test_a_diverging_run_keeps_its_series_and_names_the_cycle(here):
    with pytest.warns(UserWarning, match="cycle 4"):
        run_here(
            here, *TINY, "figure=true", "filter._target_=mine.Troubled", "+filter.trouble=diverge"
        )
    scores = metrics(here / "out")
    assert (scores["status"], scores["diverged_at"], scores["rmse"]) == ("diverged", 4, None)
    assert series(here / "out").sizes["time"] == 4


def test_a_run_that_fails_midway_keeps_its_series(here):
    with pytest.raises(JobFailed, match="my own fault"):
        run_here(here, *TINY, "filter._target_=mine.Troubled", "+filter.trouble=raise")
    assert metrics(here / "out")["status"] == "failed"
    assert series(here / "out").sizes["time"] == 4


@pytest.mark.parametrize("change", ["seed=1", "observation.std=-1", "edit"])
def test_another_run_never_overwrites_a_result_unasked(here, change):
    mine = *TINY, "observation.operator._target_=mine.Cube"
    run_here(here, *mine)
    before = contents(here / "out")
    assert run_here(here, *mine)["skipped"]
    if change == "edit":
        (here / "mine.py").write_text((here / "mine.py").read_text() + "# edited\n")
    with pytest.raises(JobFailed, match="holds the result of another run"):
        run_here(here, *mine, *[change] * (change != "edit"))
    assert contents(here / "out") == before
    assert run_here(here, *mine, "seed=2", "overwrite=true")["config"]["seed"] == 2


def test_without_a_compiler_the_run_says_so_once_and_goes_on(here):
    environment = {"CXX": str(here / "none")}
    environment |= dict.fromkeys(("TORCHINDUCTOR_CACHE_DIR", "ENSF_LR_CACHE"), str(here / "cache"))
    choice = "filter=ensf_lr", "filter.steps=20", "compile=true"
    done = succeed(here, *TINY, *choice, command=COMMAND, **environment)
    assert done.stderr.count("running eagerly") == 1
    assert "C++ compiler" in done.stderr


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("observation.std=0", "observation.std must be positive"),
        ("observation.indices=[0,3]", "observation.indices is out of range"),
        ("bounds.w=[0,1]", "unknown key bounds.w; the keys are state, x, y, z"),
        ("bounds.z=0", "bounds.z must be .lower,upper."),
        ("bounds.z=[2,1]", "bounds.z must have its lower bound below"),
        ("smoother.lag=-1", "smoother.lag must be at least 0"),
        ("inflation.adaptive=1", "inflation.adaptive must be true or false"),
        ("inflation.perturbations=2", "inflation.perturbations must be at most 1"),
        ("inflation.observation_error=0", "inflation.observation_error must be positive"),
        ("inflation.additive=0.1", "inflation.additive must name a file of samples"),
        ("data.static=x.npy", "data.static: .*x.npy: no such file"),
        ("hybrid.weight=0.5", "hybrid.weight needs data.static"),
        ("data.mask=wet", "data.mask is for analyse, or for a file in dynamics.grid"),
        ("twin.share=25", "twin.share must be at most 1"),
        ("twin.redraw=true", "twin.redraw needs a share"),
        ("twin.dynamics.roh=3", "did you mean twin.dynamics.rho"),
        ("observation.indices=odd", "observation.indices must be a list or a slice"),
        ("observation.std=[1,2]", "std has 2 entries"),
        ("observation.covariance=[[1,2],[2,1]]", "observation.covariance is not positive definite"),
        ("observation.operator._target_=nowhere.Cube", "cannot load nowhere.Cube"),
        ("+observation.operator.scale=2", "unknown key observation.operator.scale"),
        ("+observation.sdt=2", "did you mean observation.std"),
        ("+filter.twostep=true", "did you mean filter.two_step"),
        ("+dynamics.dim=5", "dynamics"),
        ("dynamics.dt=-1", "dynamics.dt must be positive"),
        ("ensemble.size=1", "ensemble.size must be at least 2"),
        ("ensemble.size=100000000000000", "ensemble.size.* GiB of memory"),
        ("inflation.factor=0", "inflation.factor must be positive"),
        ("localization.half_width=3", "needs coordinates"),
        ("+estimate.dynamics.rho=3", "estimate.dynamics.rho must be a mapping"),
        ("score.after=99", "score.after is 99"),
        ("twin.cycles=0", "twin.cycles must be at least 1"),
        ("twin.cycles=null", "needs data.observations"),
        ("data.truth=x.csv", "data.truth needs data.observations"),
        ("data.observations=x.csv", "x.csv: no such file"),
        ("seed=-1", "seed must be at least 0"),
        ("dtype=float16", "dtype must be one of"),
        ("compile=maybe", "compile must be"),
        ("device=tpu", "device must be"),
    ],
)
def test_bad_input_names_its_key(here, capsys, override, message):
    with pytest.raises(JobFailed, match=message):
        run_here(here, *TINY, override)
    assert "Traceback" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["ensemble.sise=5"], "unknown key ensemble.sise; did you mean ensemble.size?"),
        (["+ensemble.sise=5"], "unknown key ensemble.sise"),
        (["filter=nonesuch"], "nonesuch"),
        (["seed=0,1"], "--multirun"),
        (["seed=[0"], "seed=[0"),
        (["summarize", "."], "holds no results"),
        (["--config-dir", "own", "filter=enkf"], "rename the file"),
        pytest.param(
            ["device=cuda"],
            "no CUDA device",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="needs no GPU"),
        ),
    ],
)
def test_the_command_exits_with_one_message_and_no_traceback(here, arguments, message):
    (here / "own" / "filter").mkdir(parents=True)
    (here / "own" / "filter" / "enkf.yaml").write_text("_target_: mine.Halfway\n")
    done = run(here, *arguments)
    assert done.returncode == 1
    assert message in done.stderr
    assert "Traceback" not in done.stderr
