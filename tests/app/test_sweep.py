import csv
import os
import signal
import subprocess
import sys
from itertools import combinations
from pathlib import Path

import pytest
from scipy import stats

from ensf_lr.app.launch.slots import count_cores, share_of_cores
from ensf_lr.io.settings import Setting
from ensf_lr.io.summary import write_summary
from tests.app.support import COMMAND, TINY, metrics, run, succeed, wait_for

# Unlike `python -m`, the installed command does not have the current folder on its path.
SCRIPT = [str(Path(sys.executable).with_name("ensf-lr"))]
TROUBLED = ("-m", *TINY, "filter._target_=mine.Troubled", "hydra.sweep.dir=sweep")


def summary(folder):
    with (folder / "summary.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_sweep_ends_with_a_table_and_figures_that_can_be_rebuilt(here):
    folder = here / "sweep"
    done = succeed(
        here, "-m", *TINY, "seed=range(3)", "observation.std=0.5,2", "hydra.sweep.dir=sweep"
    )
    rows = summary(folder)
    assert [(row["observation.std"], row["finished"]) for row in rows] == [("0.5", "3"), ("2", "3")]
    errors = [metrics(path)["rmse"] for path in folder.glob("*std=0.5*")]
    interval = float(rows[0]["rmse_ci_low"]), float(rows[0]["rmse_ci_high"])
    assert interval == pytest.approx(stats.ttest_1samp(errors, 0).confidence_interval())
    assert f"{float(rows[0]['rmse_mean']):.4g}" in done.stdout
    outputs = [
        folder / n for n in ("summary.csv", "rmse_curves.png", "rmse_vs_observation.std.png")
    ]
    for path in outputs:
        path.unlink()
    succeed(here, "summarize", "sweep")
    assert summary(folder) == rows
    assert all(path.exists() for path in outputs)


@pytest.mark.parametrize("launcher", ["basic", "parallel"])
def test_a_failed_job_costs_no_other_its_result(here, launcher):
    troubles = "+filter.trouble=die,diverge,raise,unhurt"
    done = run(here, *TROUBLED, troubles, f"hydra/launcher={launcher}")
    assert done.returncode == 1
    counts = [(r["finished"], r["diverged"], r["failed"]) for r in summary(here / "sweep")]
    assert counts == [("0", "0", "1"), ("0", "1", "0"), ("0", "0", "1"), ("1", "0", "0")]
    assert "diverged seeds, not in the mean: 0" in done.stdout


def test_a_users_modules_and_configs_give_the_same_scores_under_every_launcher(here):
    (here / "own" / "dynamics").mkdir(parents=True)
    (here / "own" / "dynamics" / "decay.yaml").write_text("_target_: mine.Decay\ndim: 3\n")
    mine = ["--config-dir", "own", "dynamics=decay", "filter._target_=mine.Halfway", "seed=0,1"]
    mine += ["observation.operator._target_=mine.Cube", "+observation.operator.scale=0.001"]
    tables = []
    for launcher in ("basic", "parallel", "submitit_local"):
        choice = f"hydra/launcher={launcher}", f"hydra.sweep.dir={launcher}"
        succeed(here, "-m", *TINY, *mine, *choice, command=SCRIPT)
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
    succeed(here, *sweep, "hydra.sweep.dir=whole")
    assert summary(here / "sweep") == summary(here / "whole")


def test_a_users_text_stays_text_in_a_spreadsheet(tmp_path):
    texts = ["=1+1", "+1", "-x", "@a", "\t=1", " =1"]
    write_summary(tmp_path / "summary.csv", [Setting({"tag": t, "shift": -1.5}) for t in texts])
    cells = [(row["tag"], row["shift"]) for row in summary(tmp_path)]
    assert cells == [(f"'{text}", "-1.5") for text in texts]


def test_no_two_running_jobs_share_a_simulated_gpu(tmp_path):
    job = (
        "import pathlib, sys, time; from ensf_lr.app.launch.slots import gpu_slot\n"
        "with gpu_slot(pathlib.Path(sys.argv[1]), 2) as gpu:\n"
        "    start = time.time(); time.sleep(float(sys.argv[2])); print(gpu, start, time.time())"
    )
    commands = [[sys.executable, "-c", job, tmp_path, t] for t in ("1.5", "0.2", "1", "0.3", "0.2")]
    processes = [
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands
    ]
    spans = [process.communicate(timeout=100)[0].split() for process in processes]
    assert {gpu for gpu, *_ in spans} == {"cuda:0", "cuda:1"}
    for (gpu, start, end), (other, other_start, other_end) in combinations(spans, 2):
        assert gpu != other or float(end) <= float(other_start) or float(other_end) <= float(start)


def test_jobs_share_the_cores():
    assert [share_of_cores(jobs) for jobs in (1, count_cores(), -1)] == [count_cores(), 1, 1]
