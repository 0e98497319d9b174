"""Whole commands, start to exit, in turns with DAPPER, another of ours or another commit."""

import compileall
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

HEADER = (
    "command | seconds | first run, s | RMSE | compared with | its seconds | its first run, s "
    "| its RMSE | speed-up"
)
_ROOT = Path(__file__).parents[2]
_SWEEP = "-m experiment=nl96_small 'seed=range(20)'"
_SERIAL = (
    "experiment=sakov2008 filter=serial_ensf_lr ensemble.size=20 localization.half_width=14 "
    "inflation.factor=1.02"
)
_LARGE = "experiment=nl96_small dynamics.dim=100000 twin.cycles=20 score.last=5"
_OWN_OPERATOR = """
import torch

class Saturation(torch.nn.Module):
    def forward(self, x):
        return 1.5 * x * torch.rsqrt(2 + x.square())
"""


class Side(NamedTuple):
    """A command, and the checkout that it imports."""

    name: str
    command: list[str]
    checkout: Path = _ROOT

    def run(self, home: Path) -> tuple[float, str]:
        """Return the seconds and the output of a run that keeps every cache in `home`."""
        (home / "own.py").write_text(_OWN_OPERATOR)
        caches = ("HOME", "XDG_CACHE_HOME", "TMPDIR", "TORCHINDUCTOR_CACHE_DIR", "ENSF_LR_CACHE")
        settings = {**dict.fromkeys(caches, str(home)), "PYTHONPATH": str(self.checkout)}
        environment = {**os.environ, **settings, "MPLBACKEND": "Agg"}
        start = time.perf_counter()
        done = subprocess.run(
            self.command, cwd=home, env=environment, capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(f"{shlex.join(self.command)} failed:\n{done.stderr}")
        return time.perf_counter() - start, done.stdout


def ours(arguments: str, name: str = "") -> Side:
    figure = [] if "figure=" in arguments else ["figure=false"]
    return Side(name, [sys.executable, "-m", "ensf_lr", *shlex.split(arguments), *figure])


def check_out(commit: str, folder: Path) -> Path:
    subprocess.run(["git", "clone", "-q", "--no-checkout", _ROOT, folder], check=True)
    subprocess.run(["git", "-C", folder, "checkout", "-q", commit], check=True)
    for checkout in (folder, _ROOT):  # as an installation would
        compileall.compile_dir(checkout / "ensf_lr", quiet=1)
    return folder


def rows(
    other: Path | None, dapper: str | None, dart: Path | None, turns: int, quick: bool
) -> Iterator[list[Any]]:
    """Yield the rows under `HEADER`. `other` is a checkout in which to run each command too."""

    def in_dapper(method: str) -> list[Side]:
        script = str(Path(__file__).with_name("dapper_run.py"))
        return [Side("DAPPER", [dapper, script, method])] if dapper else []

    own = "observation.operator._target_=own.Saturation"
    cases = [
        (_SWEEP, []),
        ("experiment=nl96", []),
        (_SERIAL, in_dapper("serial")),
        (_LARGE, []),
        ("experiment=sakov2008 filter=letkf", in_dapper("letkf")),
        ("experiment=sakov2008 filter=enkf", in_dapper("enkf")),
        (f"{_SWEEP} {own}", [ours(_SWEEP, "built-in arctan")]),
        (f"experiment=nl96 {own}", [ours("experiment=nl96", "built-in arctan")]),
        (f"{_SWEEP} figure=true", [ours(_SWEEP, "no figures")]),
    ]
    if dart is not None:
        files = f"data.observations='{dart}/obs_seq.final' data.ensemble='{dart}/filter_input.nc'"
        imports = [sys.executable, "-c", "import torch, xarray, netCDF4, hydra"]
        cases.append((f"experiment=dart_l96 {files}", [Side("imports alone", imports)]))
    for arguments, others in cases[:1] if quick else cases:
        if other is not None:
            others = [*others, ours(arguments, "the other commit")._replace(checkout=other)]
        mine, *theirs = map(_figures, _race([ours(arguments), *others], turns))
        start = [f"`{arguments.replace(f'{dart}/', '')}`", *mine]
        for side, figures in zip(others, theirs, strict=True):
            yield [*start, side.name, *figures, f"{float(figures[0]) / float(mine[0]):.2f}×"]
        if not others:
            yield [*start, *[""] * 5]


def _race(sides: list[Side], turns: int) -> list[list[tuple[float, str]]]:
    """Return each side's runs. Its first has empty caches, and fills them."""
    with tempfile.TemporaryDirectory() as folder:
        homes = [Path(tempfile.mkdtemp(dir=folder)) for _ in sides]
        runs = [list(map(Side.run, sides, homes)) for _ in range(1 + turns)]
    return [list(column) for column in zip(*runs, strict=True)]


def _figures(runs: list[tuple[float, str]]) -> list[str]:
    warm = median(seconds for seconds, _ in runs[1:])
    return [f"{warm:.2f}", f"{runs[0][0]:.2f}", _rmse(runs[-1][1])]


def _rmse(output: str) -> str:
    """Return the mean of what a command printed, which for a sweep is one figure a seed."""
    found = [float(number) for number in re.findall(r"\brmse +(\d+\.[\de-]+)", output)]
    return f"{sum(found) / len(found):.3f}" if found else ""
