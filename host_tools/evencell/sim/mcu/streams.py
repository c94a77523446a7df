"""The simulated console and files: they block, stall and tear where the real ones do."""

import builtins
import errno
import traceback
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from evencell.config import paths

if TYPE_CHECKING:
    from evencell.sim.mcu.base import Mcu

_UART_US_PER_BYTE = 87
_UART_BUFFER = 260  # the port's ring, and the chip's own register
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

    def any(self) -> int:
        """As the UART's. What was typed has all arrived by now, so what does not fit is lost."""
        received = self.serial.received
        while self._uart and len(received) > _UART_BUFFER:
            received.pop()
        return min(len(received), _UART_BUFFER - 1)

    def readinto(self, buffer: Any) -> int:
        for i in range(len(buffer)):
            while not self.serial.received:
                self._mcu.advance(10_000)
            buffer[i] = self.serial.received.popleft()
        return len(buffer)

    def write(self, data: Any, start: int = 0, most: int = 2**30) -> int:
        piece, serial = data[start : start + most], self.serial
        if listener := self._mcu.chassis.on_output:
            listener(bytes(piece))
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

    def show_traceback(self, text: str) -> None:
        self._mcu.chassis.on_traceback(text)
        self.print(text)

    def print_exception(self, error: BaseException, file: Any = None) -> None:
        """As `sys.print_exception`. A file gets MicroPython's form, with only the firmware's own frames."""
        if not file:
            return self.show_traceback("".join(traceback.format_exception(error)))
        for frame, line in traceback.walk_tb(error.__traceback__):
            if frame.f_builtins is not vars(builtins):
                path = Path(frame.f_code.co_filename)
                name = (
                    path.relative_to(paths.FIRMWARE)
                    if path.is_relative_to(paths.FIRMWARE)
                    else Path(path.name)
                )
                file.write(f'  File "{name.as_posix()}", line {line}, in {frame.f_code.co_name}\n')
        return None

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
        ready = self._console.any() if self._events == 1 else self._console.writable()
        return (self._events,) if ready else ()


class File:
    """Written in place, byte by byte: harsher than littlefs, which keeps the old content until the close.

    On FAT, the data and the file's entry lie in different flash sectors, and each erase is a stall.
    """

    def __init__(self, mcu: "Mcu", name: str, mode: str) -> None:
        chassis = self._chassis = mcu.chassis
        self._mcu = mcu
        self._fat = chassis.board.filesystem == "fat"
        self._name = name.lower() if self._fat else name
        self._position = 0
        self._entry_changed = self._truncated = mode == "wb"
        if mode != "wb":
            if self._name not in chassis.files:
                raise OSError(errno.ENOENT, "ENOENT")
        elif chassis.flash_full:
            raise OSError(errno.ENOSPC, "ENOSPC")
        else:
            chassis.files[self._name] = b""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def read(self) -> bytes:
        return self._chassis.files[self._name]

    def seek(self, offset: int, whence: int = 0) -> int:
        """Past the end, FAT grows the file, with whatever the flash holds."""
        files = self._chassis.files
        size = len(files[self._name])
        self._position = offset + size * (whence == 2)
        if self._position > size and self._fat:
            if self._chassis.flash_full:
                self._position = size
            files[self._name] += b"\xff" * (self._position - size)
            self._entry_changed = True
        return self._position

    def write(self, data: bytes) -> int:
        chassis = self._chassis
        if chassis.flash_full and self._position + len(data) > len(chassis.files[self._name]):
            raise OSError(errno.ENOSPC, "ENOSPC")
        first = not self._position
        chassis.flash_writes += first
        old, new = chassis.files[self._name], data[: chassis.cut_power_after_bytes]
        chassis.files[self._name] = old[: self._position] + new + old[self._position + len(new) :]
        self._position += len(new)
        self._mcu.count_written(len(data))
        if self._truncated:
            self.flush()
        self._entry_changed = True
        if first:  # the rest go to the same sector
            self._mcu.stall(self._mcu.FLASH_STALL_US)
        return len(data)

    def flush(self) -> None:
        changed, self._entry_changed, self._truncated = self._entry_changed, False, False
        if changed and self._fat:
            self._mcu.stall(self._mcu.FLASH_STALL_US)

    close = flush
