"""Which observation, or which state component, each column of a file holds."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ensf_lr.errors import InputError
from ensf_lr.formats import TimeSeries
from ensf_lr.formats.source import listed
from ensf_lr.geometry.vocabulary import canonical
from ensf_lr.observations.footprint import components_read
from ensf_lr.observations.model import ObservationModel
from ensf_lr.placement.status import note
from ensf_lr.runtime import memory
from ensf_lr.runtime.boundary import call_operator

_NUMBERED = re.compile(r"\s*([^\W\d_]*)[ _.-]?[\[(]?(\d{1,12})[\])]?\s*(?:[\[(].*[\])])?\s*")
_OF_THE_STATE = ("x", "state", "component")


def arranged(
    name: str, observed: TimeSeries, model: nn.Module, observe: ObservationModel, sample: Tensor
) -> tuple[Any, Any, ObservationModel]:
    """Return a series' values and std in the order of the operator's outputs, and its network.

    Args:
        observe: The run's network. A long table may add to it.
        sample: A few states, to try the operator on.
    """
    parts = observed.values, observed.std
    if observed.indices is not None:
        observe, columns = _long_network(name, observed.indices, observe, sample)
        size = observe(sample).shape[1]
        values, std = (part if part is None else scattered(part, columns, size) for part in parts)
        return values, std, observe
    if observed.values.shape[1] != (size := observe(sample).shape[1]):
        raise InputError(
            f"{name} has {observed.values.shape[1]} columns of values, but observation.indices and "
            f"the operator give {size} observations"
        )
    components = _observed_components(observe, sample) if observed.names else None
    order = by_name(name, observed.names, components, model)
    values, std = (part if part is None else part[:, order] for part in parts)
    return values, std, observe


def by_name(
    name: str, labels: Sequence[str] | None, components: Sequence[int] | None, model: nn.Module
) -> np.ndarray | slice:
    """Return the columns in the order of `components` if `labels` name just those; else all."""
    if labels is None or components is None:
        return slice(None)
    own = [canonical(label) for label in getattr(model, "component_names", None) or ()]
    if all(canonical(label) in own for label in labels):
        named = [own.index(canonical(label)) for label in labels]
        if sorted(named) != sorted(components):
            note(
                f"{name} has the columns {listed(labels)}, which are read by position as the "
                f"components {', '.join(map(str, components))}; see observation.indices"
            )
    else:
        named = _numbers_in(labels, min(components))
    if sorted(named) != sorted(components) or named == list(components):
        return slice(None)
    columns = np.empty(len(named), dtype=np.int64)
    columns[np.argsort(components, kind="stable")] = np.argsort(named, kind="stable")
    ordered = [labels[at] for at in columns.tolist()]
    note(f"{name}: the columns are matched by name, as {listed(ordered)}")
    return columns


def _observed_components(observe: ObservationModel, sample: Tensor) -> list[int] | None:
    """Return the component of each observation, or None if the operator mixes them."""
    components = observe.components(sample).tolist()
    reads = components_read(observe.footprint(sample), components)
    return components if reads == [[component] for component in components] else None


def _long_network(
    name: str, indices: np.ndarray, observe: ObservationModel, sample: Tensor
) -> tuple[ObservationModel, np.ndarray]:
    """Return the observation model of a long table, and the place in y of each of its columns."""
    components, size = _observed_components(observe, sample), observe(sample).shape[1]
    free: dict[int, list[int]] = {}
    for output, label in enumerate(range(size) if components is None else components):
        free.setdefault(label, []).append(output)
    if strangers := [index for index in indices.tolist() if index not in free]:
        _check_may_replace(name, strangers[0], int(indices.max()), components, observe, sample)
        note(
            f"{name} has state components outside observation.indices, such as {strangers[0]}; "
            "the file's are used"
        )
        return observe.with_inputs(observe.operator, indices, None), np.arange(len(indices))
    first = {label: outputs[0] for label, outputs in free.items()}
    outputs, columns = list(range(size)), []
    for index in indices.tolist():
        if not free[index]:  # The table has more readings at once than the network has sensors.
            free[index].append(len(outputs))
            outputs.append(first[index])
        columns.append(free[index].pop(0))
    if len(outputs) > size:
        observe = _repeated(name, observe, outputs, sample)
    return observe, np.array(columns)


def scattered(values: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    table = unknown(len(values), size)
    table[:, columns] = values
    return table


def unknown(rows: int, columns: int) -> np.ndarray:
    what = f"a table of {rows:,} times and {columns:,} columns"
    memory.require(16 * rows * columns, torch.device("cpu"), what, "split the data")
    return np.full((rows, columns), np.nan)


def _numbers_in(labels: Sequence[str], lowest: int) -> list[int]:
    """Return the components of labels such as x12, or none."""
    found = [match for label in labels if (match := _NUMBERED.fullmatch(label))]
    stems = {match[1].lower() for match in found}
    if len(found) < len(labels) or len(stems) > 1:
        return []
    numbers = [int(match[2]) for match in found]
    if stems <= set(_OF_THE_STATE):
        return [number - 1 for number in numbers] if min(numbers) == lowest + 1 else numbers
    # sensor1, sensor2 and pandas' 0, 1 only count the columns.
    counts = numbers[0] in (0, 1) and numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    return [] if counts else numbers


def _check_may_replace(
    name: str,
    stranger: int,
    largest: int,
    components: list[int] | None,
    observe: ObservationModel,
    sample: Tensor,
) -> None:
    if components is None:
        raise InputError(
            f"{name} has index {stranger}, but for an operator that mixes components the index "
            f"numbers its outputs, 0 to {observe(sample).shape[1] - 1}"
        )
    if largest >= sample.shape[1]:
        raise InputError(
            f"{name} has index {largest}, but the state has {sample.shape[1]} components"
        )
    is_listed = observe.noise_std().ndim or (observe.period is not None and observe.period.ndim)
    if not observe.footprint(sample).pointwise or is_listed or observe.positions is not None:
        raise InputError(f"{name} has index {stranger}, which is not in observation.indices")


class Repeated(nn.Module):
    """The outputs of an operator, some of them more than once."""

    outputs: Tensor

    def __init__(self, operator: nn.Module, outputs: Tensor) -> None:
        super().__init__()
        self.operator = operator
        self.register_buffer("outputs", outputs)

    def forward(self, x: Tensor) -> Tensor:
        return call_operator(self.operator, x).index_select(-1, self.outputs)


def _repeated(
    name: str, observe: ObservationModel, outputs: list[int], sample: Tensor
) -> ObservationModel:
    if observe.covariance is not None:
        raise InputError(
            f"{name} has several rows for index {outputs[-1]} at one time, but "
            "observation.covariance does not say how their errors are related"
        )

    def each(values: Any) -> Any:
        return values if values is None or values.ndim == 0 else values[outputs]

    operator, indices, reads = observe.operator, observe.components(sample), observe.reads
    if observe.footprint(sample).pointwise:
        indices = indices[outputs]
    else:
        operator = Repeated(operator, indices.new_tensor(outputs))
    repeated = ObservationModel(
        operator,
        indices,
        each(observe.std),
        reads=reads and [reads[output] for output in outputs],
        positions=each(observe.positions),
        period=each(observe.period),
    )
    repeated.noise = observe.noise
    return repeated
