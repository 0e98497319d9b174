"""The versions of the stored formats. A new one needs a migration and a fixture in the tests."""

from pathlib import Path
from typing import Any

from ensf_lr.errors import InputError

RESULT_VERSION = 2  # result.nc with the dimensions of a grid, or a long table of observations
FLAT_VERSION = 1  # any other result.nc, and metrics.json
CHECKPOINT_VERSION = 2  # the checkpoint and its journal


def check_version(path: Path, found: Any, newest: int) -> None:
    if not str(found).isdigit():
        raise InputError(f"{path} has no format_version, so ensf_lr did not write it")
    if int(found) > newest:
        raise InputError(
            f"{path} has format version {found}, but this release reads up to {newest}; "
            "upgrade ensf_lr"
        )
