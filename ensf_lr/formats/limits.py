"""Size limits, checked before the memory is asked for."""

import math
from collections.abc import Sequence

from ensf_lr.formats.source import Source

MAX_TEXT_BYTES = 512 * 2**20
MAX_TEXT_LINES = 20_000_000
MAX_VALUES = 100_000_000
MAX_RECORDS = 10_000_000
MAX_RECORD_VALUES = 250_000_000


def check_text_bytes(size: int, source: Source) -> None:
    if size > MAX_TEXT_BYTES:
        raise source.error(
            f"{size:,} bytes is over the limit of {MAX_TEXT_BYTES:,} for a text table; "
            "split it, or save it as NetCDF"
        )


def check_text_lines(count: int, source: Source) -> None:
    if count > MAX_TEXT_LINES:
        raise source.error(
            f"{count:,} lines is over the limit of {MAX_TEXT_LINES:,} for a text table; "
            "split it, or save it as NetCDF"
        )


def check_shape(shape: Sequence[int], what: str, source: Source) -> None:
    if math.prod(shape) > MAX_VALUES:
        size = " x ".join(f"{length:,}" for length in shape)
        raise source.error(f"{what} holds {size} values, over the limit of {MAX_VALUES:,}")


def check_records(records: int, copies: int, source: Source, line: int) -> None:
    if records > MAX_RECORDS or records * copies > MAX_RECORD_VALUES:
        raise source.error(
            f"{records:,} records of {copies:,} copies and quality values is over the limit of "
            f"{MAX_RECORDS:,} records and {MAX_RECORD_VALUES:,} values; split the file, or drop "
            "the members' copies, with DART's obs_sequence_tool",
            line=line,
        )
