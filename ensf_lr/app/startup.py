"""Keeping the garbage collector away from the libraries' objects, which stay to the end anyway."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def importing() -> Iterator[None]:
    """Import large libraries inside this block."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
