"""The series of an unfinished run: a file that only grows, so that a crash spoils only its end."""

import io
import os
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ensf_lr.errors import InputError

_LENGTH_BYTES = 8
_READ_BYTES = 2**24


class Journal:
    """Blocks of named arrays, each stored as its length and an .npz archive.

    Args:
        mark: A `mark()` of an earlier journal at `path`, to continue from there.
    """

    def __init__(self, path: Path, mark: tuple[int, int] | None = None) -> None:
        self.path = path
        self._length, self._checksum = mark or (0, 0)
        if self._length and _checksum(path, self._length) != self._checksum:
            raise InputError(f"{path}, which holds the checkpoint's series, is missing or damaged")
        with path.open("ab") as file:
            file.truncate(self._length)

    def append(self, block: Mapping[str, Any]) -> None:
        archive = io.BytesIO()
        arrays: dict[str, Any] = {name: values.numpy() for name, values in block.items()}
        np.savez(archive, **arrays)
        parts = archive.tell().to_bytes(_LENGTH_BYTES, "little"), archive.getbuffer()
        with self.path.open("rb+") as file:
            file.seek(self._length)
            file.writelines(parts)
        for part in parts:
            self._length += len(part)
            self._checksum = zlib.crc32(part, self._checksum)

    def mark(self) -> tuple[int, int]:
        """Make the blocks so far durable, and return their length and checksum."""
        with self.path.open("rb+") as file:
            os.fsync(file.fileno())
        return self._length, self._checksum

    def blocks(self) -> Iterator[dict[str, np.ndarray]]:
        with self.path.open("rb") as file:
            while file.tell() < self._length:
                size = int.from_bytes(file.read(_LENGTH_BYTES), "little")
                with np.load(io.BytesIO(file.read(size)), allow_pickle=False) as archive:
                    yield dict(archive)


def _checksum(path: Path, length: int) -> int | None:
    if not path.is_file() or path.stat().st_size < length:
        return None
    checksum = 0
    with path.open("rb") as file:
        for start in range(0, length, _READ_BYTES):
            checksum = zlib.crc32(file.read(min(_READ_BYTES, length - start)), checksum)
    return checksum
