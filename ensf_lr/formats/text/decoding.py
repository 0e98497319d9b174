"""From the bytes of a text file to its numbered lines."""

import codecs
import re

from ensf_lr.formats import limits
from ensf_lr.formats.source import Source, option

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKED_ENCODINGS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')
_MAX_LINES_IN_CELL = 10


def read_lines(source: Source, encoding: str | None) -> list[str]:
    """The file's lines, so that line n of an editor is element n - 1."""
    with source.reading("a text file"):
        limits.check_text_bytes(source.path.stat().st_size, source)
        content = source.path.read_bytes()
    text = _decode(content, encoding, source)
    # Old DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "\0" in text:
        raise source.error(
            f"holds a NUL byte, so it is damaged, is not text, or needs {option('encoding')}",
            line=text.count("\n", 0, text.index("\0")) + 1,
        )
    limits.check_text_lines(text.count("\n"), source)
    lines = text.split("\n")
    if '"' in text:
        _join_quoted_line_breaks(lines)
    return lines


def evident_encoding(start: bytes) -> str | None:
    """The encoding that a file's first bytes show, if they show one."""
    return _marked_encoding(start) or _unmarked_utf16(start)


def _decode(content: bytes, requested: str | None, source: Source) -> str:
    encoding = _marked_encoding(content) or requested or _unmarked_utf16(content)
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise source.error(f"{option('encoding')} {encoding!r} is not a text encoding") from None
    except UnicodeDecodeError as error:
        if encoding is None:
            # Digits and separators are the same in all Windows code pages; only labels differ.
            return content.decode("cp1252", errors="replace")
        raise source.error(
            f"is not valid {encoding} ({error.reason}); it is damaged, or needs another "
            f"{option('encoding')}",
            line=content[: error.start].decode(encoding, errors="replace").count("\n") + 1,
        ) from None


def _marked_encoding(content: bytes) -> str | None:
    return next((name for name, bom in _MARKED_ENCODINGS.items() if content.startswith(bom)), None)


def _unmarked_utf16(content: bytes) -> str | None:
    """In UTF-16, every other byte of digits and separators is zero."""
    even, odd = content[0:4096:2], content[1:4096:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _join_quoted_line_breaks(lines: list[str]) -> None:
    """Put a cell that spans lines on its first one, leaving blanks to keep the numbering."""
    for start, line in enumerate(lines):
        if line.count('"') % 2 == 0 or line.startswith("#") or not _OPEN_QUOTE.search(line):
            continue
        for end in range(start + 1, min(start + _MAX_LINES_IN_CELL, len(lines))):
            if lines[end].count('"') % 2:
                joined = " ".join(lines[start : end + 1])
                lines[start : end + 1] = [joined] + [""] * (end - start)
                break
