"""The bytes of a checkpoint file.

The file starts with the line "cnptools checkpoint 2". Records follow, each of them a frame
and a body. The frame holds the body's length (8 bytes), the body's CRC-32, and the CRC-32 of
those twelve bytes, all little-endian. The first body is the run's identity in JSON. Each
later one is a finished range: a line of JSON, then the arrays that it lists, in C order.
Their CRCs start from that of the identity, so that no record is valid in another run's file.

Version 1 differs only in that its identity lacks the probes: the model's values at points
of the run's own.
"""

import json
import math
import re
import struct
import zlib
from typing import BinaryIO

import numpy as np

from cnptools.running.identity import Identity, plain
from cnptools.running.job import Piece, Rows

FORMAT_NAME = b"cnptools checkpoint "
VERSION = 2
FIRST_LINES = {b"%s%d\n" % (FORMAT_NAME, each): each for each in (1, VERSION)}
*_, FIRST_LINE = FIRST_LINES

_FIELDS = struct.Struct("<QI")
_FRAME_SIZE = _FIELDS.size + 4
_NUMERIC_DTYPE = re.compile(r"[<>|][biufc][0-9]{1,2}")


class TornRecord(Exception):
    """The file ends here, or within this record."""


class DamagedBody(Exception):
    """This record is unusable, but the stream is at the start of the next."""


class DamagedFrame(Exception):
    """Neither this record nor the start of the next can be found."""


def framed(body: bytes, crc_start: int = 0) -> bytes:
    fields = _FIELDS.pack(len(body), zlib.crc32(body, crc_start))
    return fields + zlib.crc32(fields).to_bytes(4, "little") + body


def read_body(stream: BinaryIO, file_size: int, crc_start: int = 0) -> bytes:
    """The next record. No more is allocated than the file holds."""
    frame = stream.read(_FRAME_SIZE)
    if len(frame) < _FRAME_SIZE:
        raise TornRecord
    fields, frame_crc = frame[: _FIELDS.size], frame[_FIELDS.size :]
    if zlib.crc32(fields) != int.from_bytes(frame_crc, "little"):
        # After a power cut, a file may have its full length but end in zeros.
        raise TornRecord if _only_zeros_follow(stream) else DamagedFrame
    length, body_crc = _FIELDS.unpack(fields)
    if length > file_size - stream.tell():
        raise TornRecord
    body = stream.read(length)
    if zlib.crc32(body, crc_start) != body_crc:
        raise DamagedBody
    return body


def _only_zeros_follow(stream: BinaryIO) -> bool:
    while block := stream.read(2**16):
        if block.strip(b"\0"):
            return False
    return True


def encode_identity(identity: Identity) -> bytes:
    return json.dumps(plain(identity)).encode()


def decode_identity(body: bytes) -> Identity:
    try:
        return plain(json.loads(body))
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError):
        raise DamagedBody from None


def encode_piece(piece: Piece) -> bytes:
    arrays = piece.rows.arrays
    description = {
        "first": piece.first,
        "stop": piece.stop,
        "arrays": [
            [name, rows.dtype.str, rows.shape[1:]] for name, rows in arrays.items()
        ],
        "notes": list(piece.rows.notes.items()),
    }
    line = json.dumps(description, separators=(",", ":")).encode()
    return b"".join([line, b"\n", *(rows.tobytes() for rows in arrays.values())])


def decode_piece(body: bytes) -> Piece:
    try:
        return _decode_piece(body)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        raise DamagedBody from None


def _decode_piece(body: bytes) -> Piece:
    offset = body.index(b"\n") + 1
    description = json.loads(body[:offset])
    first, stop = description["first"], description["stop"]
    if not (isinstance(first, int) and isinstance(stop, int) and 0 <= first < stop):
        raise DamagedBody
    arrays = {}
    for name, dtype, trailing in description["arrays"]:
        shape = (stop - first, *map(int, trailing))
        if not _NUMERIC_DTYPE.fullmatch(dtype) or min(shape) < 0:
            raise DamagedBody
        rows = np.frombuffer(body, dtype, math.prod(shape), offset)
        arrays[str(name)] = rows.reshape(shape)
        offset += rows.nbytes
    if offset != len(body):
        raise DamagedBody
    notes = {int(item): str(note) for item, note in description["notes"]}
    return Piece(first, stop, Rows(arrays, notes))
