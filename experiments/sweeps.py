"""Running `ensf-lr` sweeps from a script, and quoting their results."""

import argparse
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from ensf_lr.store.runs import Variant, find_variants


def parser_for(module: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"python -m experiments.{module}", description=description)
    parser.add_argument("--output", type=Path, help="finished runs found here are not repeated")
    parser.add_argument("--quick", action="store_true", help="few seeds and small sizes")
    return parser


def output_folder(options: argparse.Namespace, name: str) -> Path:
    return options.output or Path("outputs", f"{name}-quick" if options.quick else name)


def sweep(folder: Path, seeds: range, *overrides: str) -> list[Variant]:
    """Run the seeds on every core or GPU, and return all the variants in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    command = [
        sys.executable,
        "-m",
        "ensf_lr",
        "-m",
        *overrides,
        f"seed=range({seeds.start},{seeds.stop})",
    ]
    command += ["figure=false", "hydra/launcher=parallel", f"hydra.sweep.dir='{folder}'"]
    print("ensf-lr", *command[3:], file=sys.stderr, flush=True)
    with (log := folder / "sweep.log").open("a") as file:
        if subprocess.run(command, stdout=file, stderr=file).returncode:
            sys.exit(f"the sweep failed; see {log}")
    return find_variants(folder)


def quoted(variant: Variant, score: str = "rmse", interval: bool = True) -> str:
    """Return the mean over seeds, with its 95% interval and any seeds that diverged."""
    diverged = len(variant.with_status("diverged"))
    if (found := variant.interval(score)) is None:
        return "all diverged"
    text = "{:.3f} [{:.3f}, {:.3f}]".format(*found) if interval else f"{found[0]:.3f}"
    return f"{text}; {diverged} diverged" if diverged else text


def publish(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table and write it to `path`."""
    lines = [header, ["---"] * len(header), *rows]
    text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    path.write_text(text, encoding="utf-8")
    print(f"\n{text}\nwritten to {path}")
