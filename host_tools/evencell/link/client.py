"""Talks to a board's console from Python: `with connect() as board: print(board.status())`."""

import json
import math
import os
import re
import secrets
import time
from collections import deque
from collections.abc import Generator
from contextlib import suppress
from typing import Any, Self

import serial

from evencell.errors import EvencellError, InputError, warn
from evencell.link.serialport import LinkError, find_port, follow, open_port
from evencell.terminal import printable

__all__ = ["CommandError", "Connection", "LinkError", "connect"]

DEFAULT_TIMEOUT_S = 3.0
MAX_COMMAND = 120  # characters in a line that the board accepts
_PATIENCE = 10  # a reply that keeps coming may take this many time-outs
_RESET_PATIENCE = 5  # and a restart, this many
_RESTART_S = 0.3
_SLOW = {"save", "clear", "stop", "files"}  # they wait for the flash, or for an inverter
_FLASH_S = 12.0  # up to four erases of an STM32's largest sector, at the datasheet's worst
_INPUT_LOST = "error: input was lost"
_SENDS = 3
_STREAM_STARTS = 3  # in a row, that bring no report
_MAX_LINE = 65536
# Telemetry, whose keys MicroPython writes in any order, and what a user's rule prints.
_UNASKED = re.compile(r't=|\{.*"type": ?"telemetry"|# ')
_PROMPT = ">>> "


class CommandError(EvencellError):
    """The board answered `error: <cause>`. `lines` holds whatever it said before that."""

    def __init__(self, cause: str, lines: list[str]) -> None:
        super().__init__(cause)
        self.lines = lines


class _TimeoutError(LinkError):
    pass


def connect(port: str | None = None, timeout_s: float | None = None) -> "Connection":
    """Open a board, found automatically without `port`, and check that evencell runs on it.

    `timeout_s` is the longest silence to wait through: by default EVENCELL_TIMEOUT_S, or else 3 seconds.
    """
    timeout_s = timeout_from(timeout_s)
    board = Connection(open_port(find_port(port)), timeout_s)
    try:
        board.synchronise()
    except BaseException:
        board.close()
        raise
    return board


def timeout_from(given: float | None) -> float:
    value = given if given is not None else os.environ.get("EVENCELL_TIMEOUT_S") or DEFAULT_TIMEOUT_S
    with suppress(ValueError):
        if 0 < float(value) < math.inf:
            return float(value)
    name = "EVENCELL_TIMEOUT_S" if given is None else "the time-out"
    raise InputError(f"{name} must be a number of seconds above 0, not {value!r}")


class Connection:
    """One connection, for one thread. Use it in a `with` block."""

    def __init__(self, link: serial.Serial, timeout_s: float = DEFAULT_TIMEOUT_S) -> None:
        self.port = str(link.port)
        self.timeout_s = timeout_s
        self._link = link
        self._current_port = follow(self.port)
        self._received = bytearray()
        self._unasked: deque[str] = deque(maxlen=1000)
        self._heard_at = -math.inf
        self._last_noise = ""
        self._in_step = False
        self._streaming = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        try:
            self._stop_stream()
        finally:
            with suppress(OSError):
                self._link.close()

    def reconnect(self, wait_s: float = 0) -> None:
        """Open the same board again after a LinkError, trying for `wait_s` seconds."""
        deadline = time.monotonic() + wait_s
        while True:
            self._in_step = False
            self.close()
            self._received.clear()
            try:
                self.port = self._current_port()
                self._link = open_port(self.port)
                return self.synchronise()
            except LinkError:
                self.close()  # leave the port free for whoever mends the board
                if time.monotonic() >= deadline:
                    raise
                time.sleep(_RESTART_S)

    def reset(self) -> None:
        """Restart the board, and wait until it answers again."""
        self.command("reset")
        time.sleep(_RESTART_S)
        self.reconnect(_RESET_PATIENCE * self.timeout_s)

    def status(self) -> dict[str, Any]:
        return self.request("status")

    def cells(self) -> dict[str, Any]:
        return self.request("cells")

    def faults(self) -> dict[str, Any]:
        return self.request("faults")

    def get(self, key: str | None = None) -> Any:
        """Every setting as a dictionary or, given a key, that setting's value."""
        if key is None:
            return self.request("get")["settings"]
        return self.request(f"get {key}")["settings"][key.strip().lower()]

    def set(self, **values: int) -> dict[str, int]:
        """Change all of these settings or none, until the next reset. Returns the values applied."""
        reply = self.request("set " + " ".join(f"{key} {value}" for key, value in values.items()))
        if "warning" in reply:
            warn(f"with these settings the board will not balance: {printable(str(reply['warning']))}")
        return reply["settings"]

    def save(self) -> None:
        """Keep the settings over a reset."""
        self.command("save")

    def request(self, line: str) -> dict[str, Any]:
        """Run a command and return its reply as an object."""
        lines = self.command(f"json {line}")
        for text in lines:
            if (reply := _parse(text)) is not None:
                return reply
        raise LinkError(f"{self.port}: garbled reply to '{line}'. Check the cable and try again")

    def command(self, line: str) -> list[str]:
        """Run a command and return the lines of its reply, without the echo and the final `ok`."""
        line = line.replace("\t", " ").strip()
        if not (line.isascii() and line.isprintable()):
            raise InputError(f"a command is one line of printable ASCII, not {line!a}")
        if len(line) > MAX_COMMAND:
            raise InputError(f"a command holds at most {MAX_COMMAND} characters; this one has {len(line)}")
        if not line:
            return []
        if not self._in_step:
            self.synchronise()
        extra_s = _FLASH_S if _SLOW.intersection(line.lower().split()) else 0
        return self._exchange(line, self.timeout_s + extra_s, _PATIENCE * self.timeout_s + extra_s)

    def stream(self, period_s: float = 1) -> Generator[dict[str, Any], None, None]:
        """Yield telemetry for as long as the caller iterates. A gap in `seq` means lost reports."""
        # Whoever raised the time-out has a slow board, whose seconds are as much longer.
        wait_s = self.timeout_s + period_s * max(1, self.timeout_s / DEFAULT_TIMEOUT_S)
        self._unasked.clear()
        try:
            restarts = 0
            while restarts < _STREAM_STARTS:
                self.request(f"stream {period_s:g}")  # again after a silence: a reset turns streaming off
                self._streaming = True
                restarts += 1
                while (report := self._next_report(wait_s)) is not None:
                    restarts = 0
                    yield report
            raise LinkError(f"{self.port}: the board answers, but sends no telemetry. Reset it")
        finally:
            self._stop_stream()

    def listen(self, wait_s: float) -> str | None:
        """The next line that no command asked for, such as telemetry; None if none comes in time."""
        if self._unasked:
            return self._unasked.popleft()
        deadline = time.monotonic() + wait_s
        while (line := self._take_line()) is None and time.monotonic() < deadline:
            self._receive()
        return line

    def synchronise(self) -> None:
        """Skip old output, and spoil any half-typed command so that the board refuses it."""
        self._last_noise = ""
        with suppress(_TimeoutError):  # a board that is starting up can miss the first try
            return self._probe(self.timeout_s / 3, self.timeout_s)
        try:
            return self._probe(self.timeout_s, self.timeout_s * (_PATIENCE if self._unasked else 2))
        except _TimeoutError:
            noise = self._last_noise or self._received.decode(errors="replace")
        heard = f"sends {noise[:60]!a}, which is not evencell's console" if noise else "does not answer"
        raise LinkError(
            f"{self.port}: the device {heard}. Check the port, and reset the board. If it is new, install "
            "MicroPython and run `evencell flash`. For a slow emulated board, raise EVENCELL_TIMEOUT_S"
        )

    def _probe(self, silence_s: float, limit_s: float) -> None:
        with suppress(CommandError):
            self._exchange(f"?{secrets.token_hex(2)}", silence_s, limit_s)

    def _exchange(self, command: str, silence_s: float, limit_s: float) -> list[str]:
        self._in_step = False
        self._send(command)
        sent_at = time.monotonic()
        echoed, sends = False, 1
        lines: list[str] = []
        while True:
            line = self._take_line()
            if line is None:
                now = time.monotonic()
                if now - max(sent_at, self._heard_at) > silence_s or now - sent_at > limit_s:
                    raise _TimeoutError(
                        f"{self.port}: no complete reply to '{command}' after {now - sent_at:.0f} s. Check "
                        "the cable and reset the board. For a slow emulated board, raise EVENCELL_TIMEOUT_S"
                    )
                self._receive()
            elif line.startswith(_INPUT_LOST) and sends < _SENDS:  # it met a flash write, and was not run
                self._send(command)
                echoed, sends = False, sends + 1
            elif not echoed and line.lower().endswith(command.lower()):
                echoed = True
            elif _UNASKED.match(line):
                self._unasked.append(line)
            elif not echoed:
                self._last_noise = line or self._last_noise
            elif line == "ok" or line.startswith("error:"):
                self._in_step = True
                if line == "ok":
                    return lines
                raise CommandError(line.removeprefix("error:").strip(), lines)
            else:
                lines.append(line)

    def _next_report(self, wait_s: float) -> dict[str, Any] | None:
        deadline = time.monotonic() + wait_s
        while (line := self.listen(deadline - time.monotonic())) is not None:
            report = _parse(line)
            if report is not None and report.get("type") == "telemetry":
                return report
        return None

    def _stop_stream(self) -> None:
        if self._streaming and self._in_step:
            with suppress(EvencellError):
                self.command("stream off")
        self._streaming = False

    def _take_line(self) -> str | None:
        if self._received.startswith(_PROMPT.encode()):
            self._received.clear()
            self._in_step = False
            raise LinkError(
                f"{self.port}: the board is at the MicroPython prompt, so evencell is not running. Restart "
                f"it with `mpremote connect {self.port} reset`, or install it with `evencell flash`"
            )
        end = self._received.find(b"\n")
        if end < 0:
            del self._received[:-_MAX_LINE]
            return None
        line = self._received[:end].decode(errors="replace").strip("\r")
        del self._received[: end + 1]
        return line

    def _receive(self) -> None:
        try:
            data = self._link.read(self._link.in_waiting or 1)
        except (OSError, TypeError):  # pyserial raises TypeError on a closed port
            raise self._lost() from None
        if data:
            self._heard_at = time.monotonic()
            self._received += data

    def _send(self, command: str) -> None:
        try:
            self._link.write(command.encode() + b"\r")
        except OSError:
            raise self._lost() from None

    def _lost(self) -> LinkError:
        self._in_step = False
        return LinkError(f"{self.port}: the connection was lost. Check the cable and the board's power")


def _parse(line: str) -> dict[str, Any] | None:
    try:
        value = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None
