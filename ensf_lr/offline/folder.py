"""The output folder of `analyse`: its files appear together, and never in place of an input."""

import hashlib
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ensf_lr.errors import InputError, option
from ensf_lr.formats.ensembles.analyses import MANY_FILES, ONE_FILE, ONE_STORE
from ensf_lr.offline.ranks import Ranks
from ensf_lr.store.identity import differences, digest_of
from ensf_lr.store.locks import claimed
from ensf_lr.store.metrics import METRICS, read_metrics, write_metrics
from ensf_lr.store.observations import OUTPUTS
from ensf_lr.store.runs import JOURNAL

MAPS, STAGE = "maps.png", ".analysis.unfinished"
IN_MEMORY = "in memory"  # In place of a digest: such an input is never known to be the same.
_NAMES = (ONE_FILE, ONE_STORE, MANY_FILES, *OUTPUTS, MAPS)


class AnalysisFolder:
    """The folder at `path`.

    Attributes:
        stage: Where the files are written. It holds a metrics.json only once all of them are.
        scratch: A folder within it, for what is no output.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.stage, self.scratch = path, path / STAGE, path / STAGE / "scratch"

    @contextmanager
    def locked(self) -> Iterator[None]:
        with claimed(self.path):
            self._tidy()
            self.scratch.mkdir(parents=True)
            try:
                yield
            finally:
                with suppress(OSError):  # The next analysis in this folder tries again.
                    self._tidy()

    def protect(self, inputs: Sequence[Path], outputs: Sequence[Path]) -> None:
        """Raise if writing `outputs` here, over any earlier analysis, would touch an input."""
        elsewhere = f"another folder with {option('hydra.run.dir')}"
        if self.path.is_file():
            raise InputError(f"{self.path} is a file; choose {elsewhere}")
        doomed = (*outputs, *self._earlier().get("outputs", ()), METRICS, STAGE)
        replaced = {(self.path / name).parent.resolve() / Path(name).name for name in doomed}
        for path in inputs:
            own = path.resolve()
            if {own, *own.parents, path.parent.resolve() / path.name} & replaced:
                raise InputError(
                    f"the output in {self.path} would replace the input {path}; choose {elsewhere}"
                )
            if self.path.resolve().is_relative_to(own):
                raise InputError(f"{self.path} lies within the input {path}; choose {elsewhere}")

    def check(self, outputs: Sequence[Path], record: Any, overwrite: bool) -> None:
        """Raise unless the analysis with this record may leave these files or stores here."""
        earlier, elsewhere = self._earlier(), f"another folder with {option('hydra.run.dir')}"
        known = {self.path / name for name in earlier.get("outputs", ())}
        doomed = known | {self.path / name for name in (*outputs, Path(METRICS))}
        if any(path.parts[0] == MANY_FILES for path in outputs):
            for path in (self.path / MANY_FILES).rglob("*"):
                if not path.is_dir() and doomed.isdisjoint((path, *path.parents)):
                    raise InputError(f"{path} is no output of analyse; choose {elsewhere}")
        if overwrite:
            return
        remedy = f"set overwrite to true to replace it, or choose {elsewhere}"
        unknown = [f"{k} is {IN_MEMORY}" for k, v in record["digests"].items() if v == IN_MEMORY]
        if earlier and (changed := differences(earlier, record) or "; ".join(unknown)):
            raise InputError(f"{self.path} holds another analysis ({changed}); {remedy}")
        for path in doomed - known - ({self.path / METRICS} if earlier else set()):
            if os.path.lexists(path):
                raise InputError(f"{path} already exists; {remedy}")

    def require_space(self, size: float) -> None:
        if size > (free := shutil.disk_usage(self.path).free):
            raise InputError(
                f"the analysis needs about {size / 2**20:,.0f} MiB in {self.path}, but its disk "
                f"has {free / 2**20:,.0f} MiB free"
            )

    def commit(self, metrics: dict[str, Any], outputs: Sequence[Path]) -> dict[str, Any]:
        """Put the staged outputs in place of the earlier analysis, and return the metrics."""
        shutil.rmtree(self.scratch)
        for path in filter(Path.is_file, self.stage.rglob("*")):
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        written = sorted(path.as_posix() for path in outputs if (self.stage / path).exists())
        write_metrics(self.stage, metrics := {**metrics, "outputs": written})
        self._tidy()
        return metrics

    def _tidy(self) -> None:
        """Remove the stage. If it is complete, as when a kill came at the end, move it in first."""
        if (self.stage / METRICS).exists():
            stale = set(self._earlier().get("outputs", ())) - {*read_metrics(self.stage)["outputs"]}
            (self.path / METRICS).unlink(missing_ok=True)
            for name in stale:
                self._remove(Path(name))
            for name in (*_NAMES, METRICS):
                if (self.stage / name).is_dir() and os.path.lexists(self.path / name):
                    (self.path / name).replace(self.stage / f"{name}.replaced")
                if (self.stage / name).exists():
                    (self.stage / name).replace(self.path / name)
        shutil.rmtree(self.stage, ignore_errors=True)

    def _remove(self, name: Path) -> None:
        path = self.path / name
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        path.unlink(missing_ok=True)
        for parent in name.parents[:-1]:
            with suppress(OSError):  # It is not empty yet.
                (self.path / parent).rmdir()

    def _earlier(self) -> dict[str, Any]:
        """Return the metrics of the analysis that is here, if there is one."""
        metrics = {}
        with suppress(InputError):
            metrics = read_metrics(self.path)
        if metrics.get("command") != "analyse":
            if metrics or (self.path / JOURNAL).exists():
                raise InputError(f"{self.path} holds a cycled run; choose another folder")
            return {}
        listed = (Path(str(name)) for name in metrics.get("outputs", ()))
        ours = [p for p in listed if p.parts[:1] and p.parts[0] in _NAMES and ".." not in p.parts]
        return {**metrics, "outputs": [path.as_posix() for path in ours]}


def record_of(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of a call from Python, as the metrics keep a command's config."""
    config = arguments | arguments["placement"]
    for name in ("output", "verbose", "distributed", "record", "placement"):
        del config[name]
    config = plain(config)
    unknown = [name for name, value in config.items() if f"<{IN_MEMORY}" in str(value)]
    return {"config": config, "digests": dict.fromkeys(unknown, IN_MEMORY)}


def plain(value: Any) -> Any:
    """Return an argument as JSON can hold it."""
    if isinstance(value, Mapping) and not hasattr(value, "dims"):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, np.generic) and value.dtype.kind in "biuf":
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    is_opaque = callable(value) or getattr(value, "ndim", hasattr(value, "dims"))
    return f"<{IN_MEMORY}: {type(value).__name__}>" if is_opaque else str(value)


def digests_of(inputs: Mapping[str, Sequence[Any]], ranks: Ranks) -> dict[str, str]:
    """Return a digest of each input that consists of files. The ranks share the reading."""
    files = {k: parts for k, parts in inputs.items() if all(isinstance(p, Path) for p in parts)}
    with ranks.together() as each:
        for key, paths in files.items():
            each += [(key, digest_of(path)) for path in paths[ranks.share(len(paths))]]
    joined = {key: "".join(digest for of, digest in each if of == key) for key in files}
    return {key: hashlib.sha256(text.encode()).hexdigest()[:16] for key, text in joined.items()}
