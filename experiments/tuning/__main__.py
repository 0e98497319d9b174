"""Search each filter's settings with Optuna, on seeds from 100 on, and store the best."""

import argparse
import math
from collections import deque
from pathlib import Path
from typing import Any

import optuna
from optuna.distributions import CategoricalDistribution, FloatDistribution
from optuna.storages.journal import JournalFileBackend, JournalStorage

from experiments.tuning.study import STUDIES, Setting, Study

_FIRST_SEED = 100
_DIVERGED = 1000.0  # So the fewest diverged seeds win, and then the lowest error.
_FAR_BEHIND = 1.3


def search(study: Study, option: str, storage: JournalStorage) -> Setting:
    """Take the trials that are still to do, beginning with the stored setting."""
    space = {
        key: CategoricalDistribution(v) if isinstance(v, list) else FloatDistribution(**v)
        for key, v in study.space_of(option).items()
    }
    name = f"{study.name}/{option}"
    record = optuna.create_study(storage=storage, study_name=name, load_if_exists=True)
    done = [trial for trial in record.trials if trial.value is not None]
    record.sampler = optuna.samplers.TPESampler(seed=len(done), n_startup_trials=0)
    for number in range(len(done), study.trials):
        if not number:
            start = {"inflation.observation_error": 1.0} | study.stored(option)
            record.enqueue_trial({key: start[key] for key in space if key in start})
        elif number <= 2 * study.trials // 3:
            _enqueue_step(record, space)
        trial = record.ask(space)
        setting = {key: _rounded(value) for key, value in trial.params.items()}
        best = record.best_trial.user_attrs["runs"] if number else []
        runs, behind = _race(study, option, setting, best)
        trial.set_user_attr("runs", runs)
        # A trial that was given up counts as this much worse than the best. The logarithm keeps
        # the sampler's numbers moderate.
        total = behind * sum(score for score, _ in (best if len(runs) < study.seeds else runs))
        record.tell(trial, math.log(total / study.seeds))
        print(name, setting, f"{total / study.seeds:.4g} on {len(runs)} seeds", flush=True)
    return {key: _rounded(value) for key, value in record.best_params.items()}


def _enqueue_step(record: optuna.Study, space: dict) -> None:
    """Try next the best setting with one key moved, in a way that has not been tried.

    A few such steps from a good start gain more than the sampler's first draws would.
    """
    best, tried = record.best_params, [trial.params for trial in record.trials]
    moves = deque((key, sign) for sign in (1, -1) for key in space)
    last = record.trials[-1]
    if move := last.user_attrs.get("move"):  # Go on while a move helps, and then take the next.
        moves.rotate(-moves.index(tuple(move)) - (last.number != record.best_trial.number))
    for key, sign in moves:
        if (moved := best | {key: _beside(best[key], space[key], sign)}) not in tried:
            record.enqueue_trial(moved, {"move": (key, sign)})
            return


def _beside(value: Any, span: Any, sign: int) -> Any:
    if isinstance(span, CategoricalDistribution):
        return span.choices[(span.choices.index(value) + sign) % len(span.choices)]
    if span.log:
        value *= (span.high / span.low) ** (sign / 6)
    else:
        value += sign * 2 * span.step
    return _rounded(min(max(value, span.low), span.high))


def _race(study: Study, option: str, setting: Setting, best: list) -> tuple[list, float]:
    """Run seed after seed. Stop when far behind the `best` runs, and return by what factor."""
    runs = []
    for k in range(study.seeds):
        score, errors = study.run(option, setting, _FIRST_SEED + k, best[k][1] if best else ())
        runs.append((min(score, _DIVERGED), errors))
        ours, theirs = (sum(score for score, _ in each[: k + 1]) for each in (runs, best))
        # Among many seeds one may go badly by chance.
        decided = k + 1 >= study.seeds // 4 and ours > _FAR_BEHIND * theirs
        if best and k + 1 < study.seeds and (decided or ours > sum(score for score, _ in best)):
            return runs, ours / theirs
    return runs, 1.0


def _rounded(value: object) -> object:
    return float(f"{value:.3g}") if isinstance(value, float) else value


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.tuning", description=__doc__)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--filters", nargs="+", help="default: all of the study")
    parser.add_argument("--trials", type=int, help="for each filter; default: the study's")
    parser.add_argument("--set", nargs="+", default=[], help="further overrides")
    parser.add_argument("--journal", type=Path, default=Path("outputs/tuning.log"))
    options = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    options.journal.parent.mkdir(parents=True, exist_ok=True)
    storage = JournalStorage(JournalFileBackend(str(options.journal)))
    for study in map(STUDIES.get, options.studies):
        study.trials = options.trials or study.trials
        study.overrides = " ".join([study.overrides, *options.set])
        for option in options.filters or study.filters:
            study.store(option, search(study, option, storage))


if __name__ == "__main__":
    main()
