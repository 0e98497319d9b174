"""Compare adaptive inflation, in its one setting, with the best of several fixed factors."""

import math
import sys
import warnings
from typing import NamedTuple

import numpy as np

import ensf_lr as da
from experiments.configs import setup_of
from experiments.sweeps import output_folder, parser_for, publish


class Case(NamedTuple):
    overrides: str
    factors: tuple[float, ...]
    seeds: int


SAKOV = "experiment=sakov2008"
SERIAL = f"{SAKOV} filter=serial_ensf_lr ensemble.size=20 localization.half_width=14"
WRONG_FORCING = "dynamics.forcing=7 +twin.dynamics.forcing=8"
CASES = (
    Case(f"{SAKOV} filter=letkf", (1.02, 1.03, 1.04, 1.05), 10),
    Case(SERIAL, (1.0, 1.01, 1.02), 10),
    Case("experiment=bocquet2019 twin.cycles=2000 score.after=500", (1.045, 1.06, 1.08, 1.1), 4),
    Case(f"{SERIAL} {WRONG_FORCING}", (1.01, 1.1, 1.15, 1.25), 5),
    Case("experiment=sqg_sparse", (1.02, 1.04, 1.06, 1.08, 1.1), 3),
)


def errors(case: Case, seed: int, settings: list[dict]) -> list[float]:
    """Return the RMSE under each setting of `Inflated`; infinite if the run diverged."""
    plain = "inflation.factor=1", "inflation.relaxation=0", "inflation.adaptive=false"
    config, setup = setup_of(*case.overrides.split(), *plain, f"seed={seed}")
    measured = list(setup.measurements.starting_at(0))
    times, y, truth = (np.stack([getattr(m, k) for m in measured]) for k in ("time", "y", "truth"))

    def error(setting: dict) -> float:
        parts = setup.model, setup.observe, da.Inflated(setup.filter, **setting), setup.ensemble
        result = da.assimilate(*parts, times, y, truth=truth, start_time=0.0, seed=seed)
        return result.scores(**config["score"])["rmse"] or math.inf

    return [error(setting) for setting in settings]


def main() -> None:
    parser = parser_for("inflation", __doc__)
    parser.add_argument("--cases", type=int, nargs="+", help="the numbers of the rows to run")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = []
    for number in options.cases or range(len(CASES) - options.quick):
        case = CASES[number]
        if options.quick:
            case = Case(f"{case.overrides} twin.cycles=30 score.after=null", case.factors[:2], 1)
        settings = [{"adaptive": True}, *({"factor": factor} for factor in case.factors)]
        adaptive, *fixed = np.mean([errors(case, seed, settings) for seed in range(case.seeds)], 0)
        listed = ", ".join(f"{f:g}: {e:.3f}" for f, e in zip(case.factors, fixed, strict=True))
        figures = f"{adaptive:.3f}", f"{adaptive / min(fixed) - 1:+.0%}"
        rows.append([f"`{case.overrides}`", case.seeds, listed, *figures])
        print(*rows[-1], file=sys.stderr, flush=True)
    header = "run", "seeds", "RMSE by fixed factor", "adaptive", "against the best"
    (folder := output_folder(options, "inflation")).mkdir(parents=True, exist_ok=True)
    publish(folder / "table.md", header, rows)


if __name__ == "__main__":
    main()
