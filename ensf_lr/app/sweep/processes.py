"""Starting workers with `multiprocessing`, in such a way that a user's file hides no library."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from multiprocessing import connection, forkserver, resource_tracker
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

_FORKS = sys.platform == "linux"  # macOS's system libraries do not survive a fork.
# A terminal or Slurm sends these to every process, and they are not meant for the fork server.
_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2} if _FORKS else set()
_lock = threading.RLock()


def start_server() -> bool:
    """Let the fork server begin its imports, and return whether there is one."""
    if _FORKS:
        forkserver.set_forkserver_preload(["ensf_lr.app.sweep.preload"])
        with suppress(OSError), _starting_python():  # The path of its socket may be too long.
            forkserver.ensure_running()
            return True
    return False


def stop_server() -> None:
    """End the fork server now. By itself it would finish its imports, and then tear torch down."""
    server: Any = forkserver._forkserver
    if server._forkserver_pid is not None:
        os.kill(server._forkserver_pid, signal.SIGKILL)
        server._stop()


def start_process(target: Callable[..., None], *arguments: Any, fork: bool) -> BaseProcess:
    """Call `target` in a new process, with our current folder and environment.

    Args:
        fork: Copy the fork server, whose libraries have read the environment already.
    """
    with _lock:
        fork = fork and start_server()
        context: Any = multiprocessing.get_context("forkserver" if fork else "spawn")
        inherited = Path.cwd(), dict(os.environ)
        process = context.Process(target=_enter, args=(*inherited, target, *arguments))
        # The child inherits our default start method, and fails on the one that joblib sets.
        multiprocessing.set_start_method(None, force=True)
        with nullcontext() if fork else _starting_python():
            process.start()
    return process


def exit_code(process: BaseProcess) -> int | None:
    """Wait for the end of `process`."""
    connection.wait([process.sentinel])
    with _lock:  # `start` too asks for the codes, and each can be read only once.
        process.join()
    return process.exitcode


def _enter(folder: Path, environment: dict[str, str], target: Any, *arguments: Any) -> None:
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    multiprocessing.set_start_method(None, force=True)  # A user's DataLoader gets the usual one.
    if _SIGNALS:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
    target(*arguments)


@contextmanager
def _starting_python() -> Iterator[None]:
    """Give a new interpreter our path, where `python -c` would put the current folder first."""
    with _lock:
        folder, before = Path.cwd(), os.environ.get("PYTHONPATH")
        os.environ["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        os.chdir(Path(os.__file__).parent)
        try:
            if _SIGNALS:
                signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
                resource_tracker.ensure_running()  # Its start unblocks two of them.
                signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
            yield
        finally:
            os.chdir(folder)
            del os.environ["PYTHONPATH"]
            os.environ.update({} if before is None else {"PYTHONPATH": before})
            if _SIGNALS:
                signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
