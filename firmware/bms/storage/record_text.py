"""A record as it is stored: eight hex digits of CRC, a space, and JSON. Loaded only for a write.

It is made in short pieces, again for each use, because a small heap has no room for it whole.
"""

import json
from binascii import crc32

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

_HEADER = const(9)
_RUN = const(16)  # numbers in one piece
_BLANKS = const(64)  # likewise


def sealed(value: dict[str, Any], blanks: int = 0) -> tuple[Iterator[bytes], int]:
    """Its pieces, and its size. JSON allows the blanks, which fill a file."""
    crc, size = 0, _HEADER
    for piece in _pieces(b"", value, blanks):
        crc, size = crc32(piece, crc), size + len(piece)
    return _pieces(("%08x " % crc).encode(), value, blanks), size


def _pieces(header: bytes, value: dict[str, Any], blanks: int) -> Iterator[bytes]:
    yield header
    for piece in _json_pieces(value):
        yield piece.encode()
    for left in range(blanks, 0, -_BLANKS):
        yield b" " * min(left, _BLANKS)


def _compact(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"))


def _json_pieces(value: dict[str, Any]) -> Iterator[str]:
    before = "{"
    for name, member in value.items():
        before += '"%s":' % name
        if member and isinstance(member, (list, dict)):
            items: Any = list(member.items()) if isinstance(member, dict) else member
            run = _RUN if isinstance(items[0], int) else 1
            for first in range(0, len(items), run):
                text = _compact(type(member)(items[first : first + run]))
                yield "," + text[1:-1] if first else before + text[:-1]
            before = "}," if isinstance(member, dict) else "],"
        else:
            before += _compact(member) + ","
    yield before[:-1] + "}"
