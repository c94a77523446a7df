"""The wires of an I2C bus, between an emulated controller that works byte by byte and the INA228."""

from collections.abc import Callable

from evencell.sim.parts.ina228 import Ina228

_LONGEST_REGISTER = 5


class I2cLine:
    def __init__(self) -> None:
        self.device: Callable[[], Ina228 | None] = lambda: None  # what is on the pins, at the present time
        self._written = bytearray()
        self._to_read = iter(b"")

    def start(self, address: int, reading: bool) -> bool:
        """Also a repeated start. Returns whether the address was acknowledged."""
        self.stop()
        device = self.device()
        if not (device and device.answers(address)):
            return False
        self._to_read = iter(device.read(_LONGEST_REGISTER) if reading else b"")
        return True

    def write(self, byte: int) -> None:
        self._written.append(byte)

    def read(self) -> int:
        return next(self._to_read, 0xFF)

    def stop(self) -> None:
        if self._written and (device := self.device()):
            device.write(bytes(self._written))
        self._written.clear()
