"""The state of an unfinished run on disk: its journal, its truth and its checkpoint."""

import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ensf_lr.cycle.loop import Assimilation
from ensf_lr.diagnostics.recorder import Series
from ensf_lr.errors import InputError
from ensf_lr.store import rank_states
from ensf_lr.store.checkpoint import load_checkpoint, save_checkpoint
from ensf_lr.store.identity import differences
from ensf_lr.store.journal import Journal
from ensf_lr.store.run_folder import REMEDY, RunFolder
from ensf_lr.store.stored_truth import StoredTwin


class Checkpointer:
    """Streams a run's series to `folder`, and saves and restores the run. Rank 0 has one.

    Args:
        began: The `time.perf_counter()` at which this attempt started.
        twin: The run's measurements, if they are simulated.
    """

    journal: Journal

    def __init__(self, folder: RunFolder, began: float, twin: StoredTwin | None) -> None:
        self.folder, self._twin = folder, twin
        self._began, self._saved = began, time.perf_counter()
        self._name = uuid.uuid4().hex  # Ties the ranks' parts to their checkpoint.

    @property
    def seconds(self) -> float:
        """The time spent on this run, in earlier attempts too."""
        return time.perf_counter() - self._began

    def start(self, run: Assimilation) -> None:
        """Continue `run` from the folder's checkpoint, if there is one, and make the truth."""
        folder, shard = self.folder, run.shard
        try:
            saved = self._matching_checkpoint(run)
            truth = Journal(folder.truth, saved["truth"]) if saved and "truth" in saved else None
            self.journal = Journal(folder.journal, saved and saved["journal"])
        except InputError as error:
            if not folder.overwrite:
                raise InputError(f"{error}; {REMEDY}") from error
            folder.checkpoint.unlink()
            saved, truth, self.journal = None, None, Journal(folder.journal)
        if shard.any(saved is not None):
            run.load_state_dict(saved["run"])
            self._name = saved.get("name", self._name)
            rank_states.send_parts(*self._parts(run))
            self._began -= saved["seconds"]
            print(f"resuming {folder.path} after {run.cycle} cycles", file=sys.stderr)
        folder.begin()
        if self._twin is not None:
            self._twin.journal = truth
            if shard.any(truth is None):
                self._twin.record(Journal(folder.truth), saved and self._last_truth(saved["run"]))
        self._saved = time.perf_counter()

    def append(self, block: Series) -> None:
        self.journal.append(block)

    def is_due(self, period: float | None) -> bool:
        return period is not None and time.perf_counter() - self._saved >= period

    def save(self, run: Assimilation) -> None:
        rank_states.write_parts(*self._parts(run))
        content = {"run": run.state_dict(), "journal": self.journal.mark(), "seconds": self.seconds}
        content |= {"ranks": run.shard.ranks, "name": self._name, "on_gpu": not run.ensemble.is_cpu}
        if self._twin is not None and self._twin.journal is not None:
            content["truth"] = self._twin.journal.mark()
        save_checkpoint(self.folder.checkpoint, {**content, **self.folder.record})
        rank_states.remove_parts(self.folder.path, but_cycle=run.cycle)
        self._saved = time.perf_counter()

    def _parts(self, run: Assimilation) -> tuple[Path, int, int, str, torch.device]:
        return self.folder.path, run.cycle, run.shard.ranks, self._name, run.ensemble.device

    def _matching_checkpoint(self, run: Assimilation) -> Any:
        path = self.folder.checkpoint
        if not path.exists():
            return None
        saved = load_checkpoint(path)
        if changed := differences(saved, self.folder.record):
            raise InputError(f"checkpoint {path} is from another config ({changed})")
        if (ranks := saved.get("ranks", 1)) != run.shard.ranks:
            way = f"torchrun with {ranks} ranks" if ranks > 1 else "one process, without torchrun"
            raise InputError(f"checkpoint {path} can only be resumed by {way}")
        if (on_gpu := _is_from_gpu(saved)) == run.ensemble.is_cpu:
            kind = "a GPU" if on_gpu else "the CPU"
            raise InputError(
                f"checkpoint {path} was saved on {kind}, and resumes only on that kind of device"
            )
        for rank in range(1, ranks):
            rank_states.read_part(self.folder.path, saved["run"]["cycle"], rank, saved["name"])
        return saved

    def _last_truth(self, state: dict[str, Any]) -> tuple[int, Tensor]:
        """Find where the truth was, for a checkpoint of format 1, which kept no file of it."""
        if state["pending"]:
            return state["cycle"] - 1, state["pending"][-1]["truth"]
        for block in self.journal.blocks():
            last = block["truth"][-1]
        return state["cycle"] - 1, torch.from_numpy(last)


def stopped_on_gpu(folder: RunFolder) -> bool | None:
    """Return whether this run's checkpoint is from a GPU, or None if it has none to resume."""
    with suppress(InputError, OSError):  # `Checkpointer.start` says what is wrong with it.
        if not differences(saved := load_checkpoint(folder.checkpoint), folder.record):
            return _is_from_gpu(saved)
    return None


def _is_from_gpu(saved: dict[str, Any]) -> bool:
    if "on_gpu" in saved:
        return saved["on_gpu"]
    on_cpu = torch.Generator().get_state()  # Earlier releases show it only by their generators.
    return any(state.shape != on_cpu.shape for state in saved["run"]["generators"].values())


class Follower:
    """What another rank does while rank 0's `Checkpointer` writes or reads."""

    def __init__(self, twin: StoredTwin | None) -> None:
        self._twin = twin

    def start(self, run: Assimilation) -> None:
        if run.shard.any(False):
            run.load_state_dict(rank_states.receive_state(run.ensemble.device))
        if self._twin is not None and run.shard.any(False):
            self._twin.record(None)

    def append(self, block: Series) -> None:
        """Rank 0 has the same series."""

    def is_due(self, period: float | None) -> bool:
        return False

    def save(self, run: Assimilation) -> None:
        rank_states.send_state(run.state_dict(), run.ensemble.device)
