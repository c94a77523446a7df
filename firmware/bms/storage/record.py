"""A value kept in two files, written in turn, so that a power cut leaves the old one or the new one."""

import json
from binascii import crc32

from micropython import const

from bms.memory import borrow

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

    from bms.ports.board import Board

_FORMAT = const(1)
_HEADER = const(9)  # eight hex digits of CRC, and a space
_TEXT = const("bms.storage.record_text")


def decoded(raw: bytes | None) -> dict[str, Any] | None:
    """None for a copy that is damaged."""
    try:
        if raw and int(raw[: _HEADER - 1].decode(), 16) == crc32(memoryview(raw)[_HEADER:]):
            found = json.loads(raw[_HEADER:])
            if found["format"] == _FORMAT:
                return found
    except ValueError:
        pass
    return None


class Record:
    def __init__(self, board: Board, name: str) -> None:
        self.damaged = False
        self.budget: tuple[int, int] = board.flash_budget  # seconds for each write, and writes in a burst
        self._board = board
        self._names = (name + ".a", name + ".b")
        self._sequence = 0
        self._next = 0  # the file that does not hold the newest good copy

    def load(self) -> dict[str, Any] | None:
        """The newest good copy in the flash."""
        newest = raw = None
        for slot in 0, 1:
            raw = self._board.read_file(self._names[slot])
            if found := self.take_if_newest(raw):
                newest, self._next = found, 1 - slot
        # With no second file, the very first write was cut short and nothing was ever stored.
        self.damaged = newest is None and raw is not None
        return newest

    def take_if_newest(self, raw: bytes | None) -> dict[str, Any] | None:
        """The value in a copy, unless that is damaged or older than one that was taken before."""
        found = decoded(raw)
        if not found or found["sequence"] < self._sequence:
            return None
        self._sequence = found["sequence"]
        return found

    def encode(self, value: dict[str, Any]) -> dict[str, Any]:
        """Make it the newest copy, for `write`. It must not change after this."""
        self._sequence += 1
        value["format"] = _FORMAT
        value["sequence"] = self._sequence
        return value

    def retain(self, value: dict[str, Any]) -> None:
        if self._board.can_retain:
            self._board.retain(*borrow(_TEXT).sealed(value))

    def write(self, value: dict[str, Any], blanks: int = 0) -> None:
        self._board.write_file(self._names[self._next], borrow(_TEXT).sealed(value, blanks)[0])
        self._next ^= 1

    def write_in_steps(self, value: dict[str, Any]) -> Iterator[None]:
        """Each step stalls for one flash sector at most."""
        blanks = 0
        if self._board.overwrites:
            size = borrow(_TEXT).sealed(value)[1]
            blanks = self._board.reserve(self._names[self._next], size) - size
            yield
        self.write(value, blanks)
