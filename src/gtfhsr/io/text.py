"""Text files in whatever encoding they were saved."""

import codecs
import re
from pathlib import Path

from gtfhsr.errors import InputError
from gtfhsr.io.checks import MAX_TEXT_BYTES, wrap_read_errors

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FROM_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def decode(data: bytes) -> tuple[str, bool]:
    """The text, with plain line ends, and whether its encoding had to be guessed."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    even, odd = data[0:200:2].count(0), data[1:200:2].count(0)
    if encoding == "utf-8" and abs(even - odd) > len(data[:200]) // 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text, guessed = data.decode(encoding), False
    except UnicodeDecodeError:
        # Byte by byte, so that one stray byte does not garble a file that is otherwise UTF-8.
        errors = "surrogateescape" if encoding == "utf-8" else "replace"
        text, guessed = data.decode(encoding, errors).translate(_FROM_WINDOWS), True
    return re.sub(r"\r\r\n|\r\n?", "\n", text.replace("\ufeff", "")).rstrip("\x1a\0"), guessed


def read_text(path: str | Path) -> tuple[str, bool]:
    """`decode` for a file."""
    with wrap_read_errors(path), Path(path).open("rb") as file:
        data = file.read(MAX_TEXT_BYTES + 1)
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over {MAX_TEXT_BYTES // 2**20} MiB, too large for text. Check the path.")
    text, guessed = decode(data)
    if "\0" in text:
        raise InputError(f"{path} is not a text file. If it is a spreadsheet, save it as CSV.")
    return text, guessed
