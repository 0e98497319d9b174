"""The observations that a run works through."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ensf_lr.errors import InputError
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks


class Measurement(NamedTuple):
    time: float
    y: Tensor
    std: Tensor | None = None
    truth: Tensor | None = None
    observe: ObservationModel | None = None  # This time's own network, if it changes.


class Measurements(Protocol):
    """A series whose times are known in advance, though its values may be made on demand."""

    @property
    def times(self) -> Sequence[float]: ...

    def starting_at(self, cycle: int) -> Iterator[Measurement]: ...

    def check(self, observe: ObservationModel, size: int, dim: int) -> None:
        """Raise unless the series suits `size` observations of `dim` components."""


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

    def check(self, observe: ObservationModel, size: int, dim: int) -> None:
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
