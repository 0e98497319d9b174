"""Letting a command show how far one long analysis has come."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

_Item = TypeVar("_Item")
Display = Callable[[Collection[Any]], Iterable[Any]]

_display: ContextVar[Display | None] = ContextVar("display", default=None)


def counted(items: Collection[_Item]) -> Iterable[_Item]:
    """Mark the outermost loop of a piece of work."""
    display = _display.get()
    return items if display is None or len(items) < 2 else display(items)


@contextmanager
def shown_by(display: Display | None) -> Iterator[None]:
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
