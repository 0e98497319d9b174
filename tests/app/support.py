"""Running the command, and what it leaves behind."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import xarray as xr

from ensf_lr.app.commands.run import execute
from ensf_lr.app.config import check_keys
from experiments.configs import job_of
from tests.app.forked import run_together

COMMAND = [sys.executable, "-m", "ensf_lr"]
# A few seconds' run, most of it the import of torch.
TINY = [
    "experiment=sakov2012",
    "twin.cycles=8",
    "twin.interval=0.05",
    "ensemble.size=11",
    "score.after=null",
    "figure=false",
]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
FORMAT_1 = Path(__file__).parents[1] / "data" / "format_1"
FORMAT_1_RUN = (
    "experiment=sakov2012",
    "filter=etkf",
    "filter.rotate=false",
    "ensemble.size=3",
    "twin.cycles=70",
    "twin.interval=0.01",
    "score.after=null",
    "dtype=float64",
    "device=cpu",
    "figure=false",
)
MY_MODULES = '''
import os
import signal
import time
import warnings
from pathlib import Path

import torch
from torch import nn

import ensf_lr as da

LAST = int(os.environ.get("WORLD_SIZE", "1")) - 1


class Cube(nn.Module):
    def __init__(self, scale=1.0, label=None):
        super().__init__()
        self.scale = scale

    def forward(self, x):
        return self.scale * x**3


class Decay(da.ODE):
    def tendency(self, t, state):
        return -state


class Rounding(da.Lorenz63):
    """Stands for another processor, on which the float64 truth comes out otherwise."""

    def tendency(self, t, state):
        error = float(os.environ.get("ROUNDING", "0")) * (state.dtype == torch.float64)
        return super().tendency(t, state) * (1 + error)


class Halfway(nn.Module):
    def forward(self, ensemble, y, observe, generator=None):
        return (ensemble + y) / 2


class Unpicklable(Exception):
    def __init__(self, first, second):
        super().__init__(first)


class Troubled(da.EnKF):
    """Gets into trouble at its fifth analysis. TROUBLE does so without a change of config."""

    def __init__(self, trouble=None):
        super().__init__()
        self.trouble, self.calls = trouble or os.environ.get("TROUBLE"), 0

    def analyse(self, problem):
        self.calls += 1
        if self.calls == 6 and self.trouble == "notice":
            assert list(Path().rglob("checkpoint.ckpt"))
        if self.calls == 5:
            if self.trouble == "raise":
                raise Unpicklable("my own fault", 2)
            if self.trouble == "diverge":
                return problem.ensemble * torch.inf
            if self.trouble == "warn":
                warnings.warn("from every rank")
                if problem.shard.rank == 1:
                    warnings.warn("from one rank")
            if self.trouble == "die" or self.trouble == f"rank {problem.shard.rank} dies":
                os._exit(7)
            if self.trouble in ("SIGINT", "SIGTERM", "SIGKILL") and problem.shard.rank == LAST:
                os.kill(os.getpid(), getattr(signal, self.trouble))
            if self.trouble == "notice":  # As Slurm signals a job that it may requeue.
                for number in (signal.SIGUSR2, signal.SIGTERM):
                    os.kill(os.getpid(), number)
            if self.trouble == "stall" and list(Path().rglob("metrics.json")):
                open("stalled", "w").close()
                time.sleep(100)
        return super().analyse(problem)
'''


def run(folder, *arguments, command=None, **environment):
    """Run the command in another process: a fresh one if `command` is given."""
    if command is None:
        return run_together(folder, arguments, [environment])[0]
    return subprocess.run(
        [*command, *arguments],
        cwd=folder,
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        timeout=280,
    )


def succeed(folder, *arguments, **options):
    done = run(folder, *arguments, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def two_ranks(folder, *arguments, second=None, command=(*TINY, "device=cpu"), **environment):
    """Start two ranks on the loopback interface, as torchrun would."""
    environment |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port()), "WORLD_SIZE": "2"}
    ranks = [{"RANK": str(k), "LOCAL_RANK": str(k)} for k in range(2)]
    ranks[1] |= second or {}
    arguments = *command, "hydra.run.dir=out", *arguments
    return run_together(folder, arguments, [LOOPBACK | environment | own for own in ranks])


def run_here(folder, *overrides, output="out", names=None):
    """Run a job in this process, which saves importing torch."""
    job = job_of(*overrides)
    check_keys({key: value for key, value in job.config.items() if key != "names"})
    job.cwd, job.folder = str(folder), str(folder / output)
    job.overridden = [override.lstrip("+").split("=")[0] for override in overrides]
    job.config["names"] |= names or {}
    return execute(job)


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def series(folder):
    return xr.load_dataset(folder / "result.nc")


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("[!.]*") if path.is_file()}


def wait_for(path):
    deadline = time.monotonic() + 200
    while not path.exists():
        assert time.monotonic() < deadline, f"{path} did not appear"
        time.sleep(0.05)
