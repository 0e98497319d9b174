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
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from ensf_lr.app.job import Job
from ensf_lr.app.outcome import Interrupted, JobFailed

# The current folder stays off the front of the path, where a user's file could hide a library.
_START = (
    "import sys; sys.path[:] = sys.argv[1:]; from ensf_lr.app.launch.worker import serve; serve()"
)

_children: list["subprocess.Popen[str]"] = []


def run_isolated(job: Job) -> dict[str, Any]:
    """Return the job's metrics, or raise `JobFailed`."""
    if _children and _children[0].poll() is not None:
        _dismiss()
    if not _children:
        command = [sys.executable, "-c", _START, *sys.path]
        pipe = subprocess.PIPE
        _children.append(subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True))
    child = _children[0]
    assert child.stdin is not None and child.stdout is not None
    try:
        print(json.dumps(dataclasses.asdict(job)), file=child.stdin, flush=True)
        line = child.stdout.readline()
    except BaseException:
        _dismiss()
        raise
    if not line:
        from ensf_lr.app.folder.run_folder import RunFolder

        message = f"its process died with exit code {_dismiss()}"
        RunFolder(Path(job.folder), job.record()).note_failure(message)
        raise JobFailed(message)
    reply = json.loads(line)
    if "signal" in reply:
        raise Interrupted(reply["signal"], reply["advice"])
    if "error" in reply:
        raise JobFailed(reply["error"])
    return reply["metrics"]


@atexit.register
def _dismiss() -> int | None:
    """Let the child save a checkpoint and exit."""
    if not _children:
        return None
    child = _children.pop()
    child.communicate()
    return child.returncode


def serve() -> None:
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # A print in the user's code must not pass for a reply.
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    signal.signal(signal.SIGTERM, Interrupted.raise_from_signal)
    requests: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        with os.fdopen(os.dup(0)) as lines:
            for line in lines:
                requests.put(line)
        os.kill(os.getpid(), signal.SIGTERM)

    with suppress(KeyboardInterrupt, BrokenPipeError):
        threading.Thread(target=listen, daemon=True).start()
        reply: dict[str, Any] = {}
        while "signal" not in reply:
            reply = _answer(Job(**json.loads(requests.get())))
            print(json.dumps(reply), file=replies, flush=True)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)


def _answer(job: Job) -> dict[str, Any]:
    from ensf_lr.app.commands.run import execute

    try:
        return {"metrics": execute(job)}
    except JobFailed as error:
        return {"error": str(error)}
    except Interrupted as stop:
        return {"signal": stop.number, "advice": stop.advice}
