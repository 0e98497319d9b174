"""Starting a sweep's workers. On Linux one process imports torch, and each is a fork of it.

`multiprocessing` has such a server, but lets the current folder hide libraries from it.
"""

import atexit
import os
import signal
import socket
import subprocess
import sys
import threading
from typing import IO, NamedTuple

from ensf_lr.app.sweep.serving import import_the_package, serve

_FORKS = sys.platform == "linux"  # macOS's system libraries do not survive a fork.
# The current folder stays off the front of the path, where a user's file could hide a library.
_START = "import sys; sys.path[:] = sys.argv[1:]; from ensf_lr.app.sweep import nursery; nursery."

_lock = threading.RLock()
_running: list[tuple["subprocess.Popen[bytes]", socket.socket]] = []


class Child(NamedTuple):
    """A worker's pipes. If it has no `process`, its exit code is the last line of `replies`."""

    requests: IO[str]
    replies: IO[str]
    process: "subprocess.Popen[str] | None"


def open_nursery() -> None:
    """Let the imports begin, if they have not."""
    with _lock:
        if _running and _running[0][0].poll() is not None:
            close_nursery()
        if _FORKS and not _running:
            ours, theirs = socket.socketpair()
            with theirs:
                command = [sys.executable, "-c", _START + "fork_on_request()", *sys.path]
                _running.append((subprocess.Popen(command, stdin=theirs.fileno()), ours))


@atexit.register
def close_nursery() -> None:
    """Its workers go on."""
    with _lock:
        while _running:
            process, connection = _running.pop()
            connection.close()
            process.kill()
            process.wait()


def new_child() -> Child:
    if not _FORKS:
        command, pipe = [sys.executable, "-c", _START + "serve(0, 1)", *sys.path], subprocess.PIPE
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)
        assert process.stdin is not None and process.stdout is not None
        return Child(process.stdin, process.stdout, process)
    (its_requests, requests), (replies, its_replies) = os.pipe(), os.pipe()
    with _lock:
        open_nursery()
        socket.send_fds(_running[0][1], [b"+"], [its_requests, its_replies])
    os.close(its_requests)
    os.close(its_replies)
    return Child(os.fdopen(requests, "w"), os.fdopen(replies), None)


def fork_on_request() -> None:
    # These reach every process of the terminal or the Slurm job. We end when the parent does.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, signal.SIG_IGN)
    connection = socket.socket(fileno=os.dup(0))
    import_the_package()
    while pipes := socket.recv_fds(connection, 1, 2)[1]:
        if os.fork() == 0:
            connection.close()
            _watch_a_worker(*pipes)
            return
        for pipe in pipes:
            os.close(pipe)


def _watch_a_worker(requests: int, replies: int) -> None:
    """Fork the worker, and return only there. Here, report how it ended."""
    if (worker := os.fork()) == 0:
        for number in (signal.SIGUSR1, signal.SIGUSR2):
            signal.signal(number, signal.SIG_DFL)
        serve(requests, replies)
        return
    try:
        os.close(requests)
        os.write(replies, b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(worker, 0)[1]))
    finally:
        os._exit(0)
