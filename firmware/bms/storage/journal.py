"""A record kept in spare flash sectors, outside the filesystem. Each copy is added after the one before.

A power cut can then spoil only the copy that is being written, and only the sector after the newest copy is
ever erased. An entry is its size in two bytes, their complement, and the copy as a file has it.
"""

import struct

from micropython import const

from bms.memory import borrow
from bms.storage.record import Record, decoded

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

    from bms.ports.board import Board

_HEADER = const(4)
_WORD = const(4)  # the flash is programmed in these
_PIECE = const(2048)  # bytes that are read at a time
_ERASED = const(b"\xff")
_BYTES_A_SECOND = const(8)  # at which four sectors of 128 KiB last 20 years, at 10,000 erases each
_LEAST_GAP_S = const(60)
_BURST = const(4)  # writes


def _padded(size: int) -> int:
    return size + -size % _WORD


class Journal(Record):
    def __init__(self, board: Board, name: str) -> None:
        super().__init__(board, name)
        self.budget = _LEAST_GAP_S, _BURST
        self._flash = flash = board.spare_flash
        # Where the next entry goes. With no journal yet, the last sector counts as full.
        self._sector, self._end = flash.sectors - 1, flash.sector_bytes
        self._next_is_erased = False  # as far as is known

    def load(self) -> dict[str, Any] | None:
        """Files count too, so that a state can be brought from another board."""
        newest = super().load()
        for sector in range(self._flash.sectors):
            entries, end = self._entries(sector)
            copies = (self._flash.read(sector, start, size) for start, size in reversed(entries))
            for copy in filter(decoded, copies):
                if found := self.take_if_newest(copy):
                    newest, self._sector, self._end = found, sector, end
                break
        return newest

    def _entries(self, sector: int) -> tuple[list[tuple[int, int]], int]:
        """The start and size of each copy, whole or not, and the place after the last."""
        entries, at = [], 0
        while at + _HEADER <= self._flash.sector_bytes:
            size, complement = struct.unpack("<HH", self._flash.read(sector, at, _HEADER))
            if size ^ complement != 0xFFFF or at + _HEADER + size > self._flash.sector_bytes:
                break
            entries.append((at + _HEADER, size))
            at += _HEADER + _padded(size)
        return entries, at

    def write_in_steps(self, value: dict[str, Any]) -> Iterator[None]:
        pieces, size = borrow("bms.storage.record_text").sealed(value)
        entry = struct.pack("<HH", size, size ^ 0xFFFF) + b"".join(pieces) + _ERASED * (_padded(size) - size)
        self.budget = max(len(entry) // _BYTES_A_SECOND, _LEAST_GAP_S), _BURST
        flash, sector, at = self._flash, self._sector, self._end
        if at + len(entry) > flash.sector_bytes or flash.read(sector, at, len(entry)) != _ERASED * len(entry):
            yield from self._erase_next()
            sector, at, self._next_is_erased = (sector + 1) % flash.sectors, 0, False
        flash.program(sector, at, entry)
        if flash.read(sector, at, len(entry)) != entry:
            raise OSError("the journal's flash is worn")  # the place stays, and with it the last good copy
        self._sector, self._end = sector, at + len(entry)
        yield from self._erase_next()  # ahead of need, so that a latch is stored within milliseconds

    def _erase_next(self) -> Iterator[None]:
        """If it needs that, in a step of its own."""
        flash, sector = self._flash, (self._sector + 1) % self._flash.sectors
        blank, starts = _ERASED * _PIECE, range(0, flash.sector_bytes, _PIECE)
        if not self._next_is_erased and any(flash.read(sector, at, _PIECE) != blank for at in starts):
            yield
            flash.erase(sector)
            yield
        self._next_is_erased = True
