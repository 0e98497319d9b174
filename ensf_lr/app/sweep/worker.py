"""Running a sweep's jobs in a child process, so that a crash costs only its own job.

The child is kept from job to job, and with it the compiled kernels.
"""

import atexit
import dataclasses
import json
import signal
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from ensf_lr.app.interruptions import Interrupted, JobFailed
from ensf_lr.app.job import Job
from ensf_lr.app.sweep.nursery import Child, new_child


class Worker:
    """The parent's side of a child, which is replaced after a crash.

    Attributes:
        device: The GPU that the child has used.
    """

    def __init__(self) -> None:
        self.device: str | None = None
        self._child: Child | None = None
        self._retired, self._lock = False, threading.Lock()
        atexit.register(self.dismiss)

    def run(self, job: Job) -> dict[str, Any]:
        """Return the job's metrics, or raise `JobFailed`."""
        if self.device not in (None, job.device):
            self.dismiss()  # Nothing less frees all that a process holds on a GPU.
        try:
            line = self._send(job).replies.readline()
        except BaseException:
            self.dismiss()
            raise
        self.device = job.device
        if not line.startswith("{"):
            code = self.dismiss() or line.strip() or "unknown"
            if self._retired:
                raise Interrupted(signal.SIGTERM)
            raise _died(job, code)
        reply = json.loads(line)
        if "signal" in reply:
            raise Interrupted(reply["signal"], reply["advice"])
        if "error" in reply:
            raise JobFailed(reply["error"])
        return reply["metrics"]

    def retire(self) -> None:
        """Ask the child to save a checkpoint and exit, for good. Any thread may call this."""
        with self._lock, suppress(BrokenPipeError):
            self._retired = True
            if self._child is not None:
                self._child.requests.close()

    def dismiss(self) -> int | None:
        """Let the child save a checkpoint, and wait for its end."""
        with self._lock:
            child, self._child, self.device = self._child, None, None
        if child is None:
            return None
        with suppress(BrokenPipeError):
            child.requests.close()
        with child.replies:
            while child.replies.readline().startswith("{"):
                pass
        return None if child.process is None else child.process.wait()

    def _send(self, job: Job) -> Child:
        while True:
            with self._lock:
                if self._retired:
                    raise Interrupted(signal.SIGTERM)
                is_new, child = self._child is None, self._child or new_child()
                self._child = child
                with suppress(BrokenPipeError):
                    print(json.dumps(dataclasses.asdict(job)), file=child.requests, flush=True)
                    return child
            if is_new:
                return child
            self.dismiss()  # It died between two jobs, which is the fault of neither.


def _died(job: Job, code: object) -> JobFailed:
    from ensf_lr.store.run_folder import RunFolder

    message = f"its process died with exit code {code}"
    folder = RunFolder(Path(job.folder), job.record())
    with folder.locked():
        folder.note_failure(message)
    return JobFailed(message)
