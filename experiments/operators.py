"""Compare the filters on `nl96_small` where each observation reads three components.

Every filter gets the same search, on seeds from 100 on, and is then scored on seeds 0 to 39. The
seeds run side by side, as separate rings of one state, which is about ten times faster.
"""

import math
import warnings
from functools import cache
from typing import Any

import numpy as np
import optuna
import torch
import yaml
from torch import Tensor, nn

import ensf_lr as da
from ensf_lr.app.assembly.modules import build_filter
from ensf_lr.app.config import CONF
from ensf_lr.observations.operators import Interpolated
from experiments.configs import job_of, setup_of
from experiments.sweeps import output_folder, parser_for, publish
from experiments.tuning.__main__ import search
from experiments.tuning.study import Setting, Study

OPERATORS = "arctan_of_mean", "radiance", "network"
FILTERS = {"serial_ensf_lr": "serial EnSF-LR", "enkf": "EnKF", "ensf_lr": "EnSF-LR"}
SPACE = {
    "inflation.observation_error": {"low": 1, "high": 100, "log": True},
    "localization.half_width": {"low": 2, "high": 40, "log": True},
    "inflation.factor": {"low": 1, "high": 1.2, "step": 0.01},
}
_TRIALS, _TUNING_SEEDS, _TOGETHER = 9, 10, 20
_LOST, _DIVERGED = 0.5, 1000.0  # RMSEs


def errors(operator: str, option: str, setting: Setting, seeds: range) -> np.ndarray:
    """Return the RMSE of each seed."""
    setup, ensemble, y, truth = _side_by_side(operator, seeds)
    rings, dim, times = len(seeds), setup.model.dim, setup.measurements.times
    lorenz, interval = setup.model, 0.2
    places = [(k, 1000 * ring) for ring in range(rings) for k in range(dim)]
    model = da.from_torch(
        step=lambda x: lorenz(x.view(-1, dim), 0, interval).view_as(x),
        dt=interval,
        coordinates=da.Coordinates(places, period=[dim, None]),
    )
    one = setup.observe
    observe = da.ObservationModel(
        Interpolated(one.operator.weights.repeat(rings, 1, 1), one.operator.operator),
        torch.cat([one.indices + dim * ring for ring in range(rings)]),
        one.std,
    )
    values = (f"{key}={value}" for key, value in setting.items())
    job = job_of("experiment=nl96_small", f"filter={option}", *values)
    method = build_filter(job, model, ensemble)
    result = da.assimilate(model, observe, method, ensemble, times, y, start_time=0, compile=True)
    if result.status != "ok":
        if rings == 1:
            return np.array([math.inf])
        alone = (errors(operator, option, setting, range(seed, seed + 1)) for seed in seeds)
        return np.concatenate(list(alone))
    squares = (result.analysis_mean - truth).view(len(times), rings, dim).square()
    return squares.mean(2).sqrt()[-job.config["score"]["last"] :].mean(0).numpy()


def _side_by_side(operator: str, seeds: range) -> tuple[Any, ...]:
    setups, *each = zip(*(_simulated(operator, seed) for seed in seeds), strict=True)
    return setups[0], *(torch.cat(parts, 1).float() for parts in each)


@cache
def _simulated(operator: str, seed: int) -> tuple[Any, ...]:
    problem = "experiment=nl96_small", f"observation={operator}", "device=cpu"
    setup: Any = setup_of(*problem, f"seed={seed}")[1]
    return setup, setup.ensemble, *setup.measurements.twin.simulate()


class _Study(Study):
    """The search of `experiments.tuning`, from the preset's setting. One run is many seeds."""

    def space_of(self, option: str) -> Setting:
        return self.space

    def stored(self, option: str) -> Setting:
        config = job_of("experiment=nl96_small", f"filter={option}").config
        keys = ("localization", "half_width"), ("inflation", "factor")
        return {f"{group}.{key}": config[group][key] for group, key in keys}

    def run(self, option: str, setting: Setting, seed: int, rival: Any = ()) -> Any:
        # The geometric mean heeds both the typical seed and those that lose the truth.
        found = errors(self.name, option, setting, range(seed, seed + _TUNING_SEEDS))
        return float(np.exp(np.log(found.clip(max=_DIVERGED)).mean())), []


def cloudy_radiance(x: Tensor) -> Tensor:
    """What the network learns: a surface at x₁, seen through a cloud at x₀ of thickness x₂."""
    cloud, surface, thickness = (x / 4).unbind(-1)
    return cloud.tanh().lerp(surface.tanh(), (1 - thickness).sigmoid())


def train() -> None:
    """Fit the network of `observation=network`, and write that option."""
    torch.manual_seed(0)
    x = 2.3 + 4.5 * torch.randn(4000, 3)  # somewhat wider than the model's climate
    hidden, output = nn.Linear(3, 8), nn.Linear(8, 1)
    network = nn.Sequential(hidden, nn.Tanh(), output, nn.Flatten(0))
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    for _ in range(3000):
        optimizer.zero_grad()
        loss = (network(x / 4) - cloudy_radiance(x)).square().mean()
        loss.backward()
        optimizer.step()
    layers = {
        "hidden": torch.cat([hidden.weight / 4, hidden.bias[:, None]], 1),
        "output": torch.cat([output.weight[0], output.bias]),
    }
    operator = {"_target_": "ensf_lr.observations.neighbourhood.Perceptron"}
    operator |= {name: w.double().round(decimals=4).tolist() for name, w in layers.items()}
    option = {"defaults": ["identity", "_self_"], "neighbours": [-1, 0, 1], "operator": operator}
    (CONF / "observation" / "network.yaml").write_text(
        "# A small network of x[j-1], x[j] and x[j+1], trained to imitate a cloudy radiance.\n"
        "# Written by python -m experiments.operators --train\n"
        + yaml.safe_dump(option, sort_keys=False, default_flow_style=None, width=100)
    )
    print(f"RMS error {loss.item() ** 0.5:.3f}")


def main() -> None:
    parser = parser_for("operators", __doc__)
    parser.add_argument("--train", action="store_true", help="only fit the network again")
    options = parser.parse_args()
    if options.train:
        train()
        return
    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    (folder := output_folder(options, "operators")).mkdir(parents=True, exist_ok=True)
    journal = optuna.storages.journal.JournalFileBackend(str(folder / "tuning.log"))
    trials, seeds = (1, _TOGETHER) if options.quick else (_TRIALS, 40)
    groups, rows = [range(k, k + _TOGETHER) for k in range(0, seeds, _TOGETHER)], []
    for option, name in FILTERS.items():
        for operator in OPERATORS:
            study = _Study(operator, list(FILTERS), 1, trials, SPACE)
            best = search(study, option, optuna.storages.JournalStorage(journal))
            found = np.concatenate([errors(operator, option, best, group) for group in groups])
            scores = f"{np.median(found):.3f}", (found > _LOST).sum(), np.isinf(found).sum()
            rows.append([f"`{operator}`", name, *scores, *(best[key] for key in SPACE)])
            print(*rows[-1], flush=True)
    header = "observation", "filter", "median RMSE", f"seeds above {_LOST}", "of which diverged"
    publish(folder / "table.md", (*header, *(key.split(".")[1] for key in SPACE)), sorted(rows))


if __name__ == "__main__":
    main()
