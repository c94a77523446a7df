"""The virtual board's processor: unix MicroPython, started afresh at every reset."""

import json
import os
import re
import select
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from evencell.config.boardfile import BoardFile
from evencell.deploy import builder, fat
from evencell.errors import EvencellError
from evencell.sim.mcu.base import CTRL_C, Mcu
from evencell.sim.runtime import Runtime
from evencell.targets import micropython
from evencell.targets.chip_server import Server
from evencell.targets.pty_port import MOST_UNREAD, PtyPort

_CTRL_A = b"\x01"
_RAW_BANNER, _FRIENDLY_BANNER = b"raw REPL; CTRL-B to exit\r\n", b'Type "help()" for more information.\r\n'
_BARE_NEWLINE = re.compile(rb"(?<!\r)\n")
_PORTS = {"rp2": ("rp2", "/"), "stm32": ("pyboard", "/flash")}
_POLL_S = 0.01
_STUCK_S = 0.3  # code that has not touched the chip for this long gets Ctrl-C as a signal
_GRACE_S = 2.0  # a shorter silence may be the host's load, and must not starve the watchdog
_CALL_US = 10


class _SoftReset(BaseException):
    pass


class _Host(Server):
    """Adds the calls that guest/virtual_boot.py makes."""

    def __init__(self, owner: "Interpreter", mcu: Mcu, calls_fd: int, replies_fd: int) -> None:
        super().__init__(mcu, calls_fd, replies_fd)
        self.describe, self.booting, self.entering_repl = owner.describe, owner.booting, owner.entering_repl
        self._chip = mcu

    def nothing(self) -> None:
        self._chip.advance(_CALL_US)  # so that a loop that watches the ticks ends

    def kbd_intr(self, code: int) -> None:
        self._chip.interrupt_character = code

    def soft_reset(self) -> None:
        raise _SoftReset

    def _parse_call(self, text: bytes | str) -> Callable[[], Any]:
        """Code at the REPL may ask for what the chip's model lacks. That must not end the board."""
        step = super()._parse_call(text)

        def guarded() -> Any:
            try:
                return step()
            except (LookupError, ArithmeticError) as error:
                raise NotImplementedError(f"not simulated ({error!r})") from None

        return guarded


class Interpreter(Runtime):
    """`on_boot` is shown the flashed config, if there is one, before boot.py runs."""

    name = "micropython"
    has_probe = False  # it runs whatever was flashed

    def __init__(
        self,
        board: BoardFile,
        files: dict[str, bytes],
        port: PtyPort,
        speed: float,
        on_boot: Callable[[dict[str, Any] | None], None],
    ) -> None:
        self.idle = False  # time is following the wall clock
        self._board, self._port, self._speed, self._on_boot = board, port, speed, on_boot
        self._folder = tempfile.TemporaryDirectory(prefix="evencell-")
        self.image, self._first_files = Path(self._folder.name, "image"), Path(self._folder.name, "files")
        size = 1024 * board.filesystem_kib
        self.image.write_bytes(fat.pack(files, size) if board.filesystem == "fat" else bytes(size))
        self._first_files.mkdir()
        builder.write(files, self._first_files)
        self._stdin, self._to_stdin = os.pipe()
        self._from_stdout, self._stdout = os.pipe()
        os.set_blocking(self._to_stdin, False)
        os.set_blocking(self._from_stdout, False)
        self._typed = bytearray()  # not yet given to the interpreter
        self._tail = b""  # of its output
        self._raw = self._muted = self._listening = self._at_repl = self._serving = False
        self._called_at = 0.0
        self._process: subprocess.Popen[bytes] | None = None

    def boot(self, mcu: Mcu) -> None:
        """Runs until a hard reset."""
        self._mcu, self._raw = mcu, False
        while True:
            try:
                with suppress(_SoftReset):
                    self._run_process()
            finally:
                self._listening = self._muted = self._serving = self.idle = False
                unread = self._take_back_input()
            self._typed[:0] = unread
            self._port.write(b"MPY: soft reboot\r\n")
            mcu.soft_reset()

    def remove(self) -> None:
        for fd in self._stdin, self._to_stdin, self._from_stdout, self._stdout:
            os.close(fd)
        self._folder.cleanup()

    def relay(self, wait_s: float, *others: int) -> bool:
        """Move the console's bytes, waiting for some at most `wait_s`. Returns whether `others` are ready."""
        room = len(self._typed) < MOST_UNREAD
        ready = select.select([self._from_stdout, *others, *[self._port] * room], [], [], wait_s)[0]
        self._pass_output()
        if room:
            self._typed += self._port.read()
        if self._typed and self._listening:
            self._pass_input()
        return any(fd in ready for fd in others)

    # The guest's calls

    def describe(self) -> list[Any]:
        platform, root = _PORTS[self._board.port]
        flash = [str(self.image), self._board.filesystem, root, str(self._first_files)]
        scripts = ["boot.py"] if self._raw else ["boot.py", "main.py"]
        return [platform, f"virtual {self._board.name} with {self._board.chip.name}", scripts, flash]

    def booting(self, config: str | None) -> None:
        self._on_boot(json.loads(config) if config else None)
        self._listening = True

    def entering_repl(self) -> None:
        self._pass_output()
        self._at_repl = True
        self._mcu.interrupt_character = CTRL_C
        if self._raw:  # the unix port always starts in the friendly REPL
            self._typed[:0] = _CTRL_A + self._take_back_input()
            self._muted, self._tail = True, b""

    # The process

    def _run_process(self) -> None:
        (calls, guest_calls), (guest_replies, replies) = os.pipe(), os.pipe()
        start = f"__import__('virtual_boot').start(globals(), {guest_replies}, {guest_calls})"
        self._at_repl, self._tail = False, b""
        process = self._process = subprocess.Popen(
            [*micropython.COMMAND, "-X", "heapsize=2M", "-i", "-c", start],
            stdin=self._stdin,
            stdout=self._stdout,
            stderr=self._stdout,
            pass_fds=(guest_replies, guest_calls),
            cwd=self._folder.name,
            env={**micropython.ENVIRONMENT, "HOME": self._folder.name},
            start_new_session=True,
        )
        os.close(guest_calls)
        os.close(guest_replies)
        try:
            with suppress(BrokenPipeError):
                self._serve(_Host(self, self._mcu, calls, replies), calls)
        finally:
            process.kill()
            process.wait()
            os.close(calls)
            os.close(replies)
            self._pass_output()
        if not self._listening:
            raise EvencellError(f"MicroPython did not start: {self._tail.decode(errors='replace')}")

    def _serve(self, host: _Host, calls: int) -> None:
        """Until the interpreter exits, which is how it does a soft reset."""
        self._called_at = time.monotonic()
        while True:
            began = time.monotonic()
            called = self.relay(_POLL_S, calls)
            self._follow_wall_clock(min(time.monotonic() - began, 2 * _POLL_S))
            if _FRIENDLY_BANNER in self._tail and not self._listening:
                return
            if called:
                self._serving = True
                if not host.serve_one():
                    return
                self._serving, self._called_at = False, time.monotonic()

    def _follow_wall_clock(self, seconds: float) -> None:
        if time.monotonic() - self._called_at > _GRACE_S and self._listening:
            rate = self._speed
        else:
            rate = min(self._speed, 1) * self._at_repl
        self.idle = True
        self._mcu.advance(round(1e6 * seconds * rate))
        self.idle = False

    def _executing(self) -> bool:
        """The interpreter catches SIGINT only while it runs code. Only Linux shows that."""
        assert self._process
        with suppress(OSError):
            status = Path(f"/proc/{self._process.pid}/status").read_text()
            return bool(int(status.partition("SigCgt:")[2].split()[0], 16) >> signal.SIGINT - 1 & 1)
        return not self._at_repl

    # The console

    def _pass_input(self) -> None:
        assert self._process
        typed, at = self._typed, self._typed.find(CTRL_C)
        if at >= 0 and self._mcu.interrupt_character == CTRL_C and (self._serving or self._executing()):
            if self._serving or time.monotonic() - self._called_at > _STUCK_S:
                del typed[: at + 1]
                self._take_back_input()
                if self._serving:
                    raise KeyboardInterrupt
                self._called_at = time.monotonic()
                self._process.send_signal(signal.SIGINT)
            return
        with suppress(BlockingIOError):
            del typed[: os.write(self._to_stdin, typed)]

    def _take_back_input(self) -> bytes:
        """Only while the interpreter is not reading."""
        return os.read(self._stdin, 1 << 16) if select.select([self._stdin], [], [], 0)[0] else b""

    def _pass_output(self) -> None:
        try:
            data = os.read(self._from_stdout, 1 << 16)
        except BlockingIOError:
            return
        last = self._tail[-1:]
        data = _BARE_NEWLINE.sub(b"\r\n", last.strip(b"\n") + data)[len(last.strip(b"\n")) :]
        seen = self._tail + data
        self._tail = seen[-600:]
        raw_at, friendly_at = seen.rfind(_RAW_BANNER), seen.rfind(_FRIENDLY_BANNER)
        if self._muted:
            if raw_at < 0:
                return
            self._muted, data = False, seen[seen.find(_RAW_BANNER) :]
        if raw_at != friendly_at:
            self._raw = raw_at > friendly_at
        self._port.write(data)
