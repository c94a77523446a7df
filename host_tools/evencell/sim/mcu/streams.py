"""The simulated console and files: they block, stall and tear where the real ones do."""

import errno
from typing import TYPE_CHECKING, Any, Self

if TYPE_CHECKING:
    from evencell.sim.mcu.base import Mcu

_UART_US_PER_BYTE = 87
_USB_TIMEOUT_US = 500_000


class Console:
    """`sys.stdin` and `sys.stdout`, and their `buffer`."""

    def __init__(self, mcu: "Mcu") -> None:
        self.buffer = self
        self.serial = mcu.chassis.serial
        self._mcu = mcu
        self._uart = mcu.chassis.board.console == "uart"

    def writable(self) -> bool:
        mcu, serial = self._mcu, self.serial
        if serial.suspended_us <= mcu.clock.now_us:
            return True  # MicroPython takes it for no host at all
        return self._uart or serial.host_reads or len(serial.waiting) + mcu.USB_PROMISE <= mcu.USB_BUFFER

    def readinto(self, buffer: Any) -> int:
        for i in range(len(buffer)):
            while not self.serial.received:
                self._mcu.advance(10_000)
            buffer[i] = self.serial.received.popleft()
        return len(buffer)

    def write(self, data: Any, start: int = 0, most: int = 2**30) -> int:
        piece, serial = data[start : start + most], self.serial
        if self._uart:
            self._mcu.advance(_UART_US_PER_BYTE * len(piece))
            serial.sent += piece if serial.host_reads else b""
        elif serial.host_reads:
            serial.sent += serial.waiting + piece
            serial.waiting.clear()
        else:
            room = self._mcu.USB_BUFFER - len(serial.waiting)
            serial.waiting += piece[:room]
            if len(piece) > room:
                self._mcu.advance(_USB_TIMEOUT_US)
        return len(piece)

    def print(self, text: str) -> None:
        self.write(text.replace("\n", "\r\n").encode())


class Poll:
    def __init__(self, console: Console) -> None:
        self._console = console
        self._events = 0

    def register(self, stream: Console, events: int) -> None:
        self._events = events

    def ipoll(self, timeout_ms: int) -> tuple[int, ...]:
        if timeout_ms:
            raise NotImplementedError("the firmware must not wait for the console")
        ready = self._console.serial.received if self._events == 1 else self._console.writable()
        return (self._events,) if ready else ()


class File:
    """Written in place, byte by byte: harsher than littlefs, which keeps the old content until the close."""

    def __init__(self, mcu: "Mcu", name: str, mode: str) -> None:
        self._mcu, self._name = mcu, name
        chassis = mcu.chassis
        if mode == "rb":
            if name not in chassis.files:
                raise OSError(errno.ENOENT, "ENOENT")
            return
        if chassis.flash_full:
            raise OSError(errno.ENOSPC, "ENOSPC")
        plant = mcu.harness.plant.now()
        if plant.bleeding or any(pattern.gates for pattern in plant.patterns):
            plant.complain("a gate was on during a flash write")
        chassis.flash_writes += 1
        chassis.files[name] = b""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def read(self) -> bytes:
        return self._mcu.chassis.files[self._name]

    def write(self, data: bytes) -> int:
        chassis = self._mcu.chassis
        left = chassis.cut_power_after_bytes
        chassis.files[self._name] += data[:left]
        if left is not None:
            chassis.cut_power_after_bytes = left - len(data) if left >= len(data) else None
            if left < len(data):
                self._mcu.reset("power_on")
        self._mcu.advance(self._mcu.FLASH_STALL_US)
        return len(data)
