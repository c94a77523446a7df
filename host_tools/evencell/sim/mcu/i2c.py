"""`machine.I2C`, with an INA228 or nothing on its pins. Each transfer takes its time on the wire."""

import math
from typing import TYPE_CHECKING, Any

from evencell.sim.parts.ina228 import Ina228

if TYPE_CHECKING:
    from evencell.sim.mcu.base import Mcu

_EIO, _ENODEV, _ETIMEDOUT = 5, 19, 110  # as MicroPython numbers them
BYTE_BITS = 9  # with the acknowledgement


class I2c:
    NO_ANSWER = 0

    def __init__(self, mcu: "Mcu", device: Ina228 | None, hz: float, timeout_us: int) -> None:
        self._mcu, self._device, self._timeout_us = mcu, device, timeout_us
        self._bit_us = 1e6 / hz
        self._began_us = 0

    def writeto_mem(self, address: int, register: int, data: Any) -> None:
        device = self._call(address)
        self._clock_out(1 + len(data))
        device.write(bytes([register & 0xFF]) + data)

    def readfrom_mem(self, address: int, register: int, count: int) -> bytes:
        self.writeto_mem(address, register, b"")
        data = self._call(address).read(count)
        self._clock_out(count)
        return data

    def readfrom_mem_into(self, address: int, register: int, buffer: Any) -> None:
        buffer[:] = self.readfrom_mem(address, register, len(buffer))

    def _call(self, address: int) -> Ina228:
        self._began_us = self._mcu.clock.now_us
        self._clock_out(1)
        if not (self._device and self._device.answers(address)):
            raise OSError(self.NO_ANSWER)
        return self._device

    def _clock_out(self, count: int) -> None:
        """With one bit more, for the start or the stop."""
        self._mcu.advance(math.ceil((BYTE_BITS * count + 1) * self._bit_us))
        if self._timed_out():
            raise OSError(_ETIMEDOUT)

    def _timed_out(self) -> bool:
        raise NotImplementedError


class Rp2I2c(I2c):
    NO_ANSWER = _EIO

    def _timed_out(self) -> bool:
        """The time-out is for all the bytes in one direction."""
        return self._mcu.clock.now_us - self._began_us > self._timeout_us


class Stm32I2c(I2c):
    NO_ANSWER = _ENODEV

    def _timed_out(self) -> bool:
        """The time-out is for each byte, but in ticks. So one of 1 ms ends whenever the counter moves."""
        began_ms, now_ms = (
            (us + self._mcu.ticks_offset_us) // 1000 for us in (self._began_us, self._mcu.clock.now_us)
        )
        return self._timeout_us <= 1000 and now_ms > began_ms
