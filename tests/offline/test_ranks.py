"""`analyse` on three gloo ranks with uneven shares, and in a process that is stopped."""

import multiprocessing
import os
import signal
import sys
import warnings
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist
import xarray as xr

import ensf_lr as da
from ensf_lr.formats.ensembles.analyses import Analyses
from tests.app.analyse.support import buoys, sea, write_members

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks")
USUAL = {"std": 0.3, "half_width": 900, "figure": False, "compile": False, "device": "cpu"}
PREDICTED = {f"hofx_{k + 1}": [17 + k / 4, *[np.nan] * 6] for k in range(8)}
CASES = {
    "serial": {"factor": 1.1, "figure": True},
    "letkf": {"filter": "letkf", "observations": buoys(**PREDICTED)},
    "static": {"static": sea(12), "prior": sea()},
    "by members": {"filter": "enkf", "std": 1e-6, "half_width": None},
    "no rows": {"observations": buoys()[:0]},
}


def analyse(folder, output, **options):
    inputs = {"prior": folder / "members", "observations": buoys(), "output": folder / output}
    return da.analyse(**inputs | USUAL | options)


def forked(function, *calls):
    """Return the exit code of each call. A fork need not import torch again."""

    def run(*arguments):
        torch.set_num_threads(1)  # OpenMP's threads do not survive a fork.
        function(*arguments)

    processes = [multiprocessing.get_context("fork").Process(target=run, args=c) for c in calls]
    for process in processes:
        process.start()
    for process in processes:
        process.join(120)
        process.kill()
    return [process.exitcode for process in processes]


def on_a_rank(folder, rank):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    warnings.simplefilter("ignore")
    dist.init_process_group("gloo", f"file://{folder / 'store'}", rank=rank, world_size=3)
    for name, options in CASES.items():
        with mock.patch.object(dist, "all_gather_object", wraps=dist.all_gather_object) as calls:
            done = analyse(folder, name, distributed=True, **options)
        assert calls.call_count <= 10 and done.metrics["outputs"]
    with pytest.raises(da.InputError, match="member_12.nc: the variable temp is missing"):
        analyse(folder, "refused", prior=folder / "odd" / "members", distributed=True)


@pytest.mark.filterwarnings("ignore")
def test_ranks_match_one_process_and_fail_together(tmp_path):
    prior = sea()
    prior.sst[0, 0, 7] = np.nan  # Only the last rank sees this gap.
    write_members(tmp_path, prior)
    write_members(tmp_path / "odd", prior)
    prior.isel(member=7).drop_vars("temp").to_netcdf(tmp_path / "odd/members/member_12.nc")
    assert forked(on_a_rank, *((tmp_path, rank) for rank in range(3))) == [0, 0, 0]
    assert (tmp_path / "serial" / "maps.png").exists()
    assert not list((tmp_path / "refused").glob("[!.]*"))
    for name, options in CASES.items():
        alone = analyse(tmp_path, f"{name} alone", **options | {"figure": False})
        for path in (path for path in alone.metrics["outputs"] if path.endswith(".nc")):
            found, expected = (
                xr.load_dataset(tmp_path / f / path) for f in (name, f"{name} alone")
            )
            xr.testing.assert_allclose(
                found, expected, atol=1e-4 if name == "by members" else 1e-12, rtol=0
            )


def killed_while_writing(folder):
    store, count = Analyses._store, iter(range(99))

    def until_killed(*arguments):
        return store(*arguments) if next(count) < 5 else os.kill(os.getpid(), signal.SIGKILL)

    with mock.patch.object(Analyses, "_store", until_killed):
        analyse(folder, "out")


def out_of_space(folder):
    import resource

    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
    with pytest.raises(OSError, match="too large"):
        analyse(folder, "out")


@pytest.mark.parametrize(("stop", "code"), [(killed_while_writing, -9), (out_of_space, 0)])
def test_a_stop_leaves_no_partial_output_and_the_next_call_tidies_up(tmp_path, stop, code):
    write_members(tmp_path, sea())
    assert forked(stop, [tmp_path]) == [code]
    assert not list((tmp_path / "out").glob("[!.]*"))
    analyse(tmp_path, "out")
    names = {path.name for path in (tmp_path / "out").iterdir()}
    assert names == {".lock", "analysis", "observations.csv", "metrics.json"}
