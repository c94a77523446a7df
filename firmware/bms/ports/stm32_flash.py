"""STM32F413: the last four flash sectors, which stock MicroPython leaves unused (ST's RM0430).

The CPU runs from the same flash, so it stands still until each erase or word is done.
"""

import struct

import uctypes
from machine import mem32
from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable

_ACR = const(0x40023C00)
_KEYR = const(0x40023C04)
_SR = const(0x40023C0C)
_CR = const(0x40023C10)
_KEYS = (0x45670123, 0xCDEF89AB)

_DATA_CACHE_ON = const(1 << 10)  # in ACR
_DATA_CACHE_RESET = const(1 << 12)
_OLD_FLAGS = const(0x1F3)  # in SR; any that is left set bars the next operation
_BUSY = const(1 << 16)
_PROGRAM = const(1 << 0)  # in CR
_ERASE_SECTOR = const(1 << 1)
_SECTOR_SHIFT = const(3)
_IN_WORDS = const(2 << 8)
_START = const(1 << 16)
_LOCK = 1 << 31

_FIRST_SECTOR = const(12)
_ADDRESS = const(0x08100000)
_SIZE_REGISTER = const(0x1FFF7A22)
_FLASH_KIB = const(1536)
_GAP_BYTES = const(256)  # an image that reached these sectors would leave no such erased run before them


class SpareFlash:
    """Sectors count from 0 here."""

    sectors = 4
    sector_bytes = 128 * 1024

    def __init__(self, stall: Callable[..., None]) -> None:
        """`stall` calls a function with its arguments, under a watchdog that allows for a flash write."""
        self._stall = stall

    def read(self, sector: int, start: int, size: int) -> bytes:
        return uctypes.bytes_at(_ADDRESS + sector * self.sector_bytes + start, size)

    def erase(self, sector: int) -> None:
        self._stall(_erase, _FIRST_SECTOR + sector)

    def program(self, sector: int, start: int, data: bytes) -> None:
        """Whole words, into erased flash. Read them back to know that it worked."""
        self._stall(_program, _ADDRESS + sector * self.sector_bytes + start, data)


def open_spare_flash(stall: Callable[..., None]) -> SpareFlash | None:
    """None on another chip, or under a MicroPython image that is large enough to use these sectors."""
    fits = struct.unpack("<H", uctypes.bytes_at(_SIZE_REGISTER, 2))[0] == _FLASH_KIB
    if fits and uctypes.bytes_at(_ADDRESS - _GAP_BYTES, _GAP_BYTES) == b"\xff" * _GAP_BYTES:
        return SpareFlash(stall)
    return None


def _erase(sector: int) -> None:
    command = _ERASE_SECTOR | sector << _SECTOR_SHIFT
    try:
        _unlock(command)
        mem32[_CR] = _IN_WORDS | command | _START
        _wait()
    finally:
        _lock()


def _program(address: int, data: bytes) -> None:
    try:
        _unlock(_PROGRAM)
        for at in range(0, len(data), 4):
            mem32[address + at] = struct.unpack_from("<I", data, at)[0]
            _wait()
    finally:
        _lock()


def _unlock(command: int) -> None:
    if mem32[_CR] & _LOCK:  # keys that are not asked for lock the flash until the next reset
        for key in _KEYS:
            mem32[_KEYR] = key
    mem32[_SR] = _OLD_FLAGS
    mem32[_CR] = _IN_WORDS | command


def _wait() -> None:
    while mem32[_SR] & _BUSY:
        pass


def _lock() -> None:
    """And empty the data cache, which may hold the old contents. It can be reset only while it is off."""
    mem32[_CR] = _LOCK
    usual = mem32[_ACR]
    off = usual & ~_DATA_CACHE_ON
    for value in off, off | _DATA_CACHE_RESET, off, usual:
        mem32[_ACR] = value
