"""The state of an unfinished run on disk: its journal and its checkpoint."""

import sys
import time
from typing import Any

from ensf_lr.app.folder.run_folder import REMEDY, RunFolder
from ensf_lr.cycle.loop import Assimilation
from ensf_lr.diagnostics.recorder import Series
from ensf_lr.errors import InputError
from ensf_lr.io.checkpoint import load_checkpoint, save_checkpoint
from ensf_lr.io.identity import differences
from ensf_lr.io.journal import Journal


class Progress:
    """Streams a run's series to `folder`, and saves and restores the run.

    Args:
        began: The `time.perf_counter()` at which this attempt started.
    """

    journal: Journal

    def __init__(self, folder: RunFolder, began: float) -> None:
        self.folder = folder
        self._began, self._saved = began, time.perf_counter()

    @property
    def seconds(self) -> float:
        """The time spent on this run, in earlier attempts too."""
        return time.perf_counter() - self._began

    def start(self, run: Assimilation) -> None:
        """Continue `run` from the folder's checkpoint, if there is one."""
        folder = self.folder
        try:
            saved = self._matching_checkpoint(run)
            self.journal = Journal(folder.journal, saved and saved["journal"])
        except InputError as error:
            if not folder.overwrite:
                raise InputError(f"{error}; {REMEDY}") from error
            folder.checkpoint.unlink()
            saved, self.journal = None, Journal(folder.journal)
        if saved is not None:
            run.load_state_dict(saved["run"])
            self._began -= saved["seconds"]
            print(f"resuming {folder.path} after {run.cycle} cycles", file=sys.stderr)
        folder.begin()

    def append(self, block: Series) -> None:
        self.journal.append(block)

    def is_due(self, period: float | None) -> bool:
        return period is not None and time.perf_counter() - self._saved >= period

    def save(self, run: Assimilation) -> None:
        content = {"run": run.state_dict(), "journal": self.journal.mark(), "seconds": self.seconds}
        save_checkpoint(self.folder.checkpoint, {**content, **self.folder.record})
        self._saved = time.perf_counter()

    def _matching_checkpoint(self, run: Assimilation) -> Any:
        path = self.folder.checkpoint
        if not path.exists():
            return None
        saved = load_checkpoint(path)
        if changed := differences(saved, self.folder.record):
            raise InputError(f"checkpoint {path} is from another config ({changed})")
        if run.shard.ranks > 1:
            raise InputError(f"checkpoint {path} cannot be resumed under torchrun")
        own, stored = run.state_dict()["generators"], saved["run"]["generators"]
        if any(own[name].shape != stored[name].shape for name in own):
            raise InputError(f"checkpoint {path} was saved on another kind of device")
        return saved
