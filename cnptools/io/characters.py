"""From the bytes of a text file to its characters."""

import codecs
import os
import re
import unicodedata
from io import BufferedIOBase
from pathlib import Path
from typing import BinaryIO

from cnptools.disk.paths import open_binary
from cnptools.errors import InvalidValueError
from cnptools.limits import Limit

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_SIGNATURES = {
    b"root\0": "a ROOT file. Read it with read_root",
    b"PK\3\4": "a workbook (.xlsx, .ods) or a zip archive. Save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (.xls). Save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it",
    b"\x93NUMPY": "a NumPy array. Read it with numpy.load",
    b"\x89HDF": "an HDF5 file. Read it with xarray or h5py",
    b"%PDF-": "a PDF document. Save its table as CSV",
}
_INSPECTED_BYTES = 4096
_PART_BYTES = 2**22
_UNDECODED = re.compile("[\udc80-\udcff]")


def read_bytes(path: Path, limit: Limit) -> bytes:
    with open_binary(path) as stream:
        limit.check(os.fstat(stream.fileno()).st_size, str(path))
        return read_up_to(stream, limit, str(path))


def read_up_to(stream: BufferedIOBase | BinaryIO, limit: Limit, source: str) -> bytes:
    """All of a stream whose size is not known beforehand, such as a pipe."""
    parts, size = [], 0
    while part := stream.read(_PART_BYTES):
        parts.append(part)
        size += len(part)
        limit.check(size, f"So far, {source}")
    return b"".join(parts)


def decode(raw: bytes, source: str, encoding: str | None) -> str:
    """A byte-order mark decides, and then `encoding`. The default is UTF-8."""
    text = decode_leniently(raw, source, encoding)
    check_decoded(text, source)
    return text


def decode_leniently(raw: bytes, source: str, encoding: str | None) -> str:
    """Keep bytes of another code page, for `check_decoded` to refuse where they matter."""
    for signature, description in _SIGNATURES.items():
        if raw.startswith(signature):
            raise InvalidValueError(f"{source} is not text, but {description}.")
    marked = (name for mark, name in _MARKS if raw.startswith(mark))
    encoding = next(marked, encoding or _unmarked_encoding(raw))
    try:
        text = _plain_line_ends(raw.decode(encoding, "surrogateescape"))
    except LookupError:
        raise InvalidValueError(
            f"There is no encoding {encoding!r}. Give one such as 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        before = _plain_line_ends(raw[: error.start].decode(encoding, "replace"))
        line = before.count("\n") + 1
        raise InvalidValueError(
            f"Line {line} of {source} is not valid {encoding}. The file may be cut "
            "short. Save it as UTF-8, or name its encoding, as in encoding='cp1252'."
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InvalidValueError(
            f"Line {line} of {source} has a zero byte, so the file is damaged or is "
            "not text. If it is text, name its encoding, as in encoding='utf-32-le'."
        )
    return text


def check_decoded(text: str, source: str, first_line: int = 1) -> None:
    """Refuse bytes that the encoding lacks: their code page cannot be told."""
    if not text.isascii() and (found := _UNDECODED.search(text)):
        line = first_line + text.count("\n", 0, found.start())
        start = max(text.rfind("\n", 0, found.start()) + 1, found.start() - 20)
        near = text[start : found.end() + 20].partition("\n")[0]
        shown = _UNDECODED.sub(lambda byte: f"\\x{ord(byte[0]) & 0xFF:x}", near)
        raise InvalidValueError(
            f"Line {line} of {source} is in another encoding, at '{shown}'. Save the "
            "file as UTF-8, or name its encoding, as in encoding='cp1252'."
        )


def folded(name: str) -> str:
    """A name without its letter case and its spaces."""
    return unicodedata.normalize("NFC", "".join(name.split()).casefold())


def _unmarked_encoding(raw: bytes) -> str:
    """In UTF-16, every other byte of digits and Latin letters is zero."""
    start = raw[:_INSPECTED_BYTES]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) <= len(start) / 4:
        return "utf-8"
    return "utf-16-le" if odd > even else "utf-16-be"


def _plain_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
