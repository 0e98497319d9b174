"""A worker's side: it answers each job, a line of JSON, with another.

It stops when its input closes, so it does not outlive the sweep.
"""

import atexit
import json
import os
import queue
import signal
import sys
import threading
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from ensf_lr.app import interruptions
from ensf_lr.app.console import prepare_console
from ensf_lr.app.interruptions import Interrupted, JobFailed
from ensf_lr.app.job import Job
from ensf_lr.app.startup import importing, leave


def import_the_package() -> None:
    with importing():
        for module in ("ensf_lr.app.commands.run", "ensf_lr.store.result_writer"):
            import_module(module)


def serve(requests: int, replies: int) -> None:
    """Serve the pipes with these descriptors."""
    # On Windows, loading a library hangs while a thread reads descriptor 0, so we read a copy.
    lines, answers = os.fdopen(os.dup(requests)), os.fdopen(os.dup(replies), "w")
    for descriptor in {requests, replies} - {0, 1}:
        os.close(descriptor)  # Unlike the copies, a user's subprocess would inherit them.
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)  # A print in the user's code must not pass for a reply.
    prepare_console()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, Interrupted.raise_from_signal)
    if "SUBMITIT_EXECUTOR" in os.environ:
        interruptions.leave_stopping_to_parent()
    jobs: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        for line in lines:
            jobs.put(line)
        interruptions.stop_now()
        jobs.put("")

    packaged = True
    try:
        with suppress(KeyboardInterrupt, BrokenPipeError):
            threading.Thread(target=listen, daemon=True).start()
            import_the_package()
            reply: dict[str, Any] = {}
            while "signal" not in reply and (line := jobs.get()):
                job = Job(**json.loads(line))
                packaged &= job.is_packaged()
                reply = _answer(job)
                print(json.dumps(reply), file=answers, flush=True)
    finally:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
    if packaged:  # Then nothing needs the interpreter's teardown, which is slow with torch.
        atexit._run_exitfuncs()
        sys.stderr.flush()
        os._exit(0)
    leave()


def _answer(job: Job) -> dict[str, Any]:
    from ensf_lr.app.commands.run import execute

    try:
        return {"metrics": execute(job)}
    except JobFailed as error:
        return {"error": str(error)}
    except Interrupted as stop:
        return {"signal": stop.number, "advice": stop.advice}
    except KeyboardInterrupt:
        return {"signal": signal.SIGINT, "advice": ""}
