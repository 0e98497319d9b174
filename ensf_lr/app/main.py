"""The entry point: errors without tracebacks, and an exit code."""

import gc
import os
import signal
import sys

import ensf_lr
from ensf_lr.app.console import prepare_console, print_remarks_if
from ensf_lr.app.interruptions import Interrupted
from ensf_lr.app.startup import importing


def main() -> None:
    """Exit with 0, with 1 if a job failed or the input is wrong, or with 128 + a signal."""
    prepare_console()
    if os.environ.get("RANK", "0") != "0":
        print_remarks_if(lambda name: False)  # Until the ranks meet, rank 0 has the same to say.
    signal.signal(signal.SIGTERM, Interrupted.raise_from_signal)
    try:
        code = _run_command(sys.argv[1:])
    except KeyboardInterrupt as interruption:
        stop = interruption if isinstance(interruption, Interrupted) else Interrupted(signal.SIGINT)
        print(stop, file=sys.stderr)
        code = 128 + stop.number
    sys.stdout.flush()
    if code and "RANK" in os.environ and os.environ.get("WORLD_SIZE", "1") != "1":
        os._exit(code)  # A process group's teardown can wait for ever for a rank that is gone.
    gc.freeze()  # The teardown would search all of torch's objects for garbage.
    if code:
        sys.exit(code)


def _run_command(arguments: list[str]) -> int:
    if "--version" in arguments:  # Hydra would print its own.
        print(f"ensf-lr {ensf_lr.__version__}")
        return 0
    if {"-m", "--multirun"} & set(arguments) and arguments[0] != "analyse":
        from ensf_lr.app.sweep.processes import start_server

        start_server()  # It imports torch while this process composes the jobs.
    with importing():
        from ensf_lr.app.cli import run_command

    return run_command(arguments)


def __getattr__(name: str) -> type:
    # Configs name this callback, and its base class is slow to import.
    if name != "NoteSweepFolder":
        raise AttributeError(name)
    from ensf_lr.app.cli import NoteSweepFolder

    return NoteSweepFolder
