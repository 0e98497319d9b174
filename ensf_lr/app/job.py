"""One run, described in plain values so that it can go to another process."""

import hashlib
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

DATA_FILES = ("observations", "truth", "ensemble")
# An ensemble of up to this many numbers gains nothing from a second thread.
_SMALL_ENSEMBLE = 2**13
_FIXED_DIMS = {"ensf_lr.Lorenz63": 3, "ensf_lr.LorenzHaken": 3}


@dataclass
class Job:
    """What to run, and where.

    Attributes:
        config: The resolved config, with the `names` of its experiment and filter.
        cwd: Where the user gave the command. Their modules and relative paths start here.
        overridden: The keys set on the command line.
        device, threads: What a launcher has allotted, in place of the config's and the default.
        draw_overview: False if a sweep leaves this job's figure to `summarize --overviews`.
    """

    config: dict[str, Any]
    folder: str
    cwd: str
    overridden: list[str]
    device: str | None = None
    threads: int | None = None
    show_progress: bool = True
    draw_overview: bool = True

    def is_small(self) -> bool:
        """Return whether the job runs on one thread, so that several can run side by side.

        The config alone decides, and so a job rounds the same in a sweep as by itself. A user's
        own model or filter may need threads or files to itself.
        """
        config = self.config
        targets = [str(config[key].get("_target_")) for key in ("dynamics", "filter")]
        members, dim = config["ensemble"]["size"], config["dynamics"].get("dim")
        dim = _FIXED_DIMS.get(targets[0], dim)
        return (
            all(target.startswith("ensf_lr.") for target in targets)
            and not str(config["device"]).startswith("cuda")
            and config["data"]["ensemble"] is None
            and isinstance(members, int)
            and isinstance(dim, int)
            and members * dim <= _SMALL_ENSEMBLE
        )

    def is_packaged(self) -> bool:
        """Return whether the job runs none of the user's own code."""
        return all(target.startswith("ensf_lr.") for _, target in _targets(self.config))

    def path(self, name: Any) -> Path:
        return Path(self.cwd, Path(str(name)).expanduser())

    def expose_user_modules(self) -> None:
        if self.cwd not in sys.path:
            sys.path.append(self.cwd)

    def record(self) -> dict[str, Any]:
        """Return the config, and digests of the data files and the user's modules that it names."""
        data = self.config["data"]
        names = {key: data.get(key) for key in DATA_FILES if not isinstance(data.get(key), list)}
        files = {f"data.{key}": self.path(name) for key, name in names.items() if name}
        for key, target in _targets(self.config):
            if module := self._user_module(target):
                files[key] = module
        digests = {key: digest_of(path) for key, path in files.items() if path.is_file()}
        return {"config": self.config, "digests": digests}

    def _user_module(self, target: str) -> Path | None:
        module, folders = None, [self.cwd]
        for name in [] if target.startswith("ensf_lr.") else target.split("."):
            if (spec := PathFinder.find_spec(name, folders)) is None:
                break
            module = Path(spec.origin) if spec.origin else module
            folders = list(spec.submodule_search_locations or ())
        return module


def _targets(node: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in node.items():
        if isinstance(value, dict):
            yield from _targets(value, f"{prefix}{key}.")
        elif key == "_target_":
            yield f"{prefix}{key}", str(value)


def digest_of(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while part := file.read(2**20):
            digest.update(part)
    return digest.hexdigest()[:16]
