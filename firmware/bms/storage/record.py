"""A value kept in two files, written in turn, so that a power cut leaves the old one or the new one."""

import json
from binascii import crc32

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from bms.ports.board import Board

_FORMAT = const(1)


def _decode(raw: bytes | None) -> dict[str, Any] | None:
    try:
        if raw and int(raw[:8].decode(), 16) == crc32(raw[9:]):
            found = json.loads(raw[9:])
            if found["format"] == _FORMAT:
                return found
    except ValueError:
        pass
    return None


class Record:
    def __init__(self, board: Board, name: str) -> None:
        self.damaged = False
        self._board = board
        self._names = (name + ".a", name + ".b")
        self._sequence = 0
        self._next = 0  # the file that does not hold the newest good copy

    def load(self, retained: bytes | None = None) -> dict[str, Any] | None:
        """The newest good copy, from the files or retained memory."""
        newest = raw = None
        for slot in 0, 1:
            raw = self._board.read_file(self._names[slot])
            found = _decode(raw)
            if found and not (newest and newest["sequence"] > found["sequence"]):
                newest, self._next = found, 1 - slot
        # With no second file, the very first write was cut short and nothing was ever stored.
        self.damaged = newest is None and raw is not None
        found = _decode(retained)
        if found and not (newest and newest["sequence"] > found["sequence"]):
            newest = found
        if newest:
            self._sequence = newest["sequence"]
        return newest

    def encode(self, value: dict[str, Any]) -> bytes:
        self._sequence += 1
        value["format"] = _FORMAT
        value["sequence"] = self._sequence
        body = json.dumps(value, separators=(",", ":")).encode()
        return ("%08x " % crc32(body)).encode() + body

    def write(self, raw: bytes) -> None:
        self._board.write_file(self._names[self._next], raw)
        self._next ^= 1
