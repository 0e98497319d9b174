"""The keys under `data` as options of the readers, and the readers' notes as the command's."""

import dataclasses
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ensf_lr.app.job import DATA_FILES, Job
from ensf_lr.errors import InputError, InputNote
from ensf_lr.formats.contents import variables_in

TEXT_OPTIONS = ("decimal", "encoding")
TIME_OPTIONS = ("time_unit", "time_origin", "dayfirst")


def options(job: Job, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: job.config["data"][key] for key in keys}


def variable_of(job: Job, role: str) -> str | None:
    """Return `data.variable` for one of the files.

    A plain name is for each file that holds a variable of that name. If none does, it is for the
    first that could, whose reader then lists what there is.
    """
    data = job.config["data"]
    given = data["variable"]
    if isinstance(given, Mapping):
        for key, name in given.items():
            if key not in DATA_FILES:
                raise InputError(f"data.variable has {key!r}; its keys are {', '.join(DATA_FILES)}")
            if name is not None and data[key] is None:
                raise InputError(f"data.variable.{key} needs data.{key}")
        return _name(given.get(role))
    if _name(given) is None:
        return None
    files = {key: job.path(data[key]) for key in DATA_FILES if data[key] is not None}
    # One file that serves twice, as a result does, has another variable for its second role.
    first_role = {path: key for key, path in reversed(files.items())}
    held = {key: variables_in(path) for key, path in files.items() if key in first_role.values()}
    able = [key for key, found in held.items() if found is not None]
    takers = [key for key in able if str(given) in (held[key] or ())] or able[:1] or list(held)[:1]
    return str(given) if role in takers else None


def changed(job: Job, section: str, **keys: Any) -> Job:
    """Return the job with other values for some keys of a section."""
    config = {**job.config, section: {**job.config[section], **keys}}
    return dataclasses.replace(job, config=config)


def note(remark: str) -> None:
    print(f"note: {remark}", file=sys.stderr)


@contextmanager
def printing_notes() -> Iterator[None]:
    with warnings.catch_warnings():
        show = warnings.showwarning

        def print_notes(message: Any, category: Any, *place: Any, **more: Any) -> None:
            if issubclass(category, InputNote):
                note(str(message))
            else:
                show(message, category, *place, **more)

        warnings.simplefilter("always", InputNote)
        warnings.showwarning = print_notes
        yield


def _name(given: Any) -> str | None:
    if isinstance(given, list | Mapping):
        raise InputError(
            f"data.variable must be a name, or map {', '.join(DATA_FILES)} to names; got {given!r}"
        )
    return None if given is None else str(given)
