import json
import socket
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

from ensf_lr.errors import InputError
from tests.app.analyse.support import USUAL, analyse, buoys, sea, write_members
from tests.app.support import contents, run

MEMBERS = "data.ensemble=members/*.nc"


def stored(path):
    return xr.load_dataset(path, decode_cf=False)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_the_output_has_the_form_of_the_input(files, form):
    packing = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 15.0, "_FillValue": -32768}
    encoding = {"sst": packing, "temp": {"dtype": "f4", "missing_value": -99.0, "_FillValue": None}}
    sea().to_netcdf(files / "prior.nc", format=form, encoding=encoding)
    before = contents(files)
    analyse(files, "localization.half_width=600")
    assert all(path.read_bytes() == content for path, content in before.items())
    prior, analysis = stored(files / "prior.nc"), stored(files / "out" / "analysis.nc")
    fields = {name: analysis[name].copy(data=prior[name].data) for name in ("sst", "temp")}
    xr.testing.assert_identical(analysis.assign(fields), prior)
    for name in fields:
        changed = analysis[name] != prior[name]
        assert analysis[name].dtype == prior[name].dtype
        assert changed.sel(lat=10, lon=200).all() and not changed.sel(lon=[160, 170]).any()
    with netCDF4.Dataset(files / "out" / "analysis.nc") as file:
        assert file.data_model == form


def test_what_the_packing_cannot_hold_is_clipped_with_a_warning(files):
    packing = {"dtype": "i2", "scale_factor": 0.0002, "add_offset": 16.0, "_FillValue": 32767}
    sea().to_netcdf(files / "prior.nc", encoding={"sst": packing})
    buoys(sst=40.0).to_csv(files / "obs.csv", index=False)
    with pytest.warns(UserWarning, match="values of sst were clipped"):
        assert analyse(files)["clipped"]["sst"] > 0
    sst = xr.load_dataset(files / "out" / "analysis.nc").sst
    assert sst.max() == pytest.approx(16 + 32766 * 0.0002) and sst.min() > 16
    assert sst.isnull().equals(sea().sst.isnull())


@pytest.mark.parametrize("name", ["member_{}.nc", "run{}/restart.nc"])
def test_one_file_a_member_gives_the_same_analysis(files, name):
    write_members(files, sea(6), name)
    sea(6).to_netcdf(files / "prior.nc")
    analyse(files, "filter=enkf", output="whole")
    metrics = analyse(files, "filter=enkf", "data.ensemble=members/**/*.nc")
    assert list(metrics["variables"]) == ["sst", "temp"]
    whole = stored(files / "whole" / "analysis.nc")
    for k in range(6):
        member = stored(files / "out" / "analysis" / name.format(k + 5))
        xr.testing.assert_identical(member, whole.isel(member=k))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.assign_coords(lon=m.lon + 1), "sst is on a different grid: its lon"),
        (lambda m: m.isel(lat=[0, 1]), "sst is on a different grid: its shape"),
        (lambda m: m.where(m.lat > 20), "sst has no value in member 2"),
        (lambda m: m.drop_vars("temp"), "the variable temp is missing"),
        (lambda m: m.expand_dims(member=2), "has 2 members"),
    ],
)
def test_a_member_that_does_not_fit_is_named(files, change, message):
    write_members(files, sea(2))
    change(sea().isel(member=0)).to_netcdf(files / "members" / "member_9.nc")
    with pytest.raises(InputError, match=f"member_9.nc: {message}"):
        analyse(files, MEMBERS)


def test_a_folder_is_replaced_only_on_request_and_then_wholly(files):
    write_members(files, sea(3)[["sst"]])
    analyse(files, MEMBERS)
    analyse(files, MEMBERS)
    before = contents(files / "out")
    with pytest.raises(InputError, match="holds another analysis.*observation.std"):
        analyse(files, MEMBERS, "observation.std=1")
    sea()[["sst"]].isel(member=7).to_netcdf(files / "members" / "member_5.nc")
    with pytest.raises(InputError, match="content of data.ensemble"):
        analyse(files, MEMBERS)
    with pytest.raises(InputError, match="would replace the input"):
        analyse(files, "data.ensemble=out/analysis", "overwrite=true")
    with pytest.raises(InputError, match="would replace the input"):
        analyse(files, "data.observations=out/observations.csv", "overwrite=true")
    assert contents(files / "out") == before
    analyse(files, MEMBERS, "ensemble.size=2", "overwrite=true")
    assert len(list((files / "out" / "analysis").iterdir())) == 2
    analyse(files, "overwrite=true")
    names = {path.name for path in (files / "out").iterdir()} - {".lock"}
    assert names == {"analysis.nc", "observations.csv", "metrics.json"}


def test_a_users_own_files_are_not_overwritten(files):
    (files / "out" / "analysis").mkdir(parents=True)
    for name in ("analysis.nc", "analysis/notes.txt"):
        (files / "out" / name).write_text("mine")
    with pytest.raises(InputError, match="analysis.nc already exists"):
        analyse(files)
    write_members(files, sea(3))
    with pytest.raises(InputError, match="notes.txt is no output"):
        analyse(files, MEMBERS, "overwrite=true")


def test_a_failure_while_writing_loses_nothing(files, monkeypatch):
    analyse(files)
    before, replace = contents(files / "out"), Path.replace

    def failing(name):
        def move(path, target):
            if target == files / "out" / name:
                raise OSError("disk full")
            return replace(path, target)

        monkeypatch.setattr(Path, "replace", move)
        with pytest.raises(OSError, match="disk full"):
            analyse(files, "observation.std=1", "overwrite=true")
        monkeypatch.undo()

    failing(".analysis.unfinished/observations.csv")
    assert contents(files / "out") == before
    failing("observations.csv")
    assert not (files / "out" / "metrics.json").exists()
    with pytest.raises(InputError, match="observation.std: 1 there"):
        analyse(files)  # It first finishes the move.


def test_two_ranks_match_one_process(files):
    write_members(files, sea(5))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={port}"]
    options = MEMBERS, "localization.half_width=2000", "device=cpu", "figure=false", "compile=false"
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    arguments = "-m", "ensf_lr", "analyse", *USUAL[1:], *options
    done = run(files, *arguments, command=command, GLOO_SOCKET_IFNAME=loopback)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("2 of 7 observations") == done.stderr.count("writing") == 1
    (folder,) = (files / "outputs").glob("*/*")
    alone = analyse(files, *options)
    sharded = json.loads((folder / "metrics.json").read_text())
    assert (sharded["outputs"], sharded["digests"]) == (alone["outputs"], alone["digests"])
    assert sharded["withheld"] == pytest.approx(alone["withheld"])
    for path in (files / "out" / "analysis").iterdir():
        np.testing.assert_allclose(stored(folder / "analysis" / path.name).sst, stored(path).sst)
