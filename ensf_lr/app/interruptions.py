"""How a job can end early. Each exception pickles, so that it can leave a launcher's worker."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# Set while a scheduler's signals only announce that the end is near.
_only_notices = threading.Event()
_notices: list[int] = []


class JobFailed(Exception):
    """A job ended without a result. The message is ready for the user."""


class Interrupted(KeyboardInterrupt):
    """SIGINT or SIGTERM arrived."""

    def __init__(self, number: int, advice: str = "") -> None:
        super().__init__(number, advice)
        self.number, self.advice = int(number), advice

    def __str__(self) -> str:
        return f"stopped by {signal.Signals(self.number).name}{self.advice}"

    @classmethod
    def raise_from_signal(cls, number: int, frame: Any) -> None:
        if not _is_notice(number):
            raise cls(number)


def leave_stopping_to_parent() -> None:
    """Take SIGTERM, SIGUSR1 and SIGUSR2 as requests for a checkpoint, until `stop_now`.

    Slurm sends them to every process of a job, and submitit, in the parent, decides whether the
    job goes back into the queue. Were the worker to stop by itself, the job would count as failed.
    """
    _only_notices.set()
    for number in (signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, lambda number, frame: _notices.append(number))


def stop_now() -> None:
    """End the running job as SIGTERM does. Any thread may call this."""
    _only_notices.clear()
    signal.raise_signal(signal.SIGTERM)


def take_notice() -> bool:
    """Return whether a checkpoint has been requested since the last call."""
    count = len(_notices)
    del _notices[:count]
    return count > 0


def _is_notice(number: int) -> bool:
    if notice := number == signal.SIGTERM and _only_notices.is_set():
        _notices.append(number)
    return notice


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Collect SIGINT and SIGTERM in a list, so that a cycle can end first. A second SIGINT acts."""
    received: list[int] = []

    def note(number: int, frame: Any) -> None:
        if number == signal.SIGINT and number in received:
            raise Interrupted(number)
        if not _is_notice(number):
            received.append(number)

    previous = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Let the block finish writing, and act on a signal only then."""
    with deferred_signals() as received:
        yield
    if received:
        raise Interrupted(received[0])
