"""Objects in ROOT's old compression, which uproot does not unpack.

Its blocks are marked "CS", and hold plain deflate streams. An object is unpacked into a
small file in memory, beside the descriptions of the classes, for uproot to read there.
"""

import io
import struct
import zlib
from typing import Any

import uproot
from uproot.reading import ReadOnlyFile, ReadOnlyKey

# The layouts of ROOT's file header and key header, with 64-bit positions or without.
_HEADER = struct.Struct(">4siiqqiiiBiqiH16s")
_SMALL_KEY, _BIG_KEY = struct.Struct(">ihiIhhii"), struct.Struct(">ihiIhhqq")
_BIG_FILE_VERSION, _BIG_KEY_VERSION = 1_000_000, 1000
_BEGIN = 100
_BLOCK_HEADER = 9


def unpacked_key(key: Any) -> Any:
    """A key for the same object, which uproot can read."""
    file = key.file
    classes = _unpacked_record(file, file.fSeekInfo, _BEGIN) if file.fSeekInfo else b""
    start = _BEGIN + len(classes)
    record = _unpacked_record(file, key.fSeekKey, start)
    end = start + len(record)
    header = _HEADER.pack(
        *(b"root", file.fVersion % _BIG_FILE_VERSION + _BIG_FILE_VERSION, _BEGIN, end),
        *(0, 0, 0, 0, 8, 0, _BEGIN if classes else 0, len(classes), 1, file.fUUID),
    )
    stream = io.BytesIO(header.ljust(_BEGIN, b"\0") + classes + record)
    copy = ReadOnlyFile(stream, object_cache=None, array_cache=None, use_threads=False)
    chunk, cursor = copy.chunk(start, end), uproot.Cursor(start)
    return ReadOnlyKey(chunk, cursor, {}, copy, copy, read_strings=True)


def _unpacked_record(file: Any, start: int, new_start: int) -> bytes:
    """A key's header and its object, with the sizes and position that they now have."""
    size, version = struct.unpack(">ih", _bytes(file, start, 6))
    layout = _BIG_KEY if version > _BIG_KEY_VERSION else _SMALL_KEY
    record = _bytes(file, start, size)
    _, _, length, time, key_length, cycle, _, parent = layout.unpack_from(record)
    data = record[key_length:]
    if len(data) < length and data.startswith(b"CS"):
        data = _inflated(data, length)
    fields = key_length + len(data), version, length, time, key_length, cycle
    names = record[layout.size : key_length]
    return layout.pack(*fields, new_start, parent) + names + data


def _bytes(file: Any, start: int, size: int) -> bytes:
    chunk = file.chunk(start, start + size)
    return bytes(uproot.Cursor(start).bytes(chunk, size, {}))


def _inflated(data: bytes, length: int) -> bytes:
    unpacked, start = bytearray(), 0
    while start < len(data) and len(unpacked) < length:
        first = start + _BLOCK_HEADER
        start = first + int.from_bytes(data[start + 3 : start + 6], "little")
        stream = zlib.decompressobj(-zlib.MAX_WBITS)
        unpacked += stream.decompress(data[first:start], length + 1)
    if len(unpacked) != length:
        raise ValueError(f"it unpacks to {len(unpacked)} bytes, and not to {length}")
    return bytes(unpacked)
