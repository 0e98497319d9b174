"""Measure speed and memory, and print Markdown tables. Use an idle machine."""

import argparse
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import torch

from experiments.benchmarks import commands, kernels, ranks, scaling
from experiments.benchmarks.measure import DEVICE, in_new_process

GROUPS = ("commands", "kernels", "ranks", "scaling")


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS)
    parser.add_argument("--dapper-python", help="a Python that has DAPPER, for its rows")
    parser.add_argument("--dart", type=Path, help="a folder with obs_seq.final and filter_input.nc")
    parser.add_argument("--against", metavar="COMMIT", help="run each command there too")
    parser.add_argument("--turns", type=int, default=3, help="runs of a command after its first")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    options = parser.parse_args()
    print(f"torch {torch.__version__} on {DEVICE}, {torch.get_num_threads()} threads")
    if "commands" in options.only:
        _whole_commands(options)
    if {"kernels", "ranks"} & set(options.only):
        times = "first call, s | best, s | its best, s | speed-up | median speed-up"
        _table(f"work | compared with | {times} | peak MiB | note", _race_rows(options))
    if "scaling" in options.only:
        header = "one cycle of | d | cold s | warm s | × time | peak MiB | × memory | × ensemble"
        _table(header, _scaling_rows(options.quick))


def _whole_commands(options: argparse.Namespace) -> None:
    # Not resolved, since a link is what makes a Python that of its environment.
    dapper = options.dapper_python and str(Path(options.dapper_python).absolute())
    with tempfile.TemporaryDirectory() as folder:
        other = options.against and commands.check_out(options.against, Path(folder))
        rivals = other, dapper, options.dart and options.dart.absolute()
        _table(commands.HEADER, commands.rows(*rivals, options.turns, options.quick))


def _table(header: str, rows: Iterable[list[Any]]) -> None:
    print(f"\n| {header} |\n{'| --- ' * (header.count('|') + 1)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def _race_rows(options: argparse.Namespace) -> Iterator[list[Any]]:
    members = 200 if options.quick else 10_000
    if "kernels" in options.only:
        for custom, work in enumerate(("EnSF-LR analysis", "the same, a user's operator")):
            outcome = in_new_process(kernels.analysis, members, bool(custom))
            yield _race_row(work, "eager float64 loop", outcome)
        outcome = in_new_process(kernels.forecast, members)
        yield _race_row("Lorenz-96 forecast", "torchdiffeq `rk4`", outcome)
    if "ranks" in options.only:
        outcome = in_new_process(ranks.two_ranks, members)
        sizes = [
            f"{count:,} with {int(size):,} members" for size, count in outcome["bytes"].items()
        ]
        note = (
            f"median {outcome['ceiling']:.3g}× with no exchange at all; "
            f"bytes a rank sends per cycle: {', '.join(sizes)}"
        )
        yield _race_row("EnSF-LR analysis, 2 ranks", "1 rank", outcome, note)


def _race_row(work: str, beside: str, outcome: Any, note: str = "") -> list[Any]:
    times = [f"{outcome[key]:.3g}" for key in ("cold", "warm", "beside")]
    ratios = [f"{ratio:.3g}×" for ratio in (outcome["beside"] / outcome["warm"], outcome["median"])]
    return [work, beside, *times, *ratios, outcome["peak"] >> 20, note]


def _scaling_rows(quick: bool) -> Iterator[list[Any]]:
    sizes = (10**3, 10**4) if quick else (10**4, 10**5, 10**6)
    cases = (
        ("serial", "`SerialEnSFLR`", sizes),
        ("letkf", "`LETKF`", sizes),
        ("ensf", "`EnSF`", sizes[-1:]),
    )
    for name, work, dims in cases:
        smaller = None
        for dim, outcome in zip(dims, scaling.cycles(name, dims), strict=True):
            time, memory = (
                f"{outcome[k] / smaller[k]:.1f}" if smaller else "" for k in ("warm", "peak")
            )
            times = f"{outcome['cold']:.3g}", f"{outcome['warm']:.3g}"
            share = f"{outcome['peak'] / outcome['ensemble']:.1f}"
            yield [work, f"{dim:,}", *times, time, outcome["peak"] >> 20, memory, share]
            smaller = outcome


if __name__ == "__main__":
    main()
