"""What a MAT file of version 5 to 7 would take once it is loaded, from its headers alone.

SciPy allocates whatever a header asks for, and overflows its stack on deeply nested cells.
"""

import math
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from .._files import MIB, TooLarge, check_size

_MATRIX, _COMPRESSED, _INT32 = 14, 15, 5  # the types of an element
_CONTAINERS, _SPARSE = (1, 2, 3), 5  # the classes of a matrix
_PER_OBJECT = 1024  # bytes
_MOST_LEVELS = 64


def check_mat_file(file: Path, limit: int) -> None:
    total = 0
    with file.open("rb") as stream:
        order = {b"IM": "<", b"MI": ">"}.get(stream.read(128)[126:])
        while order and len(tag := stream.read(8)) == 8:
            kind, length = struct.unpack(order + "II", tag)
            end = stream.tell() + length
            if kind == _COMPRESSED:
                read = _inflating(stream, end)
            else:
                stream.seek(-8, os.SEEK_CUR)
                read = stream.read
            for size in _sizes(read, order):
                check_size(total := total + size, limit)
            stream.seek(end)


def _inflating(stream: IO[bytes], end: int) -> Callable[[int], bytes]:
    inflater = zlib.decompressobj()

    def read(count: int) -> bytes:
        data = b""
        while len(data) < count and not inflater.eof:
            given = inflater.unconsumed_tail or stream.read(min(2**14, end - stream.tell()))
            data += (piece := inflater.decompress(given, count - len(data)))
            if not (given or piece):
                break
        return data

    return read


def _sizes(read: Callable[[int], bytes], order: str) -> Iterator[int]:
    """The bytes that each part of one variable needs, as soon as its header has been read."""
    ends: list[int] = []  # of the open matrices
    header: list[bytes] = []  # the first parts of the innermost
    place = counted = 0  # bytes read, and bytes allowed already for that matrix's data
    while len(tag := read(8)) == 8:
        (kind, length), place = struct.unpack(order + "II", tag), place + 8
        if kind == _MATRIX:
            ends.append(place + length)
            header, counted = [], 0
            if len(ends) > _MOST_LEVELS:
                raise TooLarge(f"Its cells or structs are nested over {_MOST_LEVELS} levels deep.")
        else:
            length = 0 if kind >> 16 else -(-length // 8) * 8  # a small element lies in its tag
            yield max(length - counted, 0)
            place, counted, data = place + length, max(counted - length, 0), read(min(length, 256))
            header.append(data)
            if len(header) == 2 and kind == _INT32 and len(header[0]) >= 4:
                yield (counted := _from_header(header[0], data, order))
            for skipped in range(len(data), length, MIB):
                if not read(min(MIB, length - skipped)):
                    return
        while ends and place >= ends[-1]:
            ends.pop()
        if not ends:
            return


def _from_header(flags: bytes, dimensions: bytes, order: str) -> int:
    kind = struct.unpack_from(order + "I", flags)[0] & 0xFF
    sizes = struct.unpack(f"{order}{len(dimensions) // 4}I", dimensions)
    count = math.prod(sizes[:-1] if len(sizes) > 2 and sizes[-1] == 0 else sizes)  # or padding
    return 0 if kind == _SPARSE else count * (_PER_OBJECT if kind in _CONTAINERS else 8)
