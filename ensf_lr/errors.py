"""The package's exceptions and warnings. Each takes one message, so that it pickles."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_on_command_line = ContextVar("on_command_line", default=False)
# An argument is named as the last part of its config key, except for these.
_ARGUMENTS = {
    "data.ensemble": "prior",
    "ensemble.size": "members",
    "localization.period": "axis_period",
    "hydra.run.dir": "output",
}
_SECTIONS = ("data", "observation", "localization", "inflation", "hybrid")


class InputError(ValueError):
    """An argument, config key or file is wrong. The message names which, and why."""


class OperatorError(InputError):
    """The operator is undefined for some member, at an observation that is present.

    A run keeps its cycles so far.
    """


class DivergenceError(ArithmeticError):
    """The ensemble has left the range of floating-point numbers, in one analysis or `step`."""


class CompilationWarning(UserWarning):
    """A kernel could not be compiled and runs eagerly."""


class LostTruthWarning(UserWarning):
    """The innovations are far larger than the ensemble and the observation noise explain.

    That is, over ten cycles their median square is more than six times its expected size.
    """


class DivergenceWarning(UserWarning):
    """A run stopped early, and returned its series so far.

    Its status is "diverged", or "failed" if the operator failed.
    """


class InputNote(UserWarning):
    """An input was taken, but a part of it was passed over or may not be meant as it stands."""


def option(key: str) -> str:
    """Name an option for a message: by its key on the command line, and else by its argument.

    >>> option("observation.std"), option("data.types.BUOY"), option("data.ensemble")
    ('std', 'types.BUOY', 'prior')
    """
    if _on_command_line.get():
        return key
    section, _, rest = key.partition(".")
    return _ARGUMENTS.get(key, rest if rest and section in _SECTIONS else key)


@contextmanager
def naming_config_keys() -> Iterator[None]:
    """Make `option` speak to a user of the command line."""
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the name of a file or an option before the message of an `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
