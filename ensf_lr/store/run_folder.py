"""A run's output folder, and the rules for what may replace what."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from ensf_lr.diagnostics.series import SCORES
from ensf_lr.errors import InputError
from ensf_lr.runtime.atomic import write_text
from ensf_lr.store.identity import differences
from ensf_lr.store.locks import claimed
from ensf_lr.store.metrics import METRICS, read_metrics, write_metrics
from ensf_lr.store.results import RESULT
from ensf_lr.store.runs import CONFIG, JOURNAL

CHECKPOINT, TRUTH = "checkpoint.ckpt", "truth.partial"
RANK_PARTS = "checkpoint-*.rank-*.ckpt"
REMEDY = "choose another folder, or pass overwrite=true"


class RunFolder:
    """The folder at `path`, as one run sees it.

    Args:
        record: The `Job.record()` of the run that wants to write here.
    """

    def __init__(self, path: Path, record: dict[str, Any]) -> None:
        self.path, self.record = path, record
        self.overwrite = record["config"]["overwrite"] is True
        self.checkpoint, self.journal = path / CHECKPOINT, path / JOURNAL
        self.truth = path / TRUTH
        self.config_text, self._has_config = _as_yaml(record["config"]), False

    @contextmanager
    def locked(self) -> Iterator[None]:
        with claimed(self.path):
            for draft in self.path.glob(".*.draft"):
                draft.unlink()
            try:
                yield
            finally:
                if not self.checkpoint.exists():  # Nothing else needs these.
                    for path in (self.truth, *self.path.glob(RANK_PARTS)):
                        path.unlink(missing_ok=True)

    def holds_work(self) -> bool:
        return self.checkpoint.exists() or (self.path / RESULT).exists()

    def finished_metrics(self) -> dict[str, Any] | None:
        """Return the metrics if this very run has ended here. Raise if another's are in the way."""
        has_result = (self.path / RESULT).exists()
        if self.overwrite:
            return None
        if not (self.path / METRICS).exists():
            # With a journal, a run was stopped between writing its result and its metrics.
            if has_result and not self.journal.exists():
                raise InputError(f"{self.path} already holds a {RESULT}; {REMEDY}")
            return None
        try:
            metrics = read_metrics(self.path)
        except InputError as error:
            raise InputError(f"{error}; {REMEDY}") from error
        changed, failed = differences(metrics, self.record), metrics["status"] == "failed"
        if changed and (has_result or not failed):
            raise InputError(f"{self.path} holds the result of another run ({changed}); {REMEDY}")
        return metrics if has_result and not failed else None

    def begin(self) -> None:
        """Leave the config, so that a summary can count this run even if it is killed."""
        if not (self.path / METRICS).exists():
            self._write_config()

    def end(self, **fields: Any) -> dict[str, Any]:
        """Write and return the metrics."""
        metrics: dict[str, Any] = {
            "status": None,
            **dict.fromkeys(SCORES),
            "seconds": None,
            "message": None,
        }
        metrics |= {"cycles": 0, "diverged_at": None, "lost_at": None, "rejected": None}
        metrics |= {"device": None, "parameters": {}, **fields, **self.record}
        self._write_config()
        write_metrics(self.path, metrics)
        if metrics["status"] != "failed":
            self.checkpoint.unlink(missing_ok=True)
        if not self.checkpoint.exists():
            self.journal.unlink(missing_ok=True)
        return metrics

    def note_failure(self, message: str) -> None:
        """Record a run that left no series, unless the folder holds something worth more."""
        if self.holds_work():
            return
        try:
            replaceable = read_metrics(self.path)["status"] == "failed"
        except InputError:
            replaceable = not (self.path / METRICS).exists()
        if replaceable:
            self.end(status="failed", message=message)

    def _write_config(self) -> None:
        if not self._has_config:
            digests = _as_yaml({"digests": self.record["digests"]})
            write_text(self.path / CONFIG, self.config_text + digests)
            self._has_config = True


def _as_yaml(content: dict[str, Any]) -> str:
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    return yaml.dump(content, Dumper=dumper, sort_keys=False, allow_unicode=True)
