"""Run every filter with its tuned setting on seeds 0 to 19, and print the table."""

import argparse
from pathlib import Path

import numpy as np
import yaml
from joblib import Parallel, delayed

from ensf_lr.plotting.style import filter_name
from experiments.comparison.problems import FILTERS, PROBLEMS, TUNED, Choice
from experiments.comparison.trial import error
from experiments.sweeps import publish


def errors(problem: str, seed: int, choices: dict[str, Choice]) -> list[float]:
    return [error(problem, seed, option, choice) for option, choice in choices.items()]


def cell(by_seed: np.ndarray, choice: Choice) -> str:
    finished = by_seed[np.isfinite(by_seed)]
    if not len(finished):
        return "all diverged"
    marks = "ʳ" * (choice["smoother.rounds"] > 1) + "ᵃ" * choice["inflation.adaptive"]
    diverged = len(by_seed) - len(finished)
    return f"{finished.mean():.3f}{marks}" + (f"; {diverged} diverged" if diverged else "")


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.comparison", description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--jobs", type=int, default=-1, help="default: one for each core")
    options = parser.parse_args()
    tuned, rows = yaml.safe_load(TUNED.read_text()), []
    for problem in options.problems:
        choices = tuned[problem]
        work = (delayed(errors)(problem, seed, choices) for seed in range(options.seeds))
        table = np.array(Parallel(options.jobs)(work))
        cells = dict(zip(choices, map(cell, table.T, choices.values()), strict=True))
        members = PROBLEMS[problem][1].removeprefix("ensemble.size=")
        rows.append([f"`{problem}`", members, *(cells.get(name, "as ETKF") for name in FILTERS)])
        print(*rows[-1], sep=" | ", flush=True)
    Path("outputs").mkdir(exist_ok=True)
    names = ("serial, bare" if name == "serial_bare" else filter_name(name) for name in FILTERS)
    publish(Path("outputs", "comparison.md"), ("problem", "members", *names), rows)


if __name__ == "__main__":
    main()
