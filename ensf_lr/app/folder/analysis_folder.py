"""The output folder of `analyse`: its files appear together, and never in place of an input."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ensf_lr.app.folder.run_folder import REMEDY
from ensf_lr.errors import InputError
from ensf_lr.formats.ensembles.member_files import MANY_FILES, ONE_FILE
from ensf_lr.placement.status import OBS_SEQ_FINAL, OBSERVATIONS
from ensf_lr.store.identity import differences
from ensf_lr.store.locks import claimed
from ensf_lr.store.metrics import METRICS, read_metrics, write_metrics
from ensf_lr.store.runs import JOURNAL

MAPS = "maps.png"
_NAMES = (ONE_FILE, MANY_FILES, OBSERVATIONS, OBS_SEQ_FINAL, MAPS)


class AnalysisFolder:
    """The folder at `path`.

    Attributes:
        stage: Where the files are written. It holds a metrics.json only once all of them are.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.stage = path, path / ".analysis.unfinished"

    @contextmanager
    def locked(self) -> Iterator[None]:
        with claimed(self.path):
            if (self.stage / METRICS).exists():  # An analysis was killed as it moved its files.
                self._move_in()
            shutil.rmtree(self.stage, ignore_errors=True)
            self.stage.mkdir()
            try:
                yield
            finally:
                if not (self.stage / METRICS).exists():
                    shutil.rmtree(self.stage, ignore_errors=True)

    def check(
        self, outputs: Sequence[Path], inputs: Sequence[Path], record: dict[str, Any]
    ) -> None:
        """Raise unless the analysis with this record may leave these files here."""
        earlier = self._earlier()
        known = {self.path / name for name in earlier.get("outputs", ())}
        doomed = known | {self.path / name for name in (*outputs, Path(METRICS))}
        places = {path.parent.resolve() / path.name for path in doomed}
        for path in inputs:
            if {path.resolve(), path.parent.resolve() / path.name} & places:
                raise InputError(
                    f"the output in {self.path} would replace the input {path}; choose another "
                    "folder with hydra.run.dir"
                )
        if any(path.parts[0] == MANY_FILES for path in outputs):
            for path in (self.path / MANY_FILES).rglob("*"):
                if not path.is_dir() and path not in doomed:
                    raise InputError(f"{path} is no output of analyse; choose another folder")
        if record["config"]["overwrite"]:
            return
        if earlier and (changed := differences(earlier, record)):
            raise InputError(f"{self.path} holds another analysis ({changed}); {REMEDY}")
        for path in doomed - known - ({self.path / METRICS} if earlier else set()):
            if os.path.lexists(path):
                raise InputError(f"{path} already exists; {REMEDY}")

    def commit(self, metrics: dict[str, Any]) -> dict[str, Any]:
        """Put the staged files in place of the earlier analysis, and return the metrics."""
        files = sorted(path for path in self.stage.rglob("*") if path.is_file())
        for path in files:
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        metrics = {**metrics, "outputs": [p.relative_to(self.stage).as_posix() for p in files]}
        earlier = self._earlier().get("outputs", ())
        write_metrics(self.stage, metrics)
        (self.path / METRICS).unlink(missing_ok=True)
        for name in set(earlier) - set(metrics["outputs"]):
            (self.path / name).unlink(missing_ok=True)
            for parent in Path(name).parents[:-1]:
                with suppress(OSError):  # It is not empty yet.
                    (self.path / parent).rmdir()
        self._move_in()
        return metrics

    def _move_in(self) -> None:
        (self.path / METRICS).unlink(missing_ok=True)
        if (self.stage / MANY_FILES).exists() and os.path.lexists(self.path / MANY_FILES):
            (self.path / MANY_FILES).replace(self.stage / "replaced")
        for name in (*_NAMES, METRICS):
            if (self.stage / name).exists():
                (self.stage / name).replace(self.path / name)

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
