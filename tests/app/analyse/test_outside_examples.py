import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import xarray as xr

from experiments.examples import outside_model
from tests.app.analyse.support import analyse


def test_twenty_points_rebuild_the_pacific_winter(capsys):
    runpy.run_module("experiments.examples.pacific_winter")
    prior, analysis = map(float, re.findall(r"RMSE ([\d.]+)", capsys.readouterr().out))
    assert analysis < 0.6 * prior


def test_the_shell_loop_hands_its_files_back_and_forth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(outside_model, "MEMBERS", 6)
    script = Path(outside_model.__file__).with_name("cycle_outside.sh").read_text(encoding="utf-8")
    command = re.search(r"ensf-lr analyse (.*) hydra.run.dir", script.replace("\\\n", ""))[1]
    outside_model.main("start", folder=tmp_path / "day0" / "analysis")
    for day in (1, 2):
        members = (tmp_path / f"day{day - 1}" / "analysis").glob("*.nc")
        outside_model.main(*members, folder=tmp_path / f"day{day}" / "forecast")
        options = shlex.split(command.replace("$day", str(day)))
        errors = analyse(tmp_path, *options, output=f"day{day}")["assimilated"]
        assert errors["count"] == 6 and errors["posterior_rmse"] < errors["prior_rmse"]
    forecast, analysis, following = (
        xr.load_dataarray(f"{folder}/member_5.nc").to_numpy()
        for folder in ("day1/forecast", "day1/analysis", "day2/forecast")
    )
    assert not np.allclose(analysis, forecast)
    np.testing.assert_allclose(following, outside_model.advance(analysis))
