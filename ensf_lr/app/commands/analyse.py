"""`ensf-lr analyse`: from its config to the arguments of `analyse`, and what it prints."""

import glob
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ensf_lr.app.config import check_keys, check_not_shadowed
from ensf_lr.app.interruptions import JobFailed
from ensf_lr.app.job import Job
from ensf_lr.app.resources import check_not_sharded
from ensf_lr.app.startup import importing
from ensf_lr.errors import DivergenceError, InputError

_GROUPS = {"assimilated": "those used", "withheld": "those withheld", "truth": "the truth"}
_PLAIN_KEYS = ("bounds", "reject_beyond", "max_memory", "seed", "device", "dtype", "compile")


def task(composed: DictConfig) -> float | None:
    """Analyse, and return for a sweeper the RMSE against the truth, or else at withheld rows."""
    hydra = HydraConfig.get()
    if hydra.mode == RunMode.MULTIRUN:
        check_not_sharded()
    sources = [Path(s.path) for s in hydra.runtime.config_sources if s.schema == "file"]
    check_not_shadowed(hydra.runtime.choices, sources)
    job = analysis_job(composed, hydra.overrides.task, hydra.runtime.output_dir, hydra.runtime.cwd)
    if (metrics := analyse_files(job)) is None:
        return None
    print(report(metrics, job.folder), flush=True)
    errors = metrics["truth"] or metrics["withheld"]
    return errors and errors["posterior_rmse"]


def analysis_job(composed: DictConfig, overrides: list[str], folder: str, cwd: str) -> Job:
    config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    check_keys(config, "analyse", ("observation", "filter"))
    for key, example in (("ensemble", "prior.nc"), ("observations", "stations.csv")):
        if config["data"][key] is None:
            raise InputError(f"analyse needs data.{key}, as in data.{key}={example}; see --help")
    return Job(config, folder, cwd, [entry.lstrip("+~").split("=")[0] for entry in overrides])


def analyse_files(job: Job) -> dict[str, Any] | None:
    """Return the metrics, or None on a rank that does not print them."""
    with importing():  # Late: --help and a mistyped key need not wait for torch.
        import torch

        from ensf_lr.app import ranks
        from ensf_lr.app.assembly.data import placement_options
        from ensf_lr.app.assembly.instantiate import build
        from ensf_lr.app.assembly.modules import warn_of_lost_width
        from ensf_lr.offline.analysis import analyse
        from ensf_lr.runtime import checks
        from ensf_lr.runtime.devices import count_ranks
        from ensf_lr.runtime.randomness import seed_globally

    config, data, localization = job.config, job.config["data"], job.config["localization"]
    job.expose_user_modules()
    seed_globally(checks.integer("seed", config["seed"], at_least=0))

    def build_filter(**localized: Any) -> Any:
        if localized:
            warn_of_lost_width(job, localized["localization"])
        return build("filter", config["filter"], job.overridden, **localized)

    with ranks.joined(config["device"], config["rank_timeout_seconds"]):
        arguments = {
            **placement_options(job, torch.empty(0)),
            **{key: config[key] for key in (*_PLAIN_KEYS, "figure", "overwrite", "tag")},
            **{key: data[key] for key in ("member_dim", "variables", "mask", "vertical")},
            **{key: _paths(job, data[key]) for key in ("grid", "static")},
            **config["inflation"],
            **config["hybrid"],
            "additive": _paths(job, config["inflation"]["additive"]),
            "members": config["ensemble"]["size"],
            "filter": build_filter,
            "half_width": localization["half_width"],
            "taper": localization["taper"],
            "axis_period": localization["period"],
        }
        try:
            done = analyse(
                _paths(job, data["ensemble"]),
                job.path(data["observations"]),
                output=job.folder,
                verbose=job.show_progress,
                distributed=count_ranks() > 1,
                record=job.record(skip=("data.ensemble", "data.static", "inflation.additive")),
                **arguments,
            )
        except DivergenceError as error:
            raise JobFailed(str(error)) from error
    return done.metrics if ranks.is_writer() else None


def _paths(job: Job, given: Any) -> Any:
    """Make names and patterns start from the folder in which the command was given."""
    if given is None or isinstance(given, list):
        return given and [_paths(job, name) for name in given]
    path = job.path(given)
    return path if path.exists() else Path(glob.escape(job.cwd), Path(str(given)).expanduser())


def report(metrics: dict[str, Any], folder: str) -> str:
    counts = dict(metrics["observations"])
    total, used, withheld = sum(counts.values()), counts.pop("used"), counts.pop("withheld")
    causes = ", ".join(f"{count} {cause}" for cause, count in counts.items() if count)
    rows = [
        ("ensemble", f"{metrics['members']} members of {', '.join(metrics['variables'])}"),
        ("used", f"{used} of {total} observations"),
        *([("withheld", str(withheld))] if withheld else []),
        ("skipped", f"{total - used - withheld} ({causes})" if causes else "0"),
    ]
    for name, scores in metrics["variables"].items():
        for group, label in _GROUPS.items():
            if errors := scores[group]:
                change = "{prior_rmse:.4g} before, {posterior_rmse:.4g} after".format(**errors)
                rows.append((f"{name} RMSE, {label}", change))
    rows += [("seconds", f"{metrics['seconds']:.1f}"), ("output", folder)]
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"{label:<{width}}  {text}" for label, text in rows)
