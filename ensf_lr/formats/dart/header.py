"""The header of a DART observation sequence."""

import re
from dataclasses import dataclass

from ensf_lr.formats import limits
from ensf_lr.formats.dart.fortran import Lines
from ensf_lr.formats.source import shown

_COUNT = r"\s*(\d{1,10})"
_ENDS = re.compile(r"first:\s*(-?\d{1,10})\s*last:\s*(-?\d{1,10})")


@dataclass(frozen=True)
class Header:
    """What stands before the records. `first` and `last` are the ends of their linked list."""

    types: dict[int, str]
    copies: list[str]
    qualities: list[str]
    records: int
    first: int
    last: int
    ends_line: int


def split_header(lines: Lines) -> tuple[Header, Lines]:
    """Return the header, and the lines after it."""
    at = 0

    def take(pattern: str, expected: str | None = None) -> tuple[str, ...] | None:
        """The groups of the next line that is not blank. It is optional unless `expected`."""
        nonlocal at
        while at < len(lines) and not lines.text[at]:
            at += 1
        if at == len(lines):
            raise lines.error(-1, "the file is truncated: it ends within the header")
        if found := re.fullmatch(pattern, lines.text[at]):
            at += 1
            return found.groups("")
        if expected is not None:
            raise lines.error(at, f"expected {expected}, but found {shown(lines.text[at])}")
        return None

    def counts(pattern: str, expected: str) -> list[int]:
        return [int(count) for count in take(pattern, expected) or ()]

    take("obs_sequence")
    types: dict[int, str] = {}
    if take("obs_(type|kind)_definitions"):
        for _ in range(*counts(_COUNT, "the number of types")):
            number, name = take(_COUNT + r"\s+(\S+)", "a type's number and name") or ()
            if types.setdefault(int(number), name) != name:
                raise lines.error(at - 1, f"the type number {number} has two names")
    copies, qualities = counts(f"num_copies:{_COUNT}\\s*num_qc:{_COUNT}", "num_copies and num_qc")
    records, _ = counts(f"num_obs:{_COUNT}\\s*max_num_obs:{_COUNT}", "num_obs and max_num_obs")
    limits.check_records(records, copies + qualities, lines.source, int(lines.numbers[at - 1]))

    labels: list[str] = []
    while at < len(lines) and not lines.text[at].startswith(("first:", "OBS ")):
        labels.append(lines.text[at])
        at += 1
    ends = counts(_ENDS.pattern, "the first and last record's numbers")
    if len(labels) != copies + qualities:  # only then is a blank line not a blank name
        labels = [label for label in labels if label]
    if len(labels) != copies + qualities:
        raise lines.error(
            at - 1,
            f"the header announces {copies} copies and {qualities} quality values, but has "
            f"{len(labels)} names before this line",
        )
    line = int(lines.numbers[at - 1])
    header = Header(types, labels[:copies], labels[copies:], records, ends[0], ends[1], line)
    return header, lines[at:]
