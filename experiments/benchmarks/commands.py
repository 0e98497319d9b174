"""Whole commands, start to exit, in turns beside the first release, DAPPER or another of ours."""

import compileall
import json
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

RELEASE = "712925c"
HEADER = (
    "command | beside | again s | beside s | ratio | first s | beside s | ratio | RMSE | beside"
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
_ONE_CYCLE = (
    "import json; from experiments.benchmarks.scaling import cycles; "
    "print(json.dumps(cycles('serial', [{dim}])[0]))"
)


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


def check_out_release(folder: Path) -> Path:
    subprocess.run(["git", "clone", "-q", "--no-checkout", _ROOT, folder], check=True)
    subprocess.run(["git", "-C", folder, "checkout", "-q", RELEASE], check=True)
    for checkout in (folder, _ROOT):  # as an installation would
        compileall.compile_dir(checkout / "ensf_lr", quiet=1)
    return folder


def rows(
    release: Path, dapper: str | None, dart: Path | None, turns: int, quick: bool
) -> Iterator[list[Any]]:
    def released(arguments: str) -> Side:
        return ours(arguments, "the release")._replace(checkout=release)

    def in_dapper(method: str) -> list[Side]:
        script = str(Path(__file__).with_name("dapper_run.py"))
        return [Side("DAPPER", [dapper, script, method])] if dapper else []

    own = "observation.operator._target_=own.Saturation"
    cases = [
        (_SWEEP, [released(_SWEEP)]),
        ("experiment=nl96", [released("experiment=nl96")]),
        (_SERIAL, [released(_SERIAL), *in_dapper("serial")]),
        (_LARGE, [released(_LARGE)]),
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
        if others:
            mine, *theirs = _race([ours(arguments), *others], turns)
            label = f"`{arguments.replace(f'{dart}/', '')}`"
            yield from (_row(label, o.name, mine, t) for o, t in zip(others, theirs, strict=True))


def one_large_cycle(release: Path, dim: int) -> list[dict[str, float]]:
    """Return what `scaling` measures of a serial cycle, here and in the release."""
    outcomes = []
    for checkout in (_ROOT, release):
        side = Side("", [sys.executable, "-c", _ONE_CYCLE.format(dim=dim)], checkout)
        with tempfile.TemporaryDirectory() as home:
            outcomes.append(json.loads(side.run(Path(home))[1].splitlines()[-1]))
    return outcomes


def _race(sides: list[Side], turns: int) -> list[list[tuple[float, str]]]:
    """Return each side's runs. Its first has empty caches, and fills them."""
    with tempfile.TemporaryDirectory() as folder:
        homes = [Path(tempfile.mkdtemp(dir=folder)) for _ in sides]
        runs = [list(map(Side.run, sides, homes)) for _ in range(1 + turns)]
    return [list(column) for column in zip(*runs, strict=True)]


def _row(label: str, beside: str, *sides: list[tuple[float, str]]) -> list[Any]:
    cells = []
    for part in (slice(1, None), slice(1)):
        mine, theirs = (median(seconds for seconds, _ in runs[part]) for runs in sides)
        cells += [f"{mine:.1f}", f"{theirs:.1f}", f"{theirs / mine:.2f}×"]
    return [label, beside, *cells, *(_rmse(runs[-1][1]) for runs in sides)]


def _rmse(output: str) -> str:
    """Return the mean of what a command printed, which for a sweep is one figure a seed."""
    found = [float(number) for number in re.findall(r"\brmse +(\d+\.[\de-]+)", output)]
    return f"{sum(found) / len(found):.3f}" if found else ""
