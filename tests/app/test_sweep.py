import csv
import os
import shutil
import signal
import subprocess
import sys
from itertools import product
from pathlib import Path

import pytest
from hydra import initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from scipy import stats

from ensf_lr.app.commands.summarize import summarize
from ensf_lr.app.config import CONF
from ensf_lr.app.resolvers import register_resolvers
from ensf_lr.app.sweep.plan import plan_jobs
from ensf_lr.store.runs import Variant
from ensf_lr.store.summary import write_summary
from experiments.configs import job_of
from tests.app.support import COMMAND, TINY, metrics, run, run_here, succeed, wait_for

# Unlike `python -m`, the installed command does not have the current folder on its path.
SCRIPT = [str(Path(sys.executable).with_name("ensf-lr"))]
TROUBLED = ("-m", *TINY, "filter._target_=mine.Troubled", "hydra.sweep.dir=sweep")


def summary(folder):
    with (folder / "summary.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_sweep_ends_with_a_table_and_figures_that_can_be_rebuilt(here):
    folder = here / "sweep"
    sweep = "seed=range(3)", "observation.std=0.5,2", "figure=true", "hydra.sweep.dir=sweep"
    done = succeed(here, "-m", *TINY, *sweep, OMP_NUM_THREADS="2")
    assert [metrics(path.parent)["config"]["seed"] for path in folder.glob("*/*.png")] == [0, 0]
    alone = run_here(here, *TINY, "seed=2", "observation.std=2")
    assert [metrics(path)["rmse"] for path in folder.glob("*std=2*seed=2*")] == [alone["rmse"]]
    rows = summary(folder)
    assert [(row["observation.std"], row["finished"]) for row in rows] == [("0.5", "3"), ("2", "3")]
    errors = [metrics(path)["rmse"] for path in folder.glob("*std=0.5*")]
    interval = float(rows[0]["rmse_ci_low"]), float(rows[0]["rmse_ci_high"])
    low, high = stats.ttest_1samp(errors, 0).confidence_interval()
    assert interval == pytest.approx((max(low, 0), high))
    assert f"{float(rows[0]['rmse_mean']):.4g}" in done.stdout
    outputs = [
        folder / n for n in ("summary.csv", "rmse_curves.png", "rmse_vs_observation.std.png")
    ]
    for path in outputs:
        path.unlink()
    succeed(here, "summarize", "sweep")
    assert summary(folder) == rows
    assert all(path.exists() for path in outputs)


# Setting a job's environment leaves the sweep to Hydra's own launcher.
@pytest.mark.parametrize(
    "launcher", [(), ("hydra/launcher=parallel",), ("+hydra.job.env_set.A=b",)]
)
def test_a_failed_job_costs_no_other_its_result(here, launcher):
    troubles = "+filter.trouble=die,diverge,raise,unhurt"
    done = run(here, *TROUBLED, troubles, *launcher)
    assert done.returncode == 1
    assert "died with exit code 7" in done.stderr
    counts = [(r["finished"], r["diverged"], r["failed"]) for r in summary(here / "sweep")]
    assert counts == [("0", "0", "1"), ("0", "1", "0"), ("0", "0", "1"), ("1", "0", "0")]
    assert "seed 0 diverged (left out of the mean)" in done.stdout


def test_a_users_modules_and_configs_give_the_same_scores_under_every_launcher(here):
    (here / "own" / "dynamics").mkdir(parents=True)
    (here / "own" / "dynamics" / "decay.yaml").write_text("_target_: mine.Decay\ndim: 3\n")
    mine = ["--config-dir", "own", "dynamics=decay", "filter._target_=mine.Halfway", "seed=0,1"]
    mine += ["observation.operator._target_=mine.Cube", "+observation.operator.scale=0.001"]
    tables = []
    for launcher in ("basic", "parallel", "submitit_local"):
        choice = f"hydra/launcher={launcher}", f"hydra.sweep.dir={launcher}"
        command = SCRIPT if launcher == "basic" else None
        succeed(here, "-m", *TINY, *mine, *choice, command=command)
        tables.append(summary(here / launcher))
    assert tables[0][0]["finished"] == "2"
    assert tables[0] == tables[1] == tables[2]


def test_a_killed_and_restarted_sweep_gives_the_same_summary(here):
    sweep = *TROUBLED, "seed=range(3)", "checkpoint_seconds=0"
    environment = {**os.environ, "TROUBLE": "stall"}
    process = subprocess.Popen(
        [*COMMAND, *sweep], cwd=here, env=environment, start_new_session=True
    )
    try:
        wait_for(here / "stalled")
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    (first,) = here.rglob("metrics.json")
    written = first.stat().st_mtime_ns
    done = succeed(here, *sweep)
    assert "resuming" in done.stderr
    assert first.stat().st_mtime_ns == written
    names = {"experiment": "sakov2012", "filter": "mine.Troubled"}
    for seed in range(3):
        run_here(here, *TROUBLED[1:-1], f"seed={seed}", output=f"whole/{seed}", names=names)
    summarize(here / "whole")
    assert summary(here / "sweep") == summary(here / "whole")


def test_planned_jobs_are_those_that_hydra_composes(here, monkeypatch):
    monkeypatch.chdir(here)
    register_resolvers()
    sweep = [
        *TINY,
        "seed=3,4",
        "filter=enkf,etkf",
        "++twin.dynamics.rho=27,2.5",
        "tag=s${seed}_${hydra:job.num}",
    ]
    with initialize_config_dir(str(CONF), version_base="1.3"):
        loader = GlobalHydra.instance().config_loader()
        master = loader.load_configuration("config", sweep, RunMode.MULTIRUN)
        jobs = plan_jobs(master, loader)
    monkeypatch.setattr(HydraConfig.instance(), "cfg", None)
    combinations = list(product((3, 4), ("enkf", "etkf"), (27, 2.5)))
    for k, (job, (seed, name, rho)) in enumerate(zip(jobs, combinations, strict=True)):
        own = f"seed={seed}", f"filter={name}", f"twin.dynamics.rho={rho}"
        expected = job_of(*TINY, *own, f"tag=s{seed}_{k}").config
        assert job.config == {**expected, "names": {"experiment": "sakov2012", "filter": name}}
        assert set(own) < set(Path(job.folder).name.split(","))


def test_slurms_signals_make_a_checkpoint_and_leave_the_rest_to_submitit(here):
    done = succeed(here, *TROUBLED, "+filter.trouble=notice", "hydra/launcher=submitit_local")
    assert summary(here / "sweep")[0]["finished"] == "1", done.stderr


@pytest.mark.skipif(bool(shutil.which("srun")), reason="needs a machine without Slurm")
def test_a_missing_slurm_is_one_message(here):
    done = run(here, "-m", *TINY, "hydra/launcher=slurm")
    assert done.returncode == 1
    assert "srun" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_closed_pipe_is_no_error_and_loses_no_result(here):
    reader, writer = os.pipe()
    os.close(reader)
    command = [*COMMAND, "-m", *TINY, "seed=0,1"]
    with os.fdopen(writer) as pipe:
        assert subprocess.run(command, cwd=here, stdout=pipe, stderr=pipe).returncode == 0
    (folder,) = (here / "multirun").glob("*/*")
    assert summary(folder)[0]["finished"] == "2"


def test_a_users_text_stays_text_in_a_spreadsheet(tmp_path):
    texts = ["=1+1", "+1", "-x", "@a", "\t=1", " =1"]
    write_summary(tmp_path / "summary.csv", [Variant({"tag": t, "shift": -1.5}) for t in texts])
    cells = [(row["tag"], row["shift"]) for row in summary(tmp_path)]
    assert cells == [(f"'{text}", "-1.5") for text in texts]
