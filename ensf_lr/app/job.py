"""One run, described in plain values so that it can go to another process."""

import glob
import math
import os
import sys
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from ensf_lr.app.config import check_keys, check_not_shadowed, check_objective, with_optional_keys
from ensf_lr.app.interruptions import JobFailed
from ensf_lr.diagnostics.series import SCORES
from ensf_lr.runtime.devices import SMALL_ENSEMBLE
from ensf_lr.store.identity import digest_of

DATA_FILES = ("observations", "truth", "ensemble")
SAMPLE_FILES = ("data.static", "inflation.additive")
_FILE_KEYS = {*(f"data.{key}" for key in (*DATA_FILES, "grid")), *SAMPLE_FILES}
_FILE_KEYS |= {"dynamics.grid", "twin.dynamics"}  # The second may change a user's arguments.
_FIXED_DIMS = {"ensf_lr.Lorenz63": 3, "ensf_lr.LorenzHaken": 3}


@dataclass
class Job:
    """What to run, and where.

    Attributes:
        config: The resolved config, with the `names` of its experiment and filter.
        cwd: Where the user gave the command. Their modules and relative paths start here.
        overridden: The keys set on the command line.
        device, threads: What a launcher has allotted, in place of the config's and the default.
        reserves_gpu: The launcher has asked its scheduler for a GPU.
        draw_overview: False if a sweep leaves this job's figure to `summarize --overviews`.
    """

    config: dict[str, Any]
    folder: str
    cwd: str
    overridden: list[str]
    device: str | None = None
    threads: int | None = None
    reserves_gpu: bool = False
    show_progress: bool = True
    draw_overview: bool = True

    @classmethod
    def composed(cls, composed: Any, hydra: Any) -> "Job":
        """Check the config that Hydra has composed for a run, and take its folders from `hydra`."""
        from omegaconf import OmegaConf  # Late: a sweep's workers do without it.

        sections = {str(key): composed[key] for key in composed if key != "hydra"}
        for key, node in sections.items():
            if OmegaConf.is_config(node):
                sections[key] = OmegaConf.to_container(node, resolve=True, throw_on_missing=True)
        config = with_optional_keys(sections)
        check_keys(config)
        check_objective(config["objective"])
        choices, sources = dict(hydra.runtime.choices), hydra.runtime.config_sources
        check_not_shadowed(choices, [Path(s.path) for s in sources if s.schema == "file"])
        overridden = [override.lstrip("+~").split("=")[0] for override in hydra.overrides.task]
        option = config["filter"].get("_target_") if "filter._target_" in overridden else None
        config["names"] = {
            "experiment": choices.get("experiment"),
            "filter": option or choices.get("filter"),
        }
        return cls(config, hydra.runtime.output_dir, hydra.runtime.cwd, overridden)

    def objectives(self, metrics: dict[str, Any]) -> dict[str, float]:
        """Return the scores that `objective` names. A run that diverged has the worst: infinity."""
        asked = self.config["objective"]
        default = "forecast_rmse" if metrics["rmse"] is None else "rmse"
        names = asked if isinstance(asked, list) else [asked or default]
        missing = [name for name in names if metrics[name] is None]
        if asked and missing and metrics["status"] == "ok":
            present = ", ".join(name for name in SCORES if metrics[name] is not None) or "no score"
            raise JobFailed(f"objective is {missing[0]}, but this run has only {present}")
        is_scored = metrics["status"] == "ok" and not missing
        return {name: float(metrics[name]) if is_scored else math.inf for name in names}

    def is_faster_on_cpu(self) -> bool:
        """Return whether the device is left to us, and a GPU must lose."""
        if self.config["device"] != "auto" or not (self._has_few_numbers() and self.is_packaged()):
            return False
        # A file may hold more members than the config says. As text, a number takes 20 bytes.
        name = self.value("data.ensemble")
        files = [] if name is None else self._inputs(str(name))
        return sum(path.stat().st_size for path in files) <= 20 * SMALL_ENSEMBLE

    def is_small(self) -> bool:
        """Return whether the job runs on one thread, so that several can run side by side.

        The config alone decides, and so a job rounds the same in a sweep as by itself. A user's
        own model or filter may need threads or files to itself.
        """
        return (
            self.is_packaged("dynamics", "filter")
            and not str(self.config["device"]).startswith("cuda")
            and self.value("data.ensemble") is None
            and self._has_few_numbers()
        )

    def _has_few_numbers(self) -> bool:
        members, model = self.value("ensemble.size"), self.config["dynamics"]
        dim = _FIXED_DIMS.get(str(model.get("_target_")), model.get("dim"))
        return isinstance(members, int) and isinstance(dim, int) and members * dim <= SMALL_ENSEMBLE

    def is_packaged(self, *sections: str) -> bool:
        """Return whether the job, or these sections of it, run none of the user's own code."""
        config = {key: self.config[key] for key in sections or self.config}
        return not any(is_users for _, _, is_users in _texts(config))

    def value(self, key: str) -> Any:
        section, name = key.split(".")
        return self.config[section][name]

    def path(self, name: Any) -> Path:
        return Path(self.cwd, Path(str(name)).expanduser())

    def expose_user_modules(self) -> None:
        if self.cwd not in sys.path:
            sys.path.append(self.cwd)

    def record(self, skip: Collection[str] = ()) -> dict[str, Any]:
        """Return the config, and digests of the data, modules and other files that it names.

        Args:
            skip: Keys whose files the caller digests.
        """
        digests = {}
        for key, text, is_users in _texts(self.config):
            section = ".".join(key.split(".")[:2])
            if section in skip or not (is_users or section in _FILE_KEYS):
                continue
            paths = self._module(text) if key.endswith("_target_") else self._inputs(text)
            if paths:
                digests[key] = digest_of(*paths)
        return {"config": self.config, "digests": digests, "digests_complete": True}

    def _inputs(self, text: str) -> list[Path]:
        """Return the files or folders that `text` names, if it is a path or a pattern at all."""
        if "\0" in text:
            return []
        name = os.path.expanduser(text)  # noqa: PTH111 (Path's raises at an unknown ~user)
        is_pattern = "." in name and not os.path.lexists(Path(self.cwd, name))
        names = sorted(glob.glob(name, root_dir=self.cwd)) if is_pattern else [name]  # noqa: PTH207
        paths = [Path(self.cwd, name) for name in names]
        # The current folder and the job's own change with every run.
        cwd, own = Path(self.cwd).resolve(), Path(self.folder).resolve()
        return [
            path
            for path in paths
            if os.path.isfile(path) or os.path.isdir(path)  # noqa: PTH112, PTH113 (never raise)
            if not cwd.is_relative_to(path.resolve()) and path.resolve() != own
        ]

    def _module(self, target: str) -> list[Path]:
        """Return the source file of a `_target_`, unless it is an installed library's."""
        installed = sys.prefix, sys.base_prefix
        folders = [self.cwd, *(entry for entry in sys.path if not entry.startswith(installed))]
        found: list[Path] = []
        for name in [] if target.startswith("ensf_lr.") else target.split("."):
            if (spec := PathFinder.find_spec(name, folders)) is None:
                break
            found = [Path(spec.origin)] if spec.origin else found
            folders = list(spec.submodule_search_locations or ())
        return [path for path in found if path.is_file()]


def _texts(node: Any, key: str = "", is_users: bool = False) -> Iterator[tuple[str, str, bool]]:
    """Yield each string of a config with its key, and whether it goes to the user's own code."""
    if isinstance(node, str):
        yield key[1:], node, is_users
    elif isinstance(node, dict):
        is_users |= not str(node.get("_target_", "ensf_lr.")).startswith("ensf_lr.")
        for name, value in node.items():
            yield from _texts(value, f"{key}.{name}", is_users)
    elif isinstance(node, list):
        for number, value in enumerate(node):
            yield from _texts(value, f"{key}.{number}", is_users)
