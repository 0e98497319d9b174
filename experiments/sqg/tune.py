"""Give each filter the same number of trials on seeds 100 and up, and rewrite conf/tuning/sqg*."""

import argparse
import warnings
from collections import deque
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from ensf_lr.app.config import CONF
from experiments.sqg.trials import PATIENCE, Trials, score

Setting = dict[str, Any]

WIDTH, DEPTH = "localization.half_width.horizontal", "localization.half_width.level"
RELAXATION, SHRINKAGE, WIDEN = "inflation.relaxation", "filter.shrinkage", "filter.widen"
PRIOR, CENTER, ROTATE = "filter.eps_beta", "filter.center", "filter.rotate"
# The levels are 10 km apart, so DEPTH runs from separate levels to ones that share everything.
LADDERS: dict[str, tuple[Any, ...]] = {
    WIDTH: (400, 550, 750, 1000, 1250, 1600, 1900, 2250, 3000, 4000, 6000),
    RELAXATION: (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.35, 0.2, 0.0),
    DEPTH: (5, 12, 20, 1000),
    ROTATE: (False, True),
    SHRINKAGE: (0.0, 2.0, 4.0, 8.0),
    WIDEN: ("all", "correlated"),
    PRIOR: (0.025, 0.1, 0.3, 0.9),
    CENTER: (False, True),
}
_SHARED = {ROTATE: False, DEPTH: 12}
_SERIAL = {**_SHARED, WIDEN: "correlated"}
STARTS: dict[str, dict[str, Setting]] = {
    # The published settings.
    "letkf": {
        "sqg": {WIDTH: 2250, RELAXATION: 0.9, **_SHARED},
        "sqg_sparse": {WIDTH: 750, RELAXATION: 0.5, **_SHARED},
        "sqg_square": {WIDTH: 1250, RELAXATION: 0.5, **_SHARED},
        "sqg_noisy": {WIDTH: 1250, RELAXATION: 0.5, **_SHARED},
    },
    "serial_ensf_lr": {
        "sqg": {WIDTH: 1250, RELAXATION: 0.5, **_SERIAL, SHRINKAGE: 0.0},
        "sqg_sparse": {WIDTH: 1600, RELAXATION: 0.5, **_SERIAL, SHRINKAGE: 4.0},
        "sqg_square": {WIDTH: 1600, RELAXATION: 0.7, **_SERIAL, SHRINKAGE: 0.0},
        "sqg_noisy": {WIDTH: 1600, RELAXATION: 0.6, **_SERIAL, SHRINKAGE: 0.0},
    },
    "ensf_lr": {
        preset: {PRIOR: 0.3, RELAXATION: 0.7, WIDTH: 1000, DEPTH: 12, CENTER: True}
        for preset in ("sqg", "sqg_sparse", "sqg_square", "sqg_noisy")
    },
}
SEEDS = {"sqg": 3, "sqg_sparse": 2, "sqg_square": 3, "sqg_noisy": 2}
_FIRST_SEED = 100
TRIALS = 20


def overrides_of(option: str, setting: Setting) -> list[str]:
    rest = dict(setting)
    widths = f"{{horizontal:{rest.pop(WIDTH)},level:{rest.pop(DEPTH)}}}"
    others = (f"{key}={value}" for key, value in rest.items())
    return [f"filter={option}", f"localization.half_width={widths}", *others]


def search(trials: Trials, preset: str, option: str) -> Iterator[tuple[Setting, float, Setting]]:
    """Yield each trial, its score and the best so far. A move is repeated while it helps."""
    best = STARTS[option][preset]
    rivals = {_FIRST_SEED + number: [] for number in range(SEEDS[preset])}
    start = [trials.run(preset, seed, overrides_of(option, best), []) for seed in rivals]
    moves = _moves(
        best, too_narrow=sum(score(run.spreads) - score(run.errors) for run in start) < 0
    )
    setting: Setting | None = best
    tried, lowest = [], None
    while setting is not None:
        overrides = overrides_of(option, setting)
        errors = {seed: trials.run(preset, seed, overrides, rivals[seed]).errors for seed in rivals}
        found = float(np.mean([score(series) for series in errors.values()]))
        # Among settings that lose the truth, the best is the one that holds it best at first.
        rank = found, sum(np.mean(series[:PATIENCE]) for series in errors.values())
        if lowest is None or rank < lowest:
            best, lowest, rivals = setting, rank, errors
        tried.append(setting)
        yield setting, found, best
        setting = _next_move(best, moves, tried)


def _moves(start: Setting, too_narrow: bool) -> deque[dict[str, int]]:
    """Return steps along the ladders, in the order in which to try them."""
    moves = [{key: -1 if key == RELAXATION and too_narrow else 1} for key in start]
    moves.append({WIDTH: 1, RELAXATION: -1})  # A wider taper needs more inflation.
    return deque(moves + [{key: -step for key, step in move.items()} for move in moves])


def _next_move(best: Setting, moves: deque[dict[str, int]], tried: list[Setting]) -> Setting | None:
    for _ in range(len(moves)):
        rungs = {key: LADDERS[key].index(best[key]) + step for key, step in moves[0].items()}
        if all(0 <= rung < len(LADDERS[key]) for key, rung in rungs.items()):
            moved = best | {key: LADDERS[key][rung] for key, rung in rungs.items()}
            if moved not in tried:
                return moved
        moves.rotate(-1)
    return None


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.sqg.tune", description=__doc__)
    parser.add_argument("--presets", nargs="+", choices=SEEDS, default=list(SEEDS))
    parser.add_argument("--filters", nargs="+", choices=STARTS, default=list(STARTS))
    parser.add_argument("--trials", type=int, default=TRIALS, help="the most for each filter")
    parser.add_argument("--ledger", type=Path, default=Path("outputs/sqg/trials.jsonl"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    trials = Trials(options.ledger)
    for preset in options.presets:
        for option in options.filters:
            steps = search(trials, preset, option)
            for setting, found, best in islice(steps, options.trials):
                print(preset, *overrides_of(option, setting), f"{found:.3f}", flush=True)
                _write(CONF / "tuning" / preset / f"{option}.yaml", best)


def _write(path: Path, setting: Setting) -> None:
    config = OmegaConf.from_dotlist([f"{key}={value}" for key, value in setting.items()])
    path.parent.mkdir(exist_ok=True)
    header = "# @package _global_\n# Written by python -m experiments.sqg.tune\n"
    path.write_text(header + OmegaConf.to_yaml(config))


if __name__ == "__main__":
    main()
