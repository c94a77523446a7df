"""Makes a line of JSON in short pieces, because a small heap has no gap that would hold it whole."""

import json

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator
    from typing import Any

    Pairs = list[tuple[str, Any]]
    Members = Iterable[tuple[str, Iterable[Any] | None]]  # each a name, and its list or object in short runs

_PAIRS = const(12)  # in one piece
_PIECE_BYTES = const(100)  # shorter ones are joined


def _compact(run: Any) -> bytes:
    """Bytes, because MicroPython searches all its names whenever it makes a string."""
    return json.dumps(run, separators=(",", ":")).encode()


def as_json(kind: str, pairs: Pairs, members: Members) -> Iterator[bytes]:
    """One object on one line."""
    piece = b'{"type":"' + kind.encode() + b'"'
    for first in range(0, len(pairs), _PAIRS):
        yield piece + b"," + _compact(dict(pairs[first : first + _PAIRS]))[1:-1]
        piece = b""
    for name, runs in members:
        piece += b',"' + name.encode() + b'":'
        closing = b""
        for run in runs or ():
            text = _compact(run)
            piece += b"," + text[1:-1] if closing else text[:-1]
            closing = text[-1:]
            if len(piece) > _PIECE_BYTES:
                yield piece
                piece = b""
        piece += closing or (b"null" if runs is None else b"[]")
    yield piece + b"}\r\n"
