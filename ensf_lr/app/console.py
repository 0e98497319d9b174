"""The command's output streams."""

import io
import os
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, TextIO

from ensf_lr.errors import InputNote

_REMARKS = ("warning: ", "note: ")


class Stream:
    """A text stream that outlives its reader, as `| head` needs, and can drop repeated remarks.

    Attributes:
        is_first: Given a name for a warning or a note, tells whether to print it.
    """

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._dropping = stream, False
        self._seen: Counter[str] = Counter()
        self.is_first: Callable[[str], bool] = lambda name: True

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        if text.startswith(_REMARKS):
            # Ranks may word the details differently, which follow the first colon.
            topic = ": ".join(text.split(": ")[:2])[:200]
            self._seen[topic] += 1
            self._dropping = not self.is_first(f"{self._seen[topic]} {topic}")
        elif text != "\n":  # `print` writes the end of a line apart.
            self._dropping = False
        if not self._dropping:
            self._attempt(self._stream.write, text)
        self._dropping &= not text.endswith("\n")
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Callable[..., Any], *arguments: Any) -> None:
        try:
            action(*arguments)
        except BrokenPipeError:
            with Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


def prepare_console() -> None:
    """Print each warning on one line, and an `InputNote` as a note."""
    warnings.formatwarning = lambda message, category, *_, **__: (
        f"{'note' if issubclass(category, InputNote) else 'warning'}: {message}\n"
    )
    warnings.simplefilter("always", InputNote)
    for name in ("stdout", "stderr"):
        if isinstance(stream := getattr(sys, name), io.TextIOWrapper):
            setattr(sys, name, Stream(stream))


def print_remarks_if(is_first: Callable[[str], bool]) -> None:
    if isinstance(sys.stderr, Stream):
        sys.stderr.is_first = is_first
