"""Bytes in any common encoding as lines of text, a bounded batch at a time."""

import codecs
import re
from collections.abc import Iterator
from typing import IO

from subnyq.config.errors import InputError

MAX_LINE = 1 << 18
"""Characters."""
_BYTES_A_READ = 1 << 18
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# DOS ends a file with Ctrl-Z, and some scopes fill their last disk block with zeros.
_PADDING = "\x00\x1a"
_OPEN_CELL = re.compile(r'(?:^|[,;|\t]) ?"(?:[^"]|"")*$')
_LINES_IN_A_CELL = 6


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Only names and units can differ between code pages, and a unit of time that is not recognised is refused.
codecs.register_error("subnyq-western", _as_western)


def _encoding(head: bytes) -> str:
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 3 > 8 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def join_quoted(lines: list[str]) -> list[str]:
    """Join the lines of a row whose quoted cells hold line breaks. Later lines keep their numbers."""
    joined = list(lines)
    for at, line in enumerate(joined):
        opens = line.count('"') % 2 and _OPEN_CELL.search(line)
        if opens and any('"' in later for later in joined[at + 1 : at + _LINES_IN_A_CELL]):
            joined[at : at + 2] = ["", f"{line.rstrip()} {joined[at + 1].lstrip()}"]
    return joined


def read_lines(file: IO[bytes]) -> Iterator[list[str]]:
    """Lines without their ends. The last is what follows the last line end, so it is usually empty."""
    file.seek(0)
    data = file.read(_BYTES_A_READ)
    decoder = codecs.getincrementaldecoder(_encoding(data[:512]))("subnyq-western")
    rest, count = "", 0
    while data:
        text = rest + decoder.decode(data)
        if not count and len(_CONTROL.findall(text.rstrip(_PADDING)[:4096] or text[:4096])) > 2:
            raise InputError(
                "it is neither text nor a known binary format: export the waveform as CSV, or for raw "
                "samples give --sample-type (such as cu8 or f32) and --rate"
            )
        data = file.read(_BYTES_A_READ)
        # A line end may be cut in two by the read.
        whole = text.rstrip("\r") if data else text.rstrip(_PADDING)
        held = text[len(whole) :][:2] if data else ""
        if "\r" in whole:
            whole = whole.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        lines = whole.split("\n")
        if max(map(len, lines)) > MAX_LINE:
            number = count + 1 + next(k for k, line in enumerate(lines) if len(line) > MAX_LINE)
            raise InputError(
                f"line {number} is over the limit of {MAX_LINE} characters: save one sample per row"
            )
        rest = lines.pop() + held if data else ""
        count += len(lines)
        yield lines
