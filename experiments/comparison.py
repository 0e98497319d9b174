"""Run every filter with its tuned setting on seeds 0 to 19, and print the table."""

import argparse
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from ensf_lr.plotting.style import filter_name
from experiments.sweeps import publish
from experiments.tuning.study import STUDIES, Setting, Study

PROBLEMS = [name for name, study in STUDIES.items() if not study.preset]
FILTERS = STUDIES["nl96"].filters


def errors(study: Study, seed: int) -> list[float]:
    return [study.run(option, study.stored(option), seed)[0] for option in study.filters]


def cell(by_seed: np.ndarray, setting: Setting) -> str:
    finished = by_seed[np.isfinite(by_seed)]
    if not len(finished):
        return "all diverged"
    marks = "ʳ" * (setting["smoother.rounds"] > 1)
    marks += "ᵉ" * (setting.get("inflation.observation_error", 1) >= 2)
    diverged = len(by_seed) - len(finished)
    return f"{finished.mean():.3f}{marks}" + (f"; {diverged} diverged" if diverged else "")


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.comparison", description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--jobs", type=int, default=-1, help="default: one for each core")
    options, rows = parser.parse_args(), []
    for study in map(STUDIES.get, options.problems):
        work = (delayed(errors)(study, seed) for seed in range(options.seeds))
        by_filter = zip(study.filters, np.array(Parallel(options.jobs)(work)).T, strict=True)
        cells = {option: cell(found, study.stored(option)) for option, found in by_filter}
        members = study.overrides.split()[1].removeprefix("ensemble.size=")
        rows.append([f"`{study.name}`", members, *(cells.get(name, "as ETKF") for name in FILTERS)])
        print(*rows[-1], sep=" | ", flush=True)
    Path("outputs").mkdir(exist_ok=True)
    names = ("serial, bare" if name == "serial_bare" else filter_name(name) for name in FILTERS)
    publish(Path("outputs", "comparison.md"), ("problem", "members", *names), rows)


if __name__ == "__main__":
    main()
