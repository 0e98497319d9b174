"""Running a sweep's jobs in a child process, so that a crash costs only its own job.

The child is kept from job to job, and with it torch and the compiled kernels. Jobs and replies
are lines of JSON. The child stops when its input closes, so it does not outlive the sweep.
"""

import atexit
import dataclasses
import json
import os
import queue
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from ensf_lr.app import outcome
from ensf_lr.app.console import prepare_console
from ensf_lr.app.job import Job
from ensf_lr.app.launch.startup import importing, leave
from ensf_lr.app.outcome import Interrupted, JobFailed

# The current folder stays off the front of the path, where a user's file could hide a library.
_START = (
    "import sys; sys.path[:] = sys.argv[1:]; from ensf_lr.app.launch.worker import serve; serve()"
)


class Worker:
    """The parent's side of a child, which is started again after a crash.

    Attributes:
        device: The GPU that the child has used.
    """

    def __init__(self) -> None:
        self.device: str | None = None
        self._child: subprocess.Popen[str] | None = None
        self._ready = self._retired = False
        atexit.register(self.dismiss)

    def start(self) -> None:
        """Let the child begin its imports."""
        if self._child is not None and self._child.poll() is not None:
            self.dismiss()
        if self._retired:
            raise Interrupted(signal.SIGTERM)
        if self._child is None:
            command, pipe = [sys.executable, "-c", _START, *sys.path], subprocess.PIPE
            self._child = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)

    def wait_until_ready(self) -> None:
        child = self._child
        if child is not None and child.stdout is not None and not self._ready:
            self._ready = bool(child.stdout.readline())

    def run(self, job: Job) -> dict[str, Any]:
        """Return the job's metrics, or raise `JobFailed`."""
        if self.device not in (None, job.device):
            self.dismiss()  # Nothing less frees all that a process holds on a GPU.
        self.start()
        child, self.device, line = self._child, job.device, ""
        assert child is not None and child.stdin is not None and child.stdout is not None
        try:
            self.wait_until_ready()
            with suppress(BrokenPipeError):
                print(json.dumps(dataclasses.asdict(job)), file=child.stdin, flush=True)
                line = child.stdout.readline()
        except BaseException:
            self.dismiss()
            raise
        if not line and self._retired:
            raise Interrupted(signal.SIGTERM)
        if not line:
            from ensf_lr.app.folder.run_folder import RunFolder

            message = f"its process died with exit code {self.dismiss()}"
            Path(job.folder).mkdir(parents=True, exist_ok=True)
            RunFolder(Path(job.folder), job.record()).note_failure(message)
            raise JobFailed(message)
        reply = json.loads(line)
        if "signal" in reply:
            raise Interrupted(reply["signal"], reply["advice"])
        if "error" in reply:
            raise JobFailed(reply["error"])
        return reply["metrics"]

    def retire(self) -> None:
        """Ask the child to save a checkpoint and exit, for good. Any thread may call this."""
        self._retired = True
        self._stop()

    def _stop(self) -> None:
        if (child := self._child) is not None and child.stdin is not None:
            with suppress(BrokenPipeError):
                child.stdin.close()
            if not self._ready:
                child.kill()

    def dismiss(self) -> int | None:
        """Stop the child, and return its exit code."""
        self._stop()
        child, self._child, self._ready, self.device = self._child, None, False, None
        if child is None:
            return None
        assert child.stdout is not None
        with child.stdout:
            child.stdout.read()
        return child.wait()


@cache
def first_worker() -> Worker:
    """Return the worker that the command starts before it knows the sweep's jobs."""
    return Worker()


def serve() -> None:
    # On Windows, loading a library hangs while a thread reads descriptor 0, so we read a copy.
    lines, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)  # A print in the user's code must not pass for a reply.
    prepare_console()
    signal.signal(signal.SIGTERM, Interrupted.raise_from_signal)
    if "SUBMITIT_EXECUTOR" in os.environ:
        outcome.leave_stopping_to_parent()
    requests: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        for line in lines:
            requests.put(line)
        outcome.stop_now()
        requests.put("")

    with suppress(KeyboardInterrupt, BrokenPipeError):
        with importing():
            from ensf_lr.app.commands.run import execute
        threading.Thread(target=listen, daemon=True).start()
        print("ready", file=replies, flush=True)
        reply: dict[str, Any] = {}
        while "signal" not in reply and (request := requests.get()):
            try:
                reply = {"metrics": execute(Job(**json.loads(request)))}
            except JobFailed as error:
                reply = {"error": str(error)}
            except Interrupted as stop:
                reply = {"signal": stop.number, "advice": stop.advice}
            print(json.dumps(reply), file=replies, flush=True)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    leave()
