"""NumPy's .npy and .npz files. Each header is checked before its data is loaded."""

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ensf_lr.errors import option
from ensf_lr.formats import limits
from ensf_lr.formats.cf import as_float64
from ensf_lr.formats.dates import parse_dates
from ensf_lr.formats.registry import Format
from ensf_lr.formats.series import Members, Rows
from ensf_lr.formats.source import Options, Source, listed
from ensf_lr.geometry import vocabulary

_VALUES_AT_ONCE = 2**20


class Npy(Format):
    name = "a bare array"
    signatures = (b"\x93NUMPY",)
    suffixes = (".npy",)

    def rows(self, source: Source, options: Options) -> Rows:
        array = _matrix(source)
        return Rows(source, times=array[:, 0], values=array[:, 1:])

    def members(self, source: Source, options: Options) -> Members:
        return Members(_matrix(source), None, source)


class Npz(Format):
    name = "an archive of bare arrays"
    signatures = (b"PK\x03\x04", b"PK\x05\x06")
    suffixes = (".npz",)
    has_variables = True

    def labels(self, source: Source, options: Options) -> list[str]:
        with _archive(source) as archive:
            return _keys(archive)

    def rows(self, source: Source, options: Options) -> Rows:
        return _npz_rows(source, options)

    def members(self, source: Source, options: Options) -> Members:
        with _archive(source) as archive:
            keys = _keys(archive)
            usual = keys if len(keys) == 1 else ("ensemble", "members")
            key = _select_array(keys, options.variable, usual, source)
            return Members(_numbers(archive, key, source), None, source)


def npy_mapped(source: Source) -> np.ndarray | None:
    """A finite matrix of floats that loads the rows that are used, as a rank wants its members.

    None for any other content, which `read_ensemble` then reads or refuses.
    """
    try:
        array = npy.open_memmap(source.path, mode="c")
    except (OSError, ValueError, OverflowError):
        return None
    if array.dtype not in (np.float32, np.float64) or array.ndim != 2 or not array.size:
        return None
    limits.check_shape(array.shape, "the array", source)
    with source.reading("a .npy file"), source.path.open("rb") as file:
        file.seek(array.offset)  # Checking through the map would leave it all in memory.
        while (part := np.fromfile(file, array.dtype, _VALUES_AT_ONCE)).size:
            if not np.isfinite(part).all():
                return None
    return array


def _npz_rows(source: Source, options: Options) -> Rows:
    with _archive(source) as archive:
        keys = _keys(archive)
        timed = vocabulary.time_positions(keys)
        if len(timed) != 1:
            raise source.error(f"needs one array named 'times', but holds {listed(keys)}")
        usual = options.role, "values", "value", "observations"
        key = _select_array(keys, options.variable, usual, source)
        times = _member(archive, keys[timed[0]], source)
        values = _numbers(archive, key, source)
        std = _numbers(archive, "std", source) if "std" in keys and key != "truth" else None
        is_long = "index" in keys and values.ndim == 1
        index = _numbers(archive, "index", source) if is_long else None
    if times.ndim != 1 or values.ndim not in (1, 2) or len(values) != len(times):
        raise source.error(
            f"{key!r} needs one row per time, but has shape {values.shape} "
            f"while the times have shape {times.shape}"
        )
    if index is not None and index.shape != values.shape:
        raise source.error(f"'index' has shape {index.shape}, but {key!r} has {values.shape}")
    if std is not None:
        if std.shape not in ((), values.shape[1:], values.shape):
            raise source.error(
                f"'std' has shape {std.shape}; it must be one number, one per column, "
                f"or shaped like {key!r}, {values.shape}"
            )
        std = _as_columns(np.broadcast_to(std, values.shape))
    if times.dtype.kind in "US":
        times = parse_dates(times.astype(str).tolist(), options.dayfirst, source)
    return Rows(source, times, _as_columns(values), std, index)


def _matrix(source: Source) -> np.ndarray:
    with source.reading("a .npy file"), source.open() as file:
        array = as_float64(_load(file, "the array", source), "the array", source)
    if array.ndim != 2 or array.size == 0:
        raise source.error(f"the array must be 2-D and not empty, but has shape {array.shape}")
    return array


@contextmanager
def _archive(source: Source) -> Iterator[zipfile.ZipFile]:
    with source.reading("a .npz file"), source.open() as file, zipfile.ZipFile(file) as archive:
        yield archive


def _as_columns(array: np.ndarray) -> np.ndarray:
    return array[:, None] if array.ndim == 1 else array


def _keys(archive: zipfile.ZipFile) -> list[str]:
    return [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]


def _select_array(
    keys: list[str], variable: str | None, usual: Sequence[str], source: Source
) -> str:
    wanted = usual if variable is None else [variable]
    for key in wanted:
        if key in keys:
            return key
    raise source.error(
        f"has no array named {' or '.join(map(repr, dict.fromkeys(wanted)))}; "
        f"pass {option('data.variable')} to pick one of {listed(keys)}"
    )


def _numbers(archive: zipfile.ZipFile, key: str, source: Source) -> np.ndarray:
    return as_float64(_member(archive, key, source), repr(key), source)


def _member(archive: zipfile.ZipFile, key: str, source: Source) -> np.ndarray:
    with archive.open(f"{key}.npy") as file:
        return _load(file, repr(key), source)


def _load(file: IO[bytes], what: str, source: Source) -> np.ndarray:
    version = npy.read_magic(file)
    read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise source.error(
            f"{what} holds pickled Python objects, which are never loaded; "
            "convert it to numbers or datetime64 before saving"
        )
    # A string or a record counts as the float64 values that would fit in it.
    words = -(-dtype.itemsize // 8)
    limits.check_shape(shape if words <= 1 else (*shape, words), what, source)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
