"""BQ76PL536A packets over SPI (datasheet SLUSAD3C): CRC, retries and read-back."""

from micropython import const

from bms.sensing.kernels import crc8

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

_TRIES = const(3)
_SHDW_CTRL = const(0x3A)
_UNLOCK = const(0x35)  # written there, it is good for one write to a shadow register
_FIRST_SHADOW = const(0x40)
_POLYNOMIAL = const(0x107)
_CS_HIGH_US = const(3)  # the least between two packets
_FRAMING = const(4)  # bytes around a read's data: address, register, count, and the CRC


def _set_up_crc(byte: int) -> int:
    for _ in range(8):
        byte = (byte << 1) ^ _POLYNOMIAL if byte & 0x80 else byte << 1
    return byte


_CRC = bytes(_set_up_crc(byte) for byte in range(256))


class Link:
    def __init__(self, spi: Any, cs: Any, clock: Any) -> None:
        self.retries = 0
        self._spi = spi
        self._cs = cs
        self._sleep_us = clock.sleep_us
        self._command = bytearray(4)
        self._packets = {
            count: (bytearray(count + _FRAMING), bytearray(count + _FRAMING)) for count in (1, 4, 19)
        }

    def write(self, address: int, register: int, value: int) -> None:
        """The chip acknowledges nothing, and drops a packet with a bad CRC."""
        sent = self._command
        sent[0] = address << 1 | 1
        sent[1] = register
        sent[2] = value
        sent[3] = crc8(_CRC, sent, sent, 3)
        self._sleep_us(_CS_HIGH_US)
        self._cs(0)
        self._spi.write(sent)
        self._cs(1)

    def read(self, address: int, register: int, count: int) -> bytearray | None:
        """The reply, its data from index 3, until the next read; or None.

        Silence can pass the CRC, so check the content too.
        """
        sent, reply = self._packets[count]
        sent[0] = address << 1
        sent[1] = register
        sent[2] = count
        for _ in range(_TRIES):
            self._sleep_us(_CS_HIGH_US)
            self._cs(0)
            self._spi.write_readinto(sent, reply)
            self._cs(1)
            if not crc8(_CRC, sent, reply, count + _FRAMING):
                return reply
            self.retries += 1
        return None

    def holds(self, address: int, register: int, value: int, mask: int = 0xFF) -> bool:
        reply = self.read(address, register, 1)
        return reply is not None and reply[3] & mask == value

    def set(self, address: int, register: int, value: int, mask: int = 0xFF) -> bool:
        """Write, and confirm by reading back."""
        for _ in range(_TRIES):
            if register >= _FIRST_SHADOW:
                self.write(address, _SHDW_CTRL, _UNLOCK)
            self.write(address, register, value)
            if self.holds(address, register, value, mask):
                return True
        return False
