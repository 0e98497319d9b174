"""Hydra's task function for `ensf-lr analyse`, and what it prints."""

from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ensf_lr.app.config import check_keys, check_not_shadowed
from ensf_lr.app.job import Job
from ensf_lr.app.launch.dispatch import check_not_sharded
from ensf_lr.app.launch.startup import importing
from ensf_lr.errors import InputError

_GROUPS = {"assimilated": "those used", "withheld": "those withheld", "truth": "the truth"}


def task(composed: DictConfig) -> None:
    hydra = HydraConfig.get()
    if hydra.mode == RunMode.MULTIRUN:
        check_not_sharded()
    sources = [Path(s.path) for s in hydra.runtime.config_sources if s.schema == "file"]
    check_not_shadowed(hydra.runtime.choices, sources)
    job = analysis_job(composed, hydra.overrides.task, hydra.runtime.output_dir, hydra.runtime.cwd)
    with importing():
        from ensf_lr.app.commands.analyse_files import analyse_files  # It imports torch.

    metrics = analyse_files(job)
    if metrics is not None:
        print(report(metrics, job.folder), flush=True)


def analysis_job(composed: DictConfig, overrides: list[str], folder: str, cwd: str) -> Job:
    config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    check_keys(config, "analyse", ("observation", "filter"))
    for key, example in (("ensemble", "prior.nc"), ("observations", "stations.csv")):
        if config["data"][key] is None:
            raise InputError(f"analyse needs data.{key}, as in data.{key}={example}; see --help")
    return Job(config, folder, cwd, [entry.lstrip("+~").split("=")[0] for entry in overrides])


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
