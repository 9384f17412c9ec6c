"""Text files as people save them, and untrusted names as plain text."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from rlvio_ros.errors import InputError

MAX_TEXT_BYTES = 1 << 30

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans(
    {0xFEFF: None, 0x200B: None, 0x1A: None, 0xA0: " ", 0x202F: " ", 0x2212: "-"}
    | {0x2018: "'", 0x2019: "'", 0x201C: '"', 0x201D: '"'}
)


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """A file's text with plain line ends, whichever encoding it was saved in."""
    try:
        if path.stat().st_size > max_bytes:
            raise InputError(f"{path} is over {max_bytes >> 20} MB, too large for such a file.")
        text = _decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file: it holds zero bytes.")
    return text.replace("\r\n", "\n").replace("\r", "\n").translate(_LOOKALIKES)


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    start = data[:64]
    if len(start) > 1 and not any(start[1::2]):
        return data.decode("utf-16-le", errors="replace")
    if len(start) > 1 and not any(start[::2]):
        return data.decode("utf-16-be", errors="replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Keys and numbers are ASCII, so a wrong code page can only garble a comment.
        return data.decode("cp1252", errors="replace")


def read_rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each row of a table of numbers, with its line number; comments and blank rows are left out.

    Cells may be parted by spaces, tabs, commas or semicolons. Beside semicolons or tabs a comma is
    a decimal mark. A header row comes through as any other, for the caller to recognise.
    """
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        line = line.partition("#")[0].replace('"', "").strip().rstrip(",; \t")
        if not line or line.lower().startswith("sep="):
            continue
        if ";" in line:
            cells = line.replace(",", ".").split(";")
        elif "," in line and not re.search(r"[^,\s]\s+[^,\s]", line):
            cells = line.split(",")
        elif re.search(r",\s|\s,", line) or re.search(r",\S*,", line):
            cells = line.split(",")
        else:
            cells = line.replace(",", ".").split()
        yield number, [cell.strip() for cell in cells]


def printable(text: str) -> str:
    """The text with control characters spelled out, so that a terminal cannot obey them."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
