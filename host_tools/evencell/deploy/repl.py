"""mpremote's raw REPL connection, with a limit on every wait and errors that say what to do."""

import secrets
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self

from mpremote.transport import TransportError
from mpremote.transport_serial import SerialTransport

from evencell.errors import EvencellError
from evencell.link.serialport import BAUD, LinkError, open_port

_BANNER = b"raw REPL; CTRL-B to exit\r\n"
_RESET_S = 0.2  # until then, the next client's Ctrl-C would call the reset off
_PATIENCE = 20  # output that keeps coming may take this many time-outs
_SLOW = "For a slow emulated board, raise EVENCELL_TIMEOUT_S"


class BoardError(EvencellError):
    """Code raised an exception on the board. The message is the last line of its traceback."""


class _Silence(TransportError):
    pass


class _Transport(SerialTransport):
    """mpremote's own waits are fixed at 10 s, and endless on a pty."""

    serial: Any
    overall_s = 0.0
    _unread = b""

    def limit(self, silence_s: float, overall_s: float) -> None:
        self.overall_s = overall_s
        self.serial.timeout = self.serial.write_timeout = silence_s

    def read_until(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, _least: int, ending: bytes, *_: Any, **__: Any
    ) -> bytes:
        deadline = time.monotonic() + self.overall_s
        while ending not in self._unread:
            more = self.serial.read(self.serial.in_waiting or 1)
            self._unread += more
            if not more or time.monotonic() > deadline:
                raise _Silence(self._unread)
        data, _ending, self._unread = self._unread.partition(ending)
        return data + ending


class Repl:
    """Stops whatever the board is running. Use it in a `with` block."""

    def __init__(self, port: str, timeout_s: float) -> None:
        self.port = port
        self._timeout_s = timeout_s
        open_port(port).close()  # unlike mpremote, this tells why a port cannot be opened
        with self._explained():
            self._transport = _Transport(port, BAUD)

    def __enter__(self) -> Self:
        try:
            with self._explained():
                self._interrupt()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with suppress(OSError):
            self._transport.serial.close()

    def run(self, code: str) -> str:
        """What the code prints."""
        with self._explained():
            output, traceback = self._transport.exec_raw(code)
        if traceback:
            raise BoardError(traceback.decode(errors="replace").strip().splitlines()[-1])
        return output.decode(errors="replace")

    def soft_reset(self) -> None:
        """Frees the heap. boot.py runs again; main.py does not."""
        transport = self._transport
        with self._explained():
            transport.serial.write(b"\x04")
            transport.read_until(1, b"soft reboot\r\n")
            try:
                transport.read_until(1, _BANNER)
            except _Silence:  # a boot.py that never ends
                self._interrupt()

    def restart(self) -> None:
        with self._explained():
            self._transport.exec_raw_no_follow("import machine,time\ntime.sleep_ms(50)\nmachine.reset()")
        time.sleep(_RESET_S)

    def _interrupt(self) -> None:
        """Tries again, because a board misses Ctrl-C while it starts up or erases flash, or in noise."""
        transport, heard = self._transport, b""
        for share in 0.3, 0.3, 1, 1:
            transport.limit(share * self._timeout_s, 2 * share * self._timeout_s)
            transport.serial.write(b"\x03\r\x01")
            try:
                transport.read_until(1, _BANNER)
            except _Silence as silence:
                heard = silence.args[0]
                continue
            transport.limit(2 * self._timeout_s, _PATIENCE * self._timeout_s)  # erasing flash is slow
            return self._skip_old_output()
        sign = f"sends {heard[-60:]!r}, but gives no MicroPython prompt" if heard else "does not answer"
        raise LinkError(
            f"{self.port}: the device {sign}. Check the port and reset the board. "
            f"If it is new, install MicroPython from micropython.org/download. {_SLOW}"
        )

    def _skip_old_output(self) -> None:
        """Each try may still bring a banner, and so may an earlier client's."""
        mark = secrets.token_hex(4)
        self._transport.serial.write(f"print('{mark}')\x04".encode())
        self._transport.read_until(1, f"{mark}\r\n\x04\x04".encode())

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (TransportError, struct.error):
            raise LinkError(
                f"{self.port}: the board stopped answering. Check the cable and reset the board. {_SLOW}"
            ) from None
        except OSError:
            raise LinkError(
                f"{self.port}: the connection was lost. Check the cable and the board's power"
            ) from None
