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


def size(value: dict[str, Any]) -> int:
    return _HEADER + sum(map(len, _body(value, 0)))


def sealed(value: dict[str, Any], blanks: int = 0) -> Iterator[bytes]:
    """JSON allows the blanks, which fill a file."""
    crc = 0
    for piece in _body(value, blanks):
        crc = crc32(piece, crc)
    yield ("%08x " % crc).encode()
    yield from _body(value, blanks)


def _body(value: dict[str, Any], blanks: int) -> Iterator[bytes]:
    for piece in _as_pieces(value):
        yield piece.encode()
    for left in range(blanks, 0, -_BLANKS):
        yield b" " * min(left, _BLANKS)


def _compact(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"))


def _as_pieces(value: dict[str, Any]) -> Iterator[str]:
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
