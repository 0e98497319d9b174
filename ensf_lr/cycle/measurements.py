"""The observations that a run works through."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ensf_lr.errors import InputError
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks


class Measurement(NamedTuple):
    """One time's observations. An empty `y` without `observe` means that there are none.

    Attributes:
        truth: The true state.
        observe: This time's own network, of the model's state without estimated parameters.
        row: Numbers by which the long table of the result names these observations.
        withheld: Which of them are only scored, and not assimilated.
        true_y: H of the truth, NaN where unknown. It gives the RMSE if `truth` does not.
    """

    time: float
    y: Tensor
    std: Tensor | None = None
    truth: Tensor | None = None
    observe: ObservationModel | None = None
    row: Tensor | None = None
    withheld: Tensor | None = None
    true_y: Tensor | None = None


class Measurements(Protocol):
    """A series whose times are known in advance, though its values may be made on demand."""

    @property
    def times(self) -> Sequence[float]: ...

    def starting_at(self, cycle: int) -> Iterator[Measurement]: ...

    def check(self, observe: Any, size: Any, dim: int) -> None:
        """Raise unless the series suits `dim` components, and `size` observations by `observe`.

        These two are None in a run that has no network of its own.
        """


class ArrayMeasurements:
    """A series held in arrays. `assimilate` documents the arguments."""

    def __init__(self, times: Any, observations: Any, std: Any = None, truth: Any = None) -> None:
        self.times = checks.times("times", times)
        self.observations = checks.tensor("observations", observations)
        self.std = None if std is None else checks.tensor("std", std)
        self.truth = None if truth is None else checks.tensor("truth", truth)

    def starting_at(self, cycle: int) -> Iterator[Measurement]:
        for k in range(cycle, len(self.times)):
            std, truth = (
                None if values is None else values[k] for values in (self.std, self.truth)
            )
            yield Measurement(self.times[k], self.observations[k], std, truth)

    def check(self, observe: ObservationModel | None, size: int, dim: int) -> None:
        if observe is None:
            raise InputError(
                "observe must be an ObservationModel for an array of observations; for a network "
                "that changes, use Assimilation.step(time, y, observe=...)"
            )
        shape = (len(self.times), size)
        _check_table("observations", self.observations, shape, "(times, outputs of the operator)")
        if self.std is not None:
            _check_table("std", self.std, shape, "that of observations")
            if (self.std <= 0).any():
                raise InputError(f"std must be positive, got {self.std.nan_to_num(1).min():g}")
            observe.with_std(self.std[0])
        if self.truth is not None:
            checked_truth(self.truth, (len(self.times), dim))


def checked_truth(truth: Any, shape: tuple[int, ...]) -> Tensor:
    values = checks.tensor("truth", truth)
    _check_table("truth", values, shape, "one value per time and state component")
    return values


def _check_table(name: str, values: Tensor, shape: tuple[int, ...], meaning: str) -> None:
    if values.shape != shape:
        raise InputError(f"{name} must have shape {shape}, {meaning}; got {tuple(values.shape)}")
    if values.isinf().any():
        place = tuple(values.isinf().nonzero()[0].tolist())
        raise InputError(f"{name} is infinite at {place}; mark an unknown value with NaN")
