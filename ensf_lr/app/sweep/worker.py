"""Running a sweep's jobs in a child process, so that a crash costs only its own job.

The child is kept from job to job, and with it the compiled kernels. It stops when the pipe of its
jobs closes, so it does not outlive the sweep.
"""

import atexit
import gc
import io
import os
import queue
import signal
import threading
from contextlib import suppress
from multiprocessing import Pipe, connection, util
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, NamedTuple

from ensf_lr.app import interruptions
from ensf_lr.app.console import prepare_console
from ensf_lr.app.interruptions import Interrupted, JobFailed
from ensf_lr.app.job import Job
from ensf_lr.app.sweep.processes import exit_code, start_process


class _Child(NamedTuple):
    process: BaseProcess
    jobs: Connection
    replies: Connection


class Worker:
    """The parent's side of a child.

    Args:
        fork: Take the child from the fork server.

    Attributes:
        device: The GPU that the child has used.
    """

    def __init__(self, fork: bool) -> None:
        self.device: str | None = None
        self._child: _Child | None = None
        self._fork, self._retired, self._lock = fork, False, threading.Lock()
        util.Finalize(None, self.dismiss, exitpriority=0)  # Before multiprocessing waits for it.

    def run(self, job: Job) -> dict[str, Any]:
        """Return the job's metrics, or raise `JobFailed`."""
        has_died = self._child is not None and connection.wait([self._child.process.sentinel], 0)
        # A process frees all its GPU memory only by ending, so a new device needs a new process.
        if has_died or self.device not in (None, job.device):
            self.dismiss()
        reply = None
        try:
            with suppress(EOFError, ConnectionError):
                child = self._send(job)
                if child.replies in connection.wait([child.replies, child.process.sentinel]):
                    reply = child.replies.recv()
        finally:
            # A failure may spoil the process: after a device-side assert, every CUDA call fails.
            code = None if isinstance(reply, dict) else self.dismiss()
        if isinstance(reply, dict):
            self.device = job.device
            return reply
        raise reply or (Interrupted(signal.SIGTERM) if self._retired else _died(job, code))

    def retire(self) -> None:
        """Ask the child to save a checkpoint and exit, for good. Any thread may call this."""
        with self._lock:
            self._retired = True
            if self._child is not None:
                self._child.jobs.close()

    def dismiss(self) -> int | None:
        """Let the child save a checkpoint, and return its exit code."""
        with self._lock:
            child, self._child, self.device = self._child, None, None
        if child is None:
            return None
        child.jobs.close()
        child.replies.close()
        return exit_code(child.process)

    def _send(self, job: Job) -> _Child:
        with self._lock:
            if self._retired:
                raise Interrupted(signal.SIGTERM)
            if self._child is None:
                (its_jobs, jobs), (replies, its_replies) = Pipe(False), Pipe(False)
                with its_jobs, its_replies:
                    process = start_process(_serve, its_jobs, its_replies, fork=self._fork)
                self._child = _Child(process, jobs, replies)
            self._child.jobs.send(job)
            return self._child


def _died(job: Job, code: int | None) -> JobFailed:
    from ensf_lr.store.run_folder import RunFolder

    message = f"its process died with exit code {code}"
    folder = RunFolder(Path(job.folder), job.record())
    with folder.locked():
        folder.note_failure(message)
    return JobFailed(message)


def _serve(jobs: Connection, replies: Connection) -> None:
    """Answer each job with its metrics, or with the exception that ended it."""
    os.dup2(2, 1)  # The sweep's own lines and table stay apart from what a user's code prints.
    prepare_console()
    signal.signal(signal.SIGTERM, Interrupted.raise_from_signal)
    signal.signal(signal.SIGINT, Interrupted.raise_from_signal)
    if "SUBMITIT_EXECUTOR" in os.environ:
        interruptions.leave_stopping_to_parent()
    waiting: queue.SimpleQueue[Job | None] = queue.SimpleQueue()

    def listen() -> None:
        with suppress(EOFError, OSError):
            while True:
                waiting.put(jobs.recv())
        interruptions.stop_now()
        waiting.put(None)

    with suppress(KeyboardInterrupt, ConnectionError):
        try:
            threading.Thread(target=listen, daemon=True).start()
            from ensf_lr.app.sweep.preload import execute

            while job := waiting.get():
                replies.send(execute(job))
        except (JobFailed, Interrupted) as error:
            replies.send(error)
        finally:
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, signal.SIG_IGN)
    _finish_writing()


def _finish_writing() -> None:
    """Do for a user's loggers and files what Python does at exit, and a forked process omits."""
    atexit._run_exitfuncs()
    for each in gc.get_objects():
        if type(each) in (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom):
            with suppress(OSError, ValueError):
                each.flush()
    gc.freeze()
