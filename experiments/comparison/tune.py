"""Improve each filter's setting in tuned.yaml, one key at a time, on seeds 100 and above."""

import argparse
import math
from collections.abc import Sequence

import yaml

from experiments.comparison.problems import LADDERS, PROBLEMS, TUNED, Choice, neighbours
from experiments.comparison.trial import error

_FIRST_SEED = 100
_DIVERGED = 1000.0  # So the fewest diverged seeds win, and then the lowest error.
_WORTH_A_CHANGE = 0.98


def improved(problem: str, option: str, best: Choice, keys: Sequence[str], seeds: range) -> Choice:
    def total(choice: Choice, to_beat: float = math.inf) -> float:
        so_far = 0.0
        for seed in seeds:
            so_far += min(error(problem, seed, option, choice), _DIVERGED)
            if so_far >= to_beat:
                break
        return so_far

    lowest, tried, start = total(best), [best], None
    while best != start:  # Rounds, say, can make a wider taper the better one.
        start = best
        for key in keys:
            for choice in (each for each in neighbours(best, key) if each not in tried):
                tried.append(choice)
                to_beat = lowest - (1 - _WORTH_A_CHANGE) * (lowest % _DIVERGED)
                if (found := total(choice, to_beat)) < to_beat:
                    best, lowest = choice, found
    print(problem, option, f"{lowest / len(seeds):.3f}", best, flush=True)
    return best


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.comparison.tune", description=__doc__)
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--keys", nargs="+", choices=LADDERS, default=list(LADDERS))
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    options = parser.parse_args()
    tuned, seeds = (
        yaml.safe_load(TUNED.read_text()),
        range(_FIRST_SEED, _FIRST_SEED + options.seeds),
    )
    for problem in options.problems:
        for option, choice in tuned[problem].items():
            tuned[problem][option] = improved(problem, option, choice, options.keys, seeds)
            text = yaml.safe_dump(tuned, sort_keys=False, default_flow_style=None, width=200)
            TUNED.write_text(f"# Written by python -m experiments.comparison.tune\n{text}")


if __name__ == "__main__":
    main()
