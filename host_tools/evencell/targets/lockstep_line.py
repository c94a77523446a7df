"""The host's end of the serial line to firmware/lockstep.py: the upload, then checked and numbered lines."""

import os
import re
import time
from binascii import crc32
from contextlib import suppress

from evencell.link.serialport import LinkError, open_port

_RAW_REPL = b"raw REPL; CTRL-B to exit\r\n>"
_COLLECT_OFTEN = b"import gc; gc.threshold(4096)"  # or what stays is strewn over a small heap
# The REPL keeps room for the longest text that it was given, so a program goes up a definition at a time.
_PIECE = re.compile(rb"\n(?=class |def |[^\n]*\Z)")
_NUDGE_S = 1.0
_RESTART_S = 0.1  # after its last line; until then, it would swallow what the next program sends
_PATIENCE_S = 10.0
_EMULATOR_PATIENCE_S = 180.0
_LONGEST_LINE = 1 << 16


def is_simulated(port: str) -> bool:
    """Whether this is a pseudo-terminal, as the virtual and the emulated board have."""
    return os.path.realpath(port).startswith(("/dev/pts/", "/dev/ttys"))


def _frame(sequence: int, body: str) -> bytes:
    data = f"{sequence} {body}".encode()
    return b"%05d %b\n" % (crc32(data) & 0xFFFF, data)


def _unframe(line: bytes) -> tuple[int, str] | None:
    check, _, data = line.partition(b" ")
    if check[-5:] != b"%05d" % (crc32(data) & 0xFFFF):  # the raw REPL's "OK" may come first
        return None
    sequence, _, body = data.decode(errors="replace").partition(" ")
    return (int(sequence), body) if sequence.isdecimal() else None


class Line:
    """The board asks and the host answers. A repeated request gets the same answer, and has no effect."""

    def __init__(self, port: str) -> None:
        self.port = port
        self.requests = self.repeats = 0
        self.patience_s = _EMULATOR_PATIENCE_S if is_simulated(port) else _PATIENCE_S
        self._serial = open_port(port)
        self._received = bytearray()
        self._noise = bytearray()  # since the last good line
        self._sequence = 0
        self._answer = b""
        self._uploaded = False

    def upload(self, code: bytes) -> None:
        """Stop whatever runs, and run this from the raw REPL."""
        give_up, retry = time.monotonic() + min(self.patience_s, 60), 0.0
        while _RAW_REPL not in self._received:
            if time.monotonic() > give_up:
                raise LinkError(
                    f"{self.port}: no MicroPython answers. Reset the board, or run `evencell flash`"
                )
            if time.monotonic() > retry:
                retry = time.monotonic() + 2
                self._write(b"\r\x03")
                time.sleep(0.1)
                self._write(b"\r\x01")
            del self._received[: -len(_RAW_REPL)]
            self._read()
        self._uploaded = True
        *definitions, last = _PIECE.split(code.strip())
        self._run(b"", _RAW_REPL)  # a soft reset, for an empty heap
        for piece in (_COLLECT_OFTEN, *definitions):
            self._run(piece, b"\x04\x04>")
        self._send(last)

    def _run(self, code: bytes, good_end: bytes) -> None:
        self._send(code)
        give_up = time.monotonic() + self.patience_s
        while not self._received.endswith((good_end, b"\x04>")) and time.monotonic() < give_up:
            self._read()
        if not self._received.endswith(good_end):
            raise self._failure("the lockstep program ended")

    def _send(self, code: bytes) -> None:
        self._received.clear()
        for start in range(0, len(code), 256):
            self._write(code[start : start + 256])
            time.sleep(0.01)
        self._write(b"\x04")

    def request(self) -> str:
        """Wait for the board's next one."""
        give_up, nudge = time.monotonic() + self.patience_s, time.monotonic() + _NUDGE_S
        while time.monotonic() < give_up:
            line = self._next_line()
            if line is None:
                if self._received.endswith(b"\x04>"):
                    raise self._failure("the lockstep program ended")
                if self._answer and time.monotonic() > nudge:
                    nudge = time.monotonic() + _NUDGE_S
                    self._write(b"\n")  # in case the board is still waiting for the end of the answer
            elif not (frame := _unframe(line)):
                self._noise = (self._noise + line + b"\n")[-2000:]  # the board repeats itself within a second
            elif frame[1] == "bye":
                self._uploaded = False
                time.sleep(_RESTART_S)
                raise self._failure("the board gave up: none of 20 answers reached it whole")
            elif frame[0] == self._sequence:
                self.repeats += 1
                self._write(self._answer)
            else:
                self._sequence = frame[0]
                self._noise.clear()
                self.requests += 1
                return frame[1]
        raise self._failure(f"no good line from the board in {self.patience_s:g} s. Check the cable")

    def answer(self, body: str) -> None:
        self._answer = _frame(self._sequence, body)
        self._write(self._answer)

    def close(self) -> None:
        """Restart the board. One that hears none of this restarts by itself within half a minute."""
        with suppress(LinkError):
            if self._received.endswith(b"\x04>"):
                self._write(b"import machine; machine.reset()\x04")
            elif self._uploaded:
                self._quit()
        with suppress(OSError):
            self._serial.close()

    def _quit(self) -> None:
        give_up, retry = time.monotonic() + min(self.patience_s, 5), 0.0
        while time.monotonic() < give_up:
            if time.monotonic() > retry:
                retry = time.monotonic() + 2
                self._write(b"\n" + _frame(0, '"quit"'))
            if (self._next_line() or b"").endswith(b" bye"):
                time.sleep(_RESTART_S)
                return

    def _failure(self, what: str) -> LinkError:
        said = (self._noise + self._received).replace(b"\x04", b"").decode(errors="replace").strip(">\r\n")
        if "ImportError" in said:
            return LinkError(f"{self.port}: evencell is not on this board. Run `evencell flash` first")
        return LinkError(f"{self.port}: {what}" + (f". It last said:\n{said[-400:]}" if said else ""))

    def _next_line(self) -> bytes | None:
        if b"\n" not in self._received:
            del self._received[:-_LONGEST_LINE]
            self._read()
        end = self._received.find(b"\n")
        line = bytes(self._received[:end]).rstrip(b"\r")
        del self._received[: end + 1]
        return None if end < 0 else line

    def _read(self) -> None:
        try:
            self._received += self._serial.read(self._serial.in_waiting or 1)
        except OSError:
            raise self._unplugged() from None

    def _write(self, data: bytes) -> None:
        try:
            self._serial.write(data)
        except OSError:
            raise self._unplugged() from None

    def _unplugged(self) -> LinkError:
        return self._failure("the board was unplugged or reset. Check the cable, and run this again")
