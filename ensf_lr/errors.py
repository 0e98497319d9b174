"""The package's exceptions and warnings. Each takes one message, so that it pickles."""


class InputError(ValueError):
    """An argument, config key or file is wrong. The message names which, and why."""


class OperatorError(InputError):
    """The operator is undefined for some member, at an observation that is present."""


class DivergenceError(ArithmeticError):
    """The ensemble has left the range of floating-point numbers."""


class CompilationWarning(UserWarning):
    """A kernel could not be compiled and runs eagerly."""


class LostTruthWarning(UserWarning):
    """The innovations are far larger than the ensemble and the observation noise explain."""


class DivergenceWarning(UserWarning):
    """A run stopped early because it diverged."""
