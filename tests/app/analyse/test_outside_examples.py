import re
import runpy
import shlex
from pathlib import Path

from experiments.examples import outside_model
from tests.app.analyse.support import analyse


def test_twenty_points_rebuild_the_pacific_winter(capsys):
    runpy.run_module("experiments.examples.pacific_winter")
    prior, analysis = map(float, re.findall(r"RMSE ([\d.]+)", capsys.readouterr().out))
    assert analysis < 0.6 * prior


def test_the_shell_loop_tracks_the_outside_model(tmp_path):
    script = Path(outside_model.__file__).with_name("cycle_outside.sh").read_text(encoding="utf-8")
    command = re.search(r"ensf-lr analyse (.*) hydra.run.dir", script.replace("\\\n", ""))[1]
    outside_model.main("start", folder=tmp_path / "day0" / "analysis")
    errors = []
    for day in (1, 2, 3):
        members = (tmp_path / f"day{day - 1}" / "analysis").glob("*.nc")
        outside_model.main(*members, folder=tmp_path / f"day{day}" / "forecast")
        options = shlex.split(command.replace("$day", str(day)))
        errors.append(analyse(tmp_path, *options, output=f"day{day}")["withheld"])
    assert errors[-1]["posterior_spread"] < 0.4 * errors[0]["prior_spread"]
    assert errors[-1]["posterior_rmse"] < 0.5 * errors[0]["prior_rmse"]
