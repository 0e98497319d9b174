"""Writing a table of located measurements as a DART observation sequence."""

import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ensf_lr.errors import InputError
from ensf_lr.formats.dart.fields import Fields, fields_of
from ensf_lr.runtime.atomic import replacing

_BLOCK_VALUES = 500_000
_LABEL = re.compile(r"^\s*OBS\s*\d+\s*$", re.MULTILINE)


def write_obs_seq(path: str | os.PathLike[str], table: pd.DataFrame) -> None:
    """Write DART's ASCII format, in time order. The file appears whole or not at all.

    Args:
        table: What `read_located` gave, or any table with `std` and a place: `lat` and `lon`
            in degrees (with `vertical` and `vertical_kind`, if any), `x` on a circle of length
            1, or `x`, `y` and `z`. `variable` names the type, and `time` holds dates or
            durations. Without a `value` it is a network, an `obs_seq.in`. Columns with the name
            of a DART copy or quality value, such as `truth`, are written too.

    Raises:
        InputError: The table lacks something, or holds what the format cannot.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, not be of type {type(path).__name__}")
    fields = fields_of(table)
    if any(map(_LABEL.search, filter(None, fields.type_lines))):
        raise InputError("table: 'type_lines' holds a line that would start a record")
    path = Path(path).expanduser()
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"path must name a file in a folder that exists, not {str(path)!r}")
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="\n") as file:
        file.write(_header(fields))
        file.writelines(_records(fields))


def _header(fields: Fields) -> str:
    count = len(fields.seconds)
    lines = [
        " obs_sequence",
        "obs_type_definitions",
        f"{len(fields.types):12}",
        *(f"{number:12} {name}" for name, number in fields.types.items()),
        f"  num_copies: {len(fields.copies):12}  num_qc: {len(fields.qualities):12}",
        f"  num_obs: {count:12}  max_num_obs: {count:12}",
        *(label for label, _ in fields.copies + fields.qualities),
        f"  first: {1:12}  last: {count:12}",
    ]
    return "\n".join(lines) + "\n"


def _records(fields: Fields) -> Iterator[str]:
    """The records, a block at a time. `repr` is the shortest text that reads back exactly."""
    values = [column for _, column in fields.copies + fields.qualities]
    form: Callable[..., str] = (
        " OBS {:12}\n" + "  {!r}\n" * len(values) + "{:12}{:12}{:12}\n"
        + f"obdef\n{fields.location}\n" + "  {!r}" * len(fields.place)
        + "\nkind\n{:12}\n{}{:6} {:10}\n  {!r}\n"
    ).format  # fmt: skip
    order = np.argsort(fields.seconds, kind="stable")
    step = max(1, _BLOCK_VALUES // (len(values) + 10))
    for start in range(0, len(order), step):
        rows = order[start : start + step]
        keys = np.arange(start + 1, start + 1 + len(rows))
        days, seconds = np.divmod(fields.seconds[rows], 86400)
        columns: list[Any] = [
            keys,
            *(column[rows] for column in values),
            np.where(keys > 1, keys - 1, -1),
            np.where(keys < len(order), keys + 1, -1),
            fields.group[rows],
            *(coordinate[rows] for coordinate in fields.place),
            fields.type_numbers[rows],
            np.array([own and own + "\n" for own in fields.type_lines[rows]], dtype=object),
            seconds,
            days,
            fields.variance[rows],
        ]
        yield "".join(map(form, *(column.tolist() for column in columns)))
